//! A small KVM machine around Headcrash's disks: one vCPU, the loaders, and the PC that kernels
//! expect.
//!
//! The vCPU runs on the thread that calls [`run`]. One more thread waits for timers, console input,
//! finished host I/O and [`Stop`].

mod alarm;
mod board;
mod boot;
mod config;
mod diagnosis;
mod error;
mod events;
mod fast;
mod kvm;
mod layout;
mod machine;
mod platform;
mod storage;
mod tables;
mod vcpu;

pub use boot::{Boot, Module, VIDEO_ROM_NAME};
pub use config::{Config, Exits, Outcome, Stop};
pub use error::{BootError, Error};
pub use kvm::{is_pvm, probe};
pub use machine::run;

//! Everything that talks to `/dev/kvm` outside the vCPU's loop.

mod attention;
mod cpu;
mod firmware_state;
mod host;
mod shared;
mod teardown;
mod vm;

pub(crate) use cpu::{Cpu, bits};
pub use host::{is_pvm, probe};
pub(crate) use shared::Kicker;
pub(crate) use vm::Vm;

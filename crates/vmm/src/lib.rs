//! A small KVM machine around Headcrash's disks: vCPUs, the loaders, and the PC that kernels
//! expect.
//!
//! The first vCPU runs on the thread that calls [`operate`], and each other on its own. One more thread
//! waits for timers, console input, finished host I/O and [`Stop`].
//!
//! ```
//! # use std::time::Duration;
//! use headcrash_devices::{Ending, StorageConfig};
//! use headcrash_vmm::{Boot, Config, MachineStatus, Operator, Orders, Source};
//! # struct Quiet;
//! # impl Operator for Quiet {
//! #     fn output(&mut self, _: Duration, _: Source, _: &[u8]) {}
//! #     fn orders(&mut self, _: Duration, _: MachineStatus) -> Orders { Orders::default() }
//! # }
//!
//! // A Multiboot header with its address fields, then `mov al, 7; out 0xF4, al`.
//! let (magic, flags, base) = (0x1BAD_B002_u32, 1 << 16, 1 << 20);
//! let header = [magic, flags, (magic + flags).wrapping_neg(), base, base, 0, 0, base + 32];
//! let image = [header.map(u32::to_le_bytes).as_flattened(), &[0xB0, 7, 0xE6, 0xF4]].concat();
//!
//! let boot = Boot::kernel("tiny", image, "", Vec::new())?;
//! boot.dry_run(16 << 20)?;
//! match headcrash_vmm::probe() {
//!     Ok(()) => {
//!         let outcome = headcrash_vmm::operate(Config::new(boot), StorageConfig::default(), Box::new(Quiet))?;
//!         assert_eq!(outcome.ending, Ending::Exit(7));
//!     }
//!     Err(why) => eprintln!("loaded, but not run: {why}"),
//! }
//! # Ok::<(), headcrash_vmm::Error>(())
//! ```

mod alarm;
mod attendant;
mod board;
mod boot;
mod callers;
mod checkpoint;
mod clock;
mod config;
mod crew;
mod diagnosis;
mod error;
mod events;
mod fast;
mod gdb;
mod idle;
mod instruction;
mod kvm;
mod layout;
mod lookahead;
mod machine;
mod operator;
mod page_map;
mod parts;
mod platform;
mod polling;
mod stack;
mod stolen;
mod storage;
mod string_input;
mod stuck;
mod symbols;
mod sync;
mod tables;
mod vcpu;
mod waiting;

pub use boot::{Boot, Module, VIDEO_ROM_NAME};
pub use checkpoint::Checkpoint;
pub use config::{BootDevice, Config, EarlyEnd, Exits, Line, Outcome, Stop};
pub use error::{BootError, Error};
pub use gdb::{Gdb, GdbStop};
pub use kvm::{TimeControl, is_pvm, probe, time_control};
pub use machine::operate;
pub use operator::{MachineStatus, Operator, Orders, Source};
pub use platform::{Picture, named_keys};
pub use symbols::Symbols;

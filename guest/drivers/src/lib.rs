//! IDE and AHCI drivers, and PCI enumeration.
//!
//! [`probe()`] finds the machine's disks. A driver brings its drive back to order after any failure,
//! and says which command was at fault. Whether to try again is for the caller to decide.
//!
//! This guest reads two sectors, of which one is bad. `headcrash-hosted` stands in for the machine.
//!
//! ```
//! # use std::ops::ControlFlow;
//! use std::time::Duration;
//!
//! use headcrash_devices::{Bus, DriveConfig, Ending, StorageConfig};
//! use headcrash_disk::Disk;
//! use headcrash_drivers::{Command, Drive, Outcome, Settings, probe};
//! use headcrash_rt::block::{IoError, Op};
//! use headcrash_rt::{Machine, WaitQueue};
//! # struct Quiet;
//! # impl headcrash_devices::Console for Quiet {
//! #     fn write(&mut self, _: Duration, _: &[u8]) -> ControlFlow<()> { ControlFlow::Continue(()) }
//! # }
//!
//! async fn read_sector(machine: &Machine, drive: &mut impl Drive, lba: u64) -> Outcome {
//!     let mut new = vec![Command {
//!         op: Op::Read,
//!         lba,
//!         buffers: vec![machine.platform.dma().allocate(512).unwrap()],
//!         timeout: Duration::from_secs(2),
//!         token: 0,
//!     }];
//!     // A request queue would wake this when it had more commands to add.
//!     let more_work = WaitQueue::new();
//!     let mut finished = Vec::new();
//!     while finished.is_empty() {
//!         drive.advance(&mut new, &mut finished, more_work.listen()).await;
//!     }
//!     let (_command, outcome) = finished.remove(0);
//!     outcome
//! }
//!
//! async fn guest(machine: Machine, _command_line: &str) -> u32 {
//!     let mut drive = probe(&machine, &Settings::default()).await.unwrap().remove(0);
//!     assert_eq!(drive.info().geometry.sectors, 2048);
//!
//!     let bad = Outcome::Failed(IoError::Media { lba: 7 });
//!     assert_eq!(read_sector(&machine, &mut drive, 7).await, bad);
//!     assert_eq!(read_sector(&machine, &mut drive, 8).await, Outcome::Done);
//!     0
//! }
//!
//! let mut storage = StorageConfig::default();
//! storage.drives.push(DriveConfig::new(Disk::in_memory(1 << 20), Bus::Ahci));
//! storage.rules.push("unc,lba=7".parse()?);
//! let run = headcrash_hosted::run_guest(Default::default(), storage, Box::new(Quiet), guest)?;
//! assert_eq!(run.ending, Ending::Exit(0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod ahci;
mod ata;
mod drive;
mod ide;
pub mod pci;
mod probe;
mod wait;

pub use drive::{Command, Drive, DriveInfo, Finished, Outcome};
pub use ide::wiring::Wiring as IdeChannel;
pub use probe::{AtaDrive, Interrupts, ProbeError, Settings, probe};

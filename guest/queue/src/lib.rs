//! Block requests, `hd_service` and partitions.
//!
//! A [`Queue`] is the [`BlockIo`](headcrash_rt::block::BlockIo) over a set of drives. A request
//! passes through these modules in turn:
//!
//! | Module | Does |
//! | --- | --- |
//! | `queue` | Turns a device number into a drive and a position on it. |
//! | `overlap` | Holds a request until the earlier ones on its sectors are done. |
//! | `piecewise` | Cuts up a request that is too long, not in whole sectors, or out of DMA's reach. |
//! | `elevator` | Chooses the next request, and merges its neighbours with it. |
//! | `service` | `hd_service`: feeds the driver, and retries what fails. |
//!
//! This guest writes five bytes across the edge of a sector, and the queue hides a link error from
//! it. `headcrash-hosted` stands in for the machine.
//!
//! ```
//! # use std::{ops::ControlFlow, time::Duration};
//! use headcrash_devices::{Bus, DriveConfig, Ending, StorageConfig};
//! use headcrash_disk::Disk;
//! use headcrash_queue::{Queue, Settings};
//! use headcrash_rt::Machine;
//! use headcrash_rt::block::{self, DeviceId};
//! # struct Quiet;
//! # impl headcrash_devices::Console for Quiet {
//! #     fn write(&mut self, _: Duration, _: &[u8]) -> ControlFlow<()> { ControlFlow::Continue(()) }
//! # }
//!
//! async fn guest(machine: Machine, _command_line: &str) -> u32 {
//!     let drives = headcrash_drivers::probe(&machine, &Default::default()).await.unwrap();
//!     let queue = Queue::new(&machine.runtime, machine.platform.dma(), Settings::default(), drives);
//!     let disk = DeviceId::new(0, 0);
//!
//!     block::write_bytes(&queue, disk, 510, b"hello").await.unwrap();
//!     let mut bytes = [0xFF; 7];
//!     block::read_bytes(&queue, disk, 509, &mut bytes).await.unwrap();
//!     assert_eq!(&bytes, b"\0hello\0");
//!     assert_eq!((queue.stats().retries, queue.stats().failed), (1, 0));
//!
//!     queue.close().await.unwrap(); // Flushes the drive's write cache.
//!     0
//! }
//!
//! let mut storage = StorageConfig::default();
//! storage.drives.push(DriveConfig::new(Disk::in_memory(1 << 20), Bus::Ahci));
//! storage.rules.push("icrc,op=write,nth=1".parse()?);
//! let run = headcrash_hosted::run_guest(Default::default(), storage, Box::new(Quiet), guest)?;
//! assert_eq!(run.ending, Ending::Exit(0));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod elevator;
mod lane;
mod overlap;
pub mod partition;
mod piecewise;
mod queue;
mod sectors;
mod service;
mod settings;
mod stats;

pub use queue::Queue;
pub use settings::Settings;
pub use stats::Stats;

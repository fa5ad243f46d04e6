//! An ATA drive that fails like a real one, behind an IDE and an AHCI controller on a PCI bus.
//!
//! [`Storage`] is all of it. Pass it a driver's port and MMIO accesses; it reaches the driver's
//! memory by DMA, and its interrupts and clock through a [`Host`]. It knows nothing of KVM, so a
//! driver can be tested against it in an ordinary process.
//!
//! ```
//! use std::time::Duration;
//! use headcrash_devices::{Bus, DriveConfig, Host, Storage, StorageConfig};
//! use headcrash_disk::Disk;
//!
//! struct Polled;
//! impl Host for Polled {
//!     fn now(&self) -> Duration { Duration::ZERO }
//!     fn set_irq(&mut self, _line: u8, _level: bool) {}
//!     fn send_msi(&mut self, _address: u64, _data: u32) {}
//! }
//!
//! let mut config = StorageConfig::default();
//! config.drives.push(DriveConfig::new(Disk::in_memory(1 << 20), Bus::Ide));
//! config.rules.push("unc,lba=7".parse()?);
//! let mut storage = Storage::new(config, Default::default(), Box::new(Polled))?;
//!
//! // READ SECTORS, one sector at LBA 7.
//! for (port, value) in (0x1F2..).zip([1, 7, 0, 0, 0xE0, 0x20]) {
//!     storage.port_write(port, 1, &[value]);
//! }
//! let mut error = [0];
//! storage.port_read(0x1F1, 1, &mut error);
//! assert_eq!(error, [0x40]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

#[macro_use]
mod named;

mod access;
mod ahci;
mod bay;
mod config;
mod context;
mod diagnosis;
mod dma;
mod drive;
mod event;
mod finding;
mod hardware;
mod host;
mod ide;
mod mistake;
mod origin;
mod pci;
mod place;
mod quirk;
mod register;
mod saving;
mod sector_format;
mod shortcuts;
mod stopwatch;
mod storage;
mod summary;

pub use config::{ConfigError, DriveConfig, StorageConfig};
pub use diagnosis::{
    AccessRecord, Activity, Cause, CauseKind, ControllerReport, Guest, InterruptChip,
    InterruptSource, RegisterValue, Route, Snapshot,
};
pub use event::{CommandRecord, CommandResult, Event, FaultRecord, Observer, ResetKind};
pub use finding::Finding;
#[doc(hidden)]
pub use hardware::Hardware;
pub use host::{Console, Ending, Host};
pub use mistake::Mistake;
pub use origin::{Frame, Origin, Unwind};
#[doc(hidden)]
pub use pci::{InterruptPin, PCI_CONFIG_WINDOW, Wiring};
pub use place::{Bus, Place};
#[doc(hidden)]
pub use quirk::Part;
pub use quirk::Quirk;
#[doc(hidden)]
pub use saving::{Headway, SavedDevices};
pub use storage::Storage;
pub use summary::{DiskSummary, PowerCutSummary, Summary, Unmended};

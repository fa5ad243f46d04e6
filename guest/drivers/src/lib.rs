//! IDE and AHCI drivers, and PCI enumeration.
//!
//! [`probe`] finds the machine's disks. A driver brings its drive back to order after any failure,
//! and says which command was at fault. Whether to try again is for the caller to decide.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

mod ahci;
mod ata;
mod drive;
mod ide;
mod pci;
mod probe;
mod wait;

pub use drive::{Command, Drive, DriveInfo, Finished, Outcome};
pub use probe::{AtaDrive, Interrupts, ProbeError, Settings, probe};

//! The ATA and AHCI wire formats that Headcrash's devices and drivers share.
//!
//! Definitions only, after ATA8-ACS, Serial ATA 3 and AHCI 1.3.1.

#![no_std]
#![forbid(unsafe_code)]

pub mod ahci;
pub mod fis;
pub mod ide;
pub mod identify;
pub mod log;
pub mod opcode;
mod taskfile;

pub use taskfile::{Control, Error, Status, TaskFile};

/// The size of IDENTIFY data and of a log page, whatever the drive's sector size.
pub const PAGE_BYTES: usize = 512;

/// Sets a page's last byte so that all its bytes sum to zero.
pub fn seal(page: &mut [u8; PAGE_BYTES]) {
    page[PAGE_BYTES - 1] = byte_sum(&page[..PAGE_BYTES - 1]).wrapping_neg();
}

fn byte_sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, &byte| sum.wrapping_add(byte))
}

//! Log pages, read with READ LOG EXT.

use crate::fis::{DeviceToHost, REGISTER_BYTES};
use crate::{PAGE_BYTES, byte_sum, seal};

/// The address of the log directory.
pub const DIRECTORY: u8 = 0x00;
/// The address of the NCQ Command Error log.
pub const NCQ_ERROR: u8 = 0x10;

const NOT_QUEUED: u8 = 0x80;

/// The NCQ Command Error log: which command stopped the queue, and why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NcqError {
    /// `None` when the failed command was not a queued one.
    pub tag: Option<u8>,
    /// Its status, error and failing address.
    pub result: DeviceToHost,
}

impl NcqError {
    /// The page, with its checksum.
    pub fn to_page(self) -> [u8; PAGE_BYTES] {
        let mut page = [0; PAGE_BYTES];
        page[..REGISTER_BYTES].copy_from_slice(&self.result.to_bytes(false));
        page[0] = self.tag.unwrap_or(NOT_QUEUED);
        seal(&mut page);
        page
    }

    /// `None` when the checksum is wrong.
    pub fn parse(page: &[u8; PAGE_BYTES]) -> Option<Self> {
        let result = DeviceToHost::parse(page.first_chunk()?);
        let tag = (page[0] & NOT_QUEUED == 0).then_some(page[0] & 0x1F);
        (byte_sum(page) == 0).then_some(Self { tag, result })
    }
}

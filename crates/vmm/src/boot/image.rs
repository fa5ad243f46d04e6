//! Checked reads from a file that nobody has vouched for.

use byteorder::{ByteOrder, LittleEndian};

use crate::BootError;

pub(super) const PAST_THE_END: BootError = BootError::Malformed("its headers point past its end");

#[derive(Clone, Copy)]
pub(super) struct Image<'a>(pub(super) &'a [u8]);

impl<'a> Image<'a> {
    pub(super) fn len(self) -> u64 {
        self.0.len() as u64
    }

    pub(super) fn slice(self, offset: u64, length: u64) -> Result<&'a [u8], BootError> {
        offset
            .checked_add(length)
            .and_then(|end| self.0.get(offset as usize..end as usize))
            .ok_or(PAST_THE_END)
    }

    /// A little-endian number of 1 to 8 bytes.
    pub(super) fn number(self, offset: u64, width: u64) -> Result<u64, BootError> {
        let bytes = self.slice(offset, width)?;
        Ok(LittleEndian::read_uint(bytes, bytes.len()))
    }

    pub(super) fn u32(self, offset: u64) -> Result<u32, BootError> {
        self.slice(offset, 4).map(LittleEndian::read_u32)
    }
}

/// A part of a kernel, and where it goes.
#[derive(Clone, Copy)]
pub(super) struct Segment<'a> {
    pub(super) physical: u64,
    pub(super) linked_at: u64,
    pub(super) data: &'a [u8],
    /// In memory: the data, then zeros.
    pub(super) size: u64,
}

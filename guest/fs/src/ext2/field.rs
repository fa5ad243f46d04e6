//! Little-endian fields of on-disk structures.

use byteorder::{ByteOrder, LittleEndian};

/// The offset of a 16-bit field.
#[derive(Clone, Copy)]
pub(super) struct U16(pub(super) usize);

/// The offset of a 32-bit field.
#[derive(Clone, Copy)]
pub(super) struct U32(pub(super) usize);

impl U16 {
    pub(super) fn get(self, bytes: &[u8]) -> u16 {
        LittleEndian::read_u16(&bytes[self.0..])
    }

    pub(super) fn set(self, bytes: &mut [u8], value: u16) {
        LittleEndian::write_u16(&mut bytes[self.0..], value);
    }
}

impl U32 {
    pub(super) fn get(self, bytes: &[u8]) -> u32 {
        LittleEndian::read_u32(&bytes[self.0..])
    }

    pub(super) fn set(self, bytes: &mut [u8], value: u32) {
        LittleEndian::write_u32(&mut bytes[self.0..], value);
    }

    /// The field `index` places after this one, in an array.
    pub(super) fn nth(self, index: usize) -> Self {
        Self(self.0 + 4 * index)
    }
}

//! The buffer behind the Data register.

use std::ops::Range;

use vm_memory::VolatileSlice;

/// A larger buffer is given back when its command ends.
const KEPT_BYTES: usize = 128 << 10;

/// A whole command's data, which passes through the register one block at a time.
#[derive(Clone, Default)]
pub(super) struct PioBuffer {
    bytes: Vec<u8>,
    position: usize,
    block: usize,
}

impl PioBuffer {
    /// Makes it `len` zeros.
    pub(super) fn begin(&mut self, len: u32, block: u32) {
        self.release();
        self.bytes.resize(len as usize, 0);
        self.block = block as usize;
    }

    pub(super) fn release(&mut self) {
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.position = 0;
    }

    /// Its first `len` bytes, for the drive.
    pub(super) fn slice(&mut self, len: u32) -> VolatileSlice<'_> {
        let len = self.bytes.len().min(len as usize);
        VolatileSlice::from(&mut self.bytes[..len])
    }

    /// The next bytes of the present block, at most `wanted`. They count as moved.
    pub(super) fn advance(&mut self, wanted: usize) -> &mut [u8] {
        let rest = self.rest_of_block();
        self.position = rest.end.min(rest.start + wanted);
        &mut self.bytes[rest.start..self.position]
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn rest_of_block(&self) -> Range<usize> {
        let end = (self.position + 1).next_multiple_of(self.block);
        self.position..end.min(self.bytes.len())
    }

    pub(super) fn is_between_blocks(&self) -> bool {
        self.is_spent() || self.position.is_multiple_of(self.block)
    }

    pub(super) fn is_in_last_block(&self) -> bool {
        self.rest_of_block().end == self.bytes.len()
    }

    pub(super) fn is_spent(&self) -> bool {
        self.position == self.bytes.len()
    }
}

//! The buffer behind the Data register.

use std::ops::Range;

use vm_memory::VolatileSlice;

/// A larger buffer is given back when its command ends.
const KEPT_BYTES: usize = 128 << 10;

/// A whole command's data, which passes through the register one block at a time.
#[derive(Clone)]
pub(super) struct PioBuffer {
    bytes: Vec<u8>,
    position: usize,
    block: usize,
    /// The last whole sector that an earlier command moved through the register.
    last_sector: Vec<u8>,
}

impl PioBuffer {
    pub(super) fn new(sector_bytes: usize) -> Self {
        Self {
            bytes: Vec::new(),
            position: 0,
            block: 0,
            last_sector: vec![0; sector_bytes],
        }
    }

    /// Makes it `len` zeros.
    pub(super) fn begin(&mut self, len: u32, block: u32) {
        self.release();
        self.bytes.resize(len as usize, 0);
        self.block = block as usize;
    }

    pub(super) fn release(&mut self) {
        self.remember_sector_before(self.position);
        self.bytes.clear();
        self.bytes.shrink_to(KEPT_BYTES);
        self.position = 0;
    }

    fn remember_sector_before(&mut self, end: usize) {
        if let Some(sector) = (self.bytes[..end].chunks_exact(self.last_sector.len())).next_back() {
            self.last_sector.copy_from_slice(sector);
        }
    }

    /// Makes every sector from `offset` on repeat the one that passes through the register before.
    pub(super) fn repeat_last_sector(&mut self, offset: usize) {
        let offset = offset.min(self.bytes.len());
        self.remember_sector_before(offset);
        for sector in self.bytes[offset..].chunks_exact_mut(self.last_sector.len()) {
            sector.copy_from_slice(&self.last_sector);
        }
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

    pub(super) fn moved_of_block(&self) -> usize {
        self.position % self.block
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

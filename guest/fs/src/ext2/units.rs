//! An inode measures its file in three units: its size in bytes, its pointers in blocks, and the
//! room that it takes in sectors. Bytes are bare integers, and these types are the other two.

use headcrash_cache::BlockSize;

/// The index of a block within a file, as opposed to its number on the device.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileBlock(pub(super) u64);

impl FileBlock {
    /// The block that holds a byte of the file.
    pub(super) fn holding(position: u64, size: BlockSize) -> Self {
        Self(position / size.bytes() as u64)
    }

    /// The first block that holds none of the file's first `len` bytes.
    pub(super) fn after(len: u64, size: BlockSize) -> Self {
        Self(len.div_ceil(size.bytes() as u64))
    }

    /// Its first byte in the file.
    pub(super) fn position(self, size: BlockSize) -> u64 {
        self.0 * size.bytes() as u64
    }
}

/// Room on the device in units of 512 bytes, whatever the size of its blocks and sectors.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct SectorCount(pub(super) u32);

impl SectorCount {
    fn per_block(size: BlockSize) -> u32 {
        (size.bytes() / BlockSize::SECTOR.bytes()) as u32
    }

    pub(super) fn whole_blocks(self, size: BlockSize) -> u32 {
        self.0 / Self::per_block(size)
    }

    pub(super) fn exceeds_blocks(self, blocks: u32, size: BlockSize) -> bool {
        self.0 > blocks * Self::per_block(size)
    }

    pub(super) fn plus_block(self, size: BlockSize) -> Option<Self> {
        self.0.checked_add(Self::per_block(size)).map(Self)
    }

    pub(super) fn minus_block(self, size: BlockSize) -> Option<Self> {
        self.0.checked_sub(Self::per_block(size)).map(Self)
    }
}

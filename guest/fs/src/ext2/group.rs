//! Block groups and their descriptors.

use core::ops::Range;

use super::field::{U16, U32};
use super::superblock::Layout;
use crate::Result;
use crate::error::damaged;

pub(super) const DESCRIPTOR_SIZE: u64 = 32;

const BLOCK_BITMAP: U32 = U32(0);
const INODE_BITMAP: U32 = U32(4);
const INODE_TABLE: U32 = U32(8);
const FREE_BLOCKS: U16 = U16(12);
const FREE_INODES: U16 = U16(14);
const DIRECTORIES: U16 = U16(16);

pub(super) struct Group {
    /// The superblock and the descriptors, or their backups. Empty in most groups.
    header: Range<u32>,
    pub(super) block_bitmap: u32,
    pub(super) inode_bitmap: u32,
    pub(super) inode_table: Range<u32>,
    pub(super) counts: Counts<u16>,
}

/// What a descriptor counts, or a change to that.
#[derive(Clone, Copy, Default)]
pub(super) struct Counts<T> {
    pub(super) free_blocks: T,
    pub(super) free_inodes: T,
    pub(super) directories: T,
}

impl Group {
    pub(super) fn parse(layout: &Layout, index: u32, descriptor: &[u8]) -> Result<Self> {
        let blocks = layout.blocks_of_group(index);
        let table = INODE_TABLE.get(descriptor);
        let group = Self {
            header: span(blocks.start, layout.header_blocks(index)),
            block_bitmap: BLOCK_BITMAP.get(descriptor),
            inode_bitmap: INODE_BITMAP.get(descriptor),
            inode_table: span(table, layout.inode_table_blocks()),
            counts: Counts {
                free_blocks: FREE_BLOCKS.get(descriptor),
                free_inodes: FREE_INODES.get(descriptor),
                directories: DIRECTORIES.get(descriptor),
            },
        };
        let mut parts = group.metadata();
        parts.sort_by_key(|part| (part.start, part.end));
        let apart = parts.windows(2).all(|pair| pair[0].end <= pair[1].start);
        let inside = |part: &Range<u32>| blocks.contains(&part.start) && part.end <= blocks.end;
        if !apart || !parts.iter().all(inside) {
            return Err(damaged!("group {index} has a misplaced bitmap or table"));
        }
        if usize::from(group.counts.free_blocks) > blocks.len()
            || u32::from(group.counts.free_inodes) > layout.inodes_per_group
        {
            return Err(wrong_counts(index));
        }
        Ok(group)
    }

    fn metadata(&self) -> [Range<u32>; 4] {
        [
            self.header.clone(),
            span(self.block_bitmap, 1),
            span(self.inode_bitmap, 1),
            self.inode_table.clone(),
        ]
    }

    /// Whether any of these blocks holds the group's own structures.
    pub(super) fn overlaps_metadata(&self, blocks: &Range<u32>) -> bool {
        let overlaps = |part: &Range<u32>| part.start.max(blocks.start) < part.end.min(blocks.end);
        self.metadata().iter().any(overlaps)
    }
}

impl Counts<u16> {
    pub(super) fn checked_add(self, change: Counts<i16>) -> Option<Self> {
        Some(Self {
            free_blocks: self.free_blocks.checked_add_signed(change.free_blocks)?,
            free_inodes: self.free_inodes.checked_add_signed(change.free_inodes)?,
            directories: self.directories.checked_add_signed(change.directories)?,
        })
    }

    pub(super) fn encode(self, descriptor: &mut [u8]) {
        FREE_BLOCKS.set(descriptor, self.free_blocks);
        FREE_INODES.set(descriptor, self.free_inodes);
        DIRECTORIES.set(descriptor, self.directories);
    }
}

pub(super) fn wrong_counts(group: u32) -> crate::Error {
    damaged!("the counts of group {group} disagree with its bitmaps")
}

fn span(start: u32, blocks: u32) -> Range<u32> {
    start..start.saturating_add(blocks)
}

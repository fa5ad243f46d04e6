//! Allocates and frees blocks and inodes, lowest first.
//!
//! Bitmaps and counts are ordinary delayed writes, since e2fsck rebuilds them after a crash.

use alloc::vec::Vec;
use core::mem;
use core::ops::{Range, RangeInclusive};

use super::group::{Counts, wrong_counts};
use super::superblock::Layout;
use super::volume::{Durable, Volume};
use crate::error::damaged;
use crate::{Error, Result};

/// Blocks are zeroed in batches that share a flush. Batches double from the first size to the last.
const ZEROED_BATCH: RangeInclusive<u32> = 2..=64;
/// The longest run that is allocated in one call.
const MAX_RUN: u32 = 4096;
/// So many retired inodes and runs are worth a commit, to bound their lists.
const MAX_RETIRED: usize = 1024;

/// What the allocator knows beyond the bitmaps.
pub(super) struct Reserves {
    /// No lower block is free.
    lowest_block: u32,
    /// No lower inode is free.
    lowest_inode: u32,
    /// Allocated, unused, and durably zero.
    zeroed: Range<u32>,
    next_batch: u32,
    /// Unused, but a pointer on the disk may still lead to them until the next commit.
    retired_blocks: Vec<Range<u32>>,
    /// Likewise, each with whether it was a directory.
    retired_inodes: Vec<(u32, bool)>,
}

impl Reserves {
    pub(super) fn new(layout: &Layout) -> Self {
        Self {
            lowest_block: layout.first_block,
            lowest_inode: layout.first_inode,
            zeroed: 0..0,
            next_batch: *ZEROED_BATCH.start(),
            retired_blocks: Vec::new(),
            retired_inodes: Vec::new(),
        }
    }

    /// The change that drops the block's pointer must be marked for the next commit.
    pub(super) fn retire_block(&mut self, block: u32) {
        match self.retired_blocks.last_mut() {
            Some(run) if run.end == block => run.end += 1,
            _ => self.retired_blocks.push(block..block + 1),
        }
    }

    /// The change that erases the inode must be marked for the next commit.
    pub(super) fn retire_inode(&mut self, number: u32, was_directory: bool) {
        self.retired_inodes.push((number, was_directory));
    }

    pub(super) fn has_many_retired(&self) -> bool {
        self.retired_blocks.len() + self.retired_inodes.len() > MAX_RETIRED
    }
}

impl Volume {
    /// Commits, and frees what was retired.
    pub(super) async fn recycle(&mut self) -> Result<()> {
        self.commit().await?;
        while let Some(run) = self.reserves.retired_blocks.pop() {
            self.free_blocks(run).await?;
        }
        while let Some((number, was_directory)) = self.reserves.retired_inodes.pop() {
            self.free_inode(number, was_directory).await?;
        }
        Ok(())
    }

    /// Frees all that is allocated but unused, so that the bitmaps are exact.
    pub(super) async fn release_reserves(&mut self) -> Result<()> {
        let zeroed = mem::take(&mut self.reserves.zeroed);
        self.reserves.next_batch = *ZEROED_BATCH.start();
        for block in zeroed.clone() {
            self.device.bforget(block.into()).await;
        }
        self.free_blocks(zeroed).await?;
        self.recycle().await
    }

    /// Allocates up to `wanted` adjacent blocks, and at least one.
    pub(super) async fn allocate_blocks(&mut self, wanted: u32) -> Result<Range<u32>> {
        if let Some(run) = self.take_free_blocks(wanted).await? {
            return Ok(run);
        }
        self.release_reserves().await?;
        self.take_free_blocks(wanted).await?.ok_or(Error::NoSpace)
    }

    /// Allocates a block that reads as zeros, even after a crash.
    pub(super) async fn allocate_zeroed(&mut self) -> Result<u32> {
        loop {
            if let Some(block) = self.reserves.zeroed.next() {
                return Ok(block);
            }
            let batch = self.reserves.next_batch;
            self.reserves.next_batch = (2 * batch).min(*ZEROED_BATCH.end());
            let run = self.allocate_blocks(batch).await?;
            for block in run.clone() {
                let mut buffer = self.device.sb_getblk(block.into()).await?;
                buffer.fill(0);
                self.put(buffer, Durable::AtCommit);
            }
            self.recycle().await?;
            self.reserves.zeroed = run;
        }
    }

    async fn take_free_blocks(&mut self, wanted: u32) -> Result<Option<Range<u32>>> {
        while self.reserves.lowest_block < self.layout.blocks {
            let index = self.layout.group_of_block(self.reserves.lowest_block);
            let blocks = self.layout.blocks_of_group(index);
            let group = &self.groups[index as usize];
            if group.counts.free_blocks == 0 {
                self.reserves.lowest_block = blocks.end;
                continue;
            }
            let mut bitmap = self.read(group.block_bitmap).await?;
            let candidates = self.reserves.lowest_block - blocks.start..blocks.end - blocks.start;
            let bits = clear_run(&bitmap, candidates, wanted.clamp(1, MAX_RUN))
                .ok_or_else(|| wrong_counts(index))?;
            let run = blocks.start + bits.start..blocks.start + bits.end;
            if group.overlaps_metadata(&run) {
                return Err(damaged!("a system block of group {index} is marked free"));
            }
            flip(&mut bitmap, bits);
            bitmap.mark_dirty();
            drop(bitmap);
            self.reserves.lowest_block = run.end;
            let count = run.end - run.start;
            self.count_blocks(index, -(count as i16)).await?;
            return Ok(Some(run));
        }
        Ok(None)
    }

    /// Frees blocks at once. No pointer on the disk may lead to them.
    pub(super) async fn free_blocks(&mut self, mut run: Range<u32>) -> Result<()> {
        while !run.is_empty() {
            let index = self.layout.group_of_block(run.start);
            let blocks = self.layout.blocks_of_group(index);
            let count = (run.end.min(blocks.end) - run.start).min(MAX_RUN);
            let first = run.start - blocks.start;
            let bitmap = self.groups[index as usize].block_bitmap;
            self.clear_bits(bitmap, first..first + count).await?;
            self.count_blocks(index, count as i16).await?;
            self.reserves.lowest_block = self.reserves.lowest_block.min(run.start);
            run.start += count;
        }
        Ok(())
    }

    pub(super) async fn allocate_inode(&mut self, is_directory: bool) -> Result<u32> {
        let (lowest, _) = self.layout.place_of_inode(self.reserves.lowest_inode);
        let has_free =
            |volume: &Self, index: u32| volume.groups[index as usize].counts.free_inodes > 0;
        let mut found = (lowest..self.layout.groups()).find(|&index| has_free(self, index));
        if found.is_none() {
            self.recycle().await?;
            found = (0..self.layout.groups()).find(|&index| has_free(self, index));
        }
        let index = found.ok_or(Error::NoInodes)?;

        let per_group = self.layout.inodes_per_group;
        let first_number = index * per_group + 1;
        let first_bit = self.reserves.lowest_inode.saturating_sub(first_number);
        let mut bitmap = self.read(self.groups[index as usize].inode_bitmap).await?;
        let bits =
            clear_run(&bitmap, first_bit..per_group, 1).ok_or_else(|| wrong_counts(index))?;
        let number = first_number + bits.start;
        flip(&mut bitmap, bits);
        bitmap.mark_dirty();
        drop(bitmap);
        self.reserves.lowest_inode = number;
        self.count_inodes(index, -1, is_directory).await?;
        Ok(number)
    }

    async fn free_inode(&mut self, number: u32, was_directory: bool) -> Result<()> {
        let (index, bit) = self.layout.place_of_inode(number);
        let bitmap = self.groups[index as usize].inode_bitmap;
        self.clear_bits(bitmap, bit..bit + 1).await?;
        self.reserves.lowest_inode = self.reserves.lowest_inode.min(number);
        self.count_inodes(index, 1, was_directory).await
    }

    async fn clear_bits(&self, bitmap_block: u32, bits: Range<u32>) -> Result<()> {
        let mut bitmap = self.read(bitmap_block).await?;
        if clear_run(&bitmap, bits.clone(), 1).is_some() {
            return Err(damaged!(
                "the bitmap in block {bitmap_block} shows as free what is in use"
            ));
        }
        flip(&mut bitmap, bits);
        bitmap.mark_dirty();
        Ok(())
    }

    async fn count_blocks(&mut self, group: u32, freed: i16) -> Result<()> {
        let change = Counts {
            free_blocks: freed,
            ..Counts::default()
        };
        self.count(group, change).await
    }

    async fn count_inodes(&mut self, group: u32, freed: i16, is_directory: bool) -> Result<()> {
        let change = Counts {
            free_blocks: 0,
            free_inodes: freed,
            directories: if is_directory { -freed } else { 0 },
        };
        self.count(group, change).await
    }

    async fn count(&mut self, group: u32, change: Counts<i16>) -> Result<()> {
        let (block, offset) = self.layout.place_of_descriptor(group);
        let mut buffer = self.device.sb_bread(block).await?;
        let counts = &mut self.groups[group as usize].counts;
        let sum = counts.checked_add(change);
        *counts = sum.ok_or_else(|| wrong_counts(group))?;
        counts.encode(&mut buffer[offset..]);
        buffer.mark_dirty();
        self.totals.add(change.free_blocks, change.free_inodes);
        Ok(())
    }
}

/// The first run of clear bits among `bits`, cut to `limit`.
fn clear_run(bitmap: &[u8], mut bits: Range<u32>, limit: u32) -> Option<Range<u32>> {
    let is_clear = |bit: &u32| bitmap[*bit as usize / 8] >> (bit % 8) & 1 == 0;
    let start = bits.find(is_clear)?;
    let more = bits.take(limit as usize - 1).take_while(is_clear).count();
    Some(start..start + 1 + more as u32)
}

fn flip(bitmap: &mut [u8], bits: Range<u32>) {
    for bit in bits {
        bitmap[bit as usize / 8] ^= 1 << (bit % 8);
    }
}

//! The device under a mounted ext2: its metadata blocks, and when they become durable.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use headcrash_cache::{AddressSpace, Buffer, Change, SuperOperations, Superblock};

use super::allocate::Reserves;
use super::group::Group;
use super::superblock::{Layout, Totals};
use crate::Result;
use crate::error::damaged;

/// How many blocks of a table or directory are read beyond a missing one.
pub(super) const BLOCKS_AHEAD: u64 = 7;

pub(super) struct Volume {
    pub(super) device: Superblock,
    pub(super) layout: Layout,
    pub(super) groups: Vec<Group>,
    pub(super) totals: Arc<Totals>,
    pub(super) reserves: Reserves,
    /// Has no pages: it only lists the buffers that the next commit must write.
    commit_list: AddressSpace,
    needs_commit: bool,
}

/// What makes a change to metadata durable, short of a sync.
#[derive(Clone, Copy)]
pub(super) enum Durable {
    /// The next [`Volume::commit`].
    AtCommit,
    /// The `fsync` of this inode.
    WithFile(u32, Change),
}

impl Volume {
    pub(super) async fn open(device: Superblock, layout: Layout) -> Result<Self> {
        let (blocks, present) = (layout.blocks, device.blocks());
        let (last_descriptors, _) = layout.place_of_descriptor(layout.groups() - 1);
        if present < blocks.into() || present <= last_descriptors {
            return Err(damaged!("it has {blocks} blocks, its device {present}"));
        }
        let mut groups = Vec::new();
        for index in 0..layout.groups() {
            let (block, offset) = layout.place_of_descriptor(index);
            let buffer = read_table(&device, block..last_descriptors + 1).await?;
            groups.push(Group::parse(&layout, index, &buffer[offset..])?);
        }
        let counts = groups.iter().map(|group| group.counts);
        let totals = Arc::new(Totals::new(
            device.clone(),
            counts.clone().map(|n| u32::from(n.free_blocks)).sum(),
            counts.map(|n| u32::from(n.free_inodes)).sum(),
        ));
        device.set_operations(Arc::downgrade(
            &(totals.clone() as Arc<dyn SuperOperations>),
        ));
        Ok(Self {
            // No inode has the number 0.
            commit_list: device.address_space(0),
            device,
            layout,
            groups,
            totals,
            reserves: Reserves::new(&layout),
            needs_commit: false,
        })
    }

    pub(super) fn pages_of(&self, inode: u32) -> AddressSpace {
        self.device.address_space(inode.into())
    }

    /// Hold one buffer at a time: in a damaged image, any two may be the same.
    pub(super) async fn read(&self, block: u32) -> Result<Buffer> {
        Ok(self.device.sb_bread(block.into()).await?)
    }

    /// The buffer that holds an inode, and the inode's place in it.
    pub(super) async fn read_slot(&self, number: u32) -> Result<(Buffer, Range<usize>)> {
        let (group, index) = self.layout.place_of_inode(number);
        let table = &self.groups[group as usize].inode_table;
        let position = u64::from(index) * self.layout.inode_size as u64;
        let (block, offset) = self.layout.place_in_table(table.start, position);
        let buffer = read_table(&self.device, block..table.end.into()).await?;
        Ok((buffer, offset..offset + self.layout.inode_size))
    }

    /// Checks a pointer of `inode`, so that no file reads or overwrites the volume's structures.
    pub(super) fn check_pointer(&self, inode: u32, block: u32) -> Result<u32> {
        if !(self.layout.first_block..self.layout.blocks).contains(&block) {
            return Err(damaged!("inode {inode} has block {block}, past the end"));
        }
        let group = &self.groups[self.layout.group_of_block(block) as usize];
        if group.overlaps_metadata(&(block..block + 1)) {
            return Err(damaged!("inode {inode} has block {block}, a system block"));
        }
        Ok(block)
    }

    /// Marks a changed buffer dirty, and releases it.
    pub(super) fn put(&mut self, mut buffer: Buffer, durable: Durable) {
        match durable {
            Durable::AtCommit => {
                buffer.mark_dirty_for(&self.commit_list, Change::Essential);
                self.needs_commit = true;
            }
            Durable::WithFile(inode, change) => {
                buffer.mark_dirty_for(&self.pages_of(inode), change);
            }
        }
    }

    /// Makes durable every change to a name, and every loss of a block or an inode.
    pub(super) async fn commit(&mut self) -> Result<()> {
        if self.needs_commit {
            self.commit_list.fsync().await?;
            self.needs_commit = false;
        }
        Ok(())
    }

    pub(super) async fn sync(&mut self) -> Result<()> {
        self.device.cache().sync_dev(self.device.device()).await?;
        self.needs_commit = false;
        Ok(())
    }

    /// Tells the next mount, and e2fsck, whether the bitmaps can be trusted.
    pub(super) async fn set_clean(&mut self, clean: bool) -> Result<()> {
        let buffer = self.totals.set_clean(clean).await?;
        self.put(buffer, Durable::AtCommit);
        self.commit().await
    }
}

/// Reads the first of `blocks`, and if that was not cached, a few more ahead.
async fn read_table(device: &Superblock, blocks: Range<u64>) -> Result<Buffer> {
    let block = blocks.start;
    let end = match device.sb_find_get_block(block) {
        Some(_) => block,
        None => blocks.end.min(block + 1 + BLOCKS_AHEAD),
    };
    Ok(device.sb_breada(block, block + 1..end).await?)
}

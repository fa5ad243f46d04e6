//! The superblock: the layout that it describes, and the few fields that change.

use alloc::boxed::Box;
use alloc::format;
use alloc::vec::Vec;
use core::ops::Range;
use core::pin::Pin;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use headcrash_cache::{BlockSize, Buffer, Cache, SuperOperations, Superblock};
use headcrash_rt::block::DeviceId;

use super::features::Features;
use super::field::{U16, U32};
use super::{group, inode};
use crate::error::damaged;
use crate::{Error, Result};

/// Where the superblock starts on the device, whatever the block size.
const POSITION: usize = 1024;

const INODES: U32 = U32(0);
const BLOCKS: U32 = U32(4);
const FREE_BLOCKS: U32 = U32(12);
const FREE_INODES: U32 = U32(16);
const FIRST_BLOCK: U32 = U32(20);
const LOG_BLOCK_KIB: U32 = U32(24);
const BLOCKS_PER_GROUP: U32 = U32(32);
const INODES_PER_GROUP: U32 = U32(40);
pub(super) const WRITE_TIME: U32 = U32(48);
const MAGIC: U16 = U16(56);
const STATE: U16 = U16(58);
const REVISION: U32 = U32(76);
const FIRST_INODE: U32 = U32(84);
const INODE_SIZE: U16 = U16(88);
const RESERVED_DESCRIPTOR_BLOCKS: U16 = U16(206);

const STATE_CLEAN: u16 = 1;
const STATE_ERRORS: u16 = 2;
/// Revision 0 has no field for it.
const OLD_FIRST_INODE: u32 = 11;

/// Whether these first bytes of a device are those of ext2 or a successor.
pub(crate) fn has_signature(start: &[u8]) -> bool {
    has_magic(&start[POSITION..])
}

/// Reads the superblock, before the block size is known.
pub(super) async fn read(cache: &Cache, device: DeviceId) -> Result<Vec<u8>> {
    let smallest_blocks = cache.superblock(device, block_size(0)?)?;
    Ok(smallest_blocks.sb_bread(1).await?.to_vec())
}

fn has_magic(superblock: &[u8]) -> bool {
    MAGIC.get(superblock) == 0xEF53
}

pub(super) fn is_clean(superblock: &[u8]) -> bool {
    STATE.get(superblock) & (STATE_CLEAN | STATE_ERRORS) == STATE_CLEAN
}

/// Where everything lies. Its numbers agree with each other.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) block_size: BlockSize,
    pub(super) first_block: u32,
    pub(super) blocks: u32,
    pub(super) blocks_per_group: u32,
    pub(super) first_inode: u32,
    pub(super) inodes: u32,
    pub(super) inodes_per_group: u32,
    pub(super) inode_size: usize,
    pub(super) features: Features,
    reserved_descriptor_blocks: u32,
}

impl Layout {
    pub(super) fn parse(superblock: &[u8]) -> Result<Self> {
        if !has_magic(superblock) {
            return Err(damaged!("there is no ext2 superblock"));
        }
        let (first_inode, inode_size) = match REVISION.get(superblock) {
            0 => (OLD_FIRST_INODE, inode::BASE_SIZE),
            1 => (
                FIRST_INODE.get(superblock),
                INODE_SIZE.get(superblock).into(),
            ),
            other => return Err(Error::Unsupported(format!("ext2 revision {other}"))),
        };
        let layout = Self {
            features: Features::parse(superblock)?,
            block_size: block_size(LOG_BLOCK_KIB.get(superblock))?,
            first_block: FIRST_BLOCK.get(superblock),
            blocks: BLOCKS.get(superblock),
            blocks_per_group: BLOCKS_PER_GROUP.get(superblock),
            first_inode,
            inodes: INODES.get(superblock),
            inodes_per_group: INODES_PER_GROUP.get(superblock),
            inode_size,
            reserved_descriptor_blocks: RESERVED_DESCRIPTOR_BLOCKS.get(superblock).into(),
        };
        match layout.impossible_field() {
            Some(field) => Err(damaged!("the superblock's {field} is impossible")),
            None => Ok(layout),
        }
    }

    fn impossible_field(&self) -> Option<&'static str> {
        let block_bytes = self.block_size.bytes();
        let bitmap_sizes = 8..=8 * block_bytes as u32;
        let inode_sizes = inode::BASE_SIZE..=block_bytes;
        Some(if self.first_block as usize != POSITION / block_bytes {
            "first block"
        } else if self.blocks <= self.first_block {
            "block count"
        } else if !bitmap_sizes.contains(&self.blocks_per_group) {
            "count of blocks per group"
        } else if !bitmap_sizes.contains(&self.inodes_per_group) {
            "count of inodes per group"
        } else if self.groups().checked_mul(self.inodes_per_group) != Some(self.inodes) {
            "inode count"
        } else if !(OLD_FIRST_INODE..=self.inodes).contains(&self.first_inode) {
            "first inode"
        } else if !self.inode_size.is_power_of_two() || !inode_sizes.contains(&self.inode_size) {
            "inode size"
        } else {
            return None;
        })
    }

    pub(super) fn block_bytes(&self) -> u64 {
        self.block_size.bytes() as u64
    }

    pub(super) fn pointers_per_block(&self) -> u64 {
        self.block_bytes() / 4
    }

    pub(super) fn max_file_size(&self) -> u64 {
        let indirect = (1..=3).map(|depth| self.pointers_per_block().pow(depth));
        match self.features.large_file {
            true => (inode::DIRECT_BLOCKS as u64 + indirect.sum::<u64>()) * self.block_bytes(),
            false => (1 << 31) - 1,
        }
    }

    pub(super) fn groups(&self) -> u32 {
        (self.blocks - self.first_block).div_ceil(self.blocks_per_group)
    }

    pub(super) fn group_of_block(&self, block: u32) -> u32 {
        (block - self.first_block) / self.blocks_per_group
    }

    pub(super) fn blocks_of_group(&self, group: u32) -> Range<u32> {
        let start = self.first_block + group * self.blocks_per_group;
        start..self.blocks.min(start.saturating_add(self.blocks_per_group))
    }

    /// The group of an inode, and its index there.
    pub(super) fn place_of_inode(&self, number: u32) -> (u32, u32) {
        let index = number - 1;
        (index / self.inodes_per_group, index % self.inodes_per_group)
    }

    pub(super) fn inode_table_blocks(&self) -> u32 {
        let per_block = self.block_size.bytes() / self.inode_size;
        self.inodes_per_group.div_ceil(per_block as u32)
    }

    /// The block and offset of a group's descriptor.
    pub(super) fn place_of_descriptor(&self, group: u32) -> (u64, usize) {
        let position = u64::from(group) * group::DESCRIPTOR_SIZE;
        self.place_in_table(self.first_block + 1, position)
    }

    /// The block and offset of a byte of the table that starts at `first_block`.
    pub(super) fn place_in_table(&self, first_block: u32, position: u64) -> (u64, usize) {
        let block = u64::from(first_block) + position / self.block_bytes();
        (block, (position % self.block_bytes()) as usize)
    }

    /// How many blocks at a group's start hold a copy of the superblock and the descriptors.
    pub(super) fn header_blocks(&self, group: u32) -> u32 {
        let is_power_of = |base: u32| base.pow(group.ilog(base)) == group;
        if self.features.sparse_super && group != 0 && ![3, 5, 7].into_iter().any(is_power_of) {
            return 0;
        }
        let per_block = (self.block_bytes() / group::DESCRIPTOR_SIZE) as u32;
        1 + self.groups().div_ceil(per_block) + self.reserved_descriptor_blocks
    }
}

fn block_size(log_kib: u32) -> Result<BlockSize> {
    if log_kib > 6 {
        return Err(damaged!("the superblock's block size is impossible"));
    }
    let unsupported = || Error::Unsupported(format!("ext2 block size: {} KiB", 1 << log_kib));
    BlockSize::new(1024 << log_kib).ok_or_else(unsupported)
}

/// The free counts, which the cache's flushers copy into the superblock now and then.
pub(super) struct Totals {
    device: Superblock,
    free_blocks: AtomicU32,
    free_inodes: AtomicU32,
}

impl Totals {
    pub(super) fn new(device: Superblock, free_blocks: u32, free_inodes: u32) -> Self {
        Self {
            device,
            free_blocks: free_blocks.into(),
            free_inodes: free_inodes.into(),
        }
    }

    pub(super) fn add(&self, blocks: i16, inodes: i16) {
        // The sums wrap, so a negative number's bits subtract it.
        let bits = |change| i32::from(change).cast_unsigned();
        self.free_blocks.fetch_add(bits(blocks), Relaxed);
        self.free_inodes.fetch_add(bits(inodes), Relaxed);
        self.device.mark_dirty();
    }

    /// Returns the superblock's buffer, changed but not marked.
    pub(super) async fn set_clean(&self, clean: bool) -> Result<Buffer> {
        let state = if clean { STATE_CLEAN } else { 0 };
        Ok(self.edit(|bytes| STATE.set(bytes, state)).await?)
    }

    async fn edit(&self, edit: impl FnOnce(&mut [u8])) -> CacheResult<Buffer> {
        let size = self.device.block_size().bytes();
        let mut buffer = self.device.sb_bread((POSITION / size) as u64).await?;
        edit(&mut buffer[POSITION % size..]);
        Ok(buffer)
    }
}

type CacheResult<T> = core::result::Result<T, headcrash_cache::Error>;

impl SuperOperations for Totals {
    fn write_super(&self) -> Pin<Box<dyn Future<Output = CacheResult<()>> + Send + '_>> {
        Box::pin(async {
            let copy_counts = |bytes: &mut [u8]| {
                FREE_BLOCKS.set(bytes, self.free_blocks.load(Relaxed));
                FREE_INODES.set(bytes, self.free_inodes.load(Relaxed));
            };
            self.edit(copy_counts).await?.bawrite();
            Ok(())
        })
    }
}

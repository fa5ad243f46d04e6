//! Address spaces: reading and writing a file or a device through its pages.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;

use headcrash_rt::block::{DeviceId, IoError};

use crate::block_map::Identity;
use crate::hold::Hold;
use crate::pool::{Access, PageName, Pool, SpaceId};
use crate::sectors::{PAGE_BYTES, PagePart, Sectors, page_parts};
use crate::truncate::LastBlock;
use crate::{BlockMap, BlockSize, Cache, Error, PageOperations, Superblock};

/// The cached pages of a file, from [`Superblock::address_space`]. Clones share them.
///
/// Reads of one file may run together. A write or truncation must run alone.
#[derive(Debug)]
pub struct AddressSpace {
    pub(crate) superblock: Superblock,
    id: SpaceId,
    pub(crate) has_operations: bool,
}

impl AddressSpace {
    pub(crate) fn open(superblock: &Superblock, inode: Option<u64>) -> Self {
        (superblock.cache()).with(|pool| Self::open_in(pool, superblock, inode))
    }

    /// Lists files and opens them in one step. One that was forgotten in between would be opened
    /// anew without its operations.
    pub(crate) fn open_each(
        superblock: &Superblock,
        inodes: fn(&Pool, DeviceId) -> Vec<u64>,
    ) -> Vec<Self> {
        superblock.cache().with(|pool| {
            let inodes = inodes(pool, superblock.device()).into_iter();
            Vec::from_iter(inodes.map(|inode| Self::open_in(pool, superblock, Some(inode))))
        })
    }

    fn open_in(pool: &mut Pool, superblock: &Superblock, inode: Option<u64>) -> Self {
        let id = pool.open_space(superblock.device(), inode);
        Self {
            superblock: superblock.clone(),
            id,
            has_operations: pool.space(id).page_operations.is_some(),
        }
    }

    /// `None` if the file is in use without operations.
    pub(crate) fn open_with(
        superblock: Superblock,
        inode: u64,
        operations: Arc<dyn PageOperations>,
    ) -> Option<Self> {
        // In one step, or another CPU could open the file in between and find none.
        let (id, has_operations) = superblock.cache().with(|pool| {
            let id = pool.open_space(superblock.device(), Some(inode));
            (id, pool.set_page_operations(id, operations))
        });
        let space = Self {
            superblock,
            id,
            has_operations,
        };
        has_operations.then_some(space)
    }

    /// The device that holds the file.
    pub fn device(&self) -> DeviceId {
        self.superblock.device()
    }

    pub(crate) fn id(&self) -> SpaceId {
        self.id
    }

    pub(crate) fn cache(&self) -> &Cache {
        self.superblock.cache()
    }

    pub(crate) fn block_size(&self) -> BlockSize {
        match self.has_operations {
            true => BlockSize::PAGE,
            false => self.superblock.block_size(),
        }
    }

    pub(crate) fn name(&self, index: u64) -> PageName {
        let space = self.id;
        PageName { space, index }
    }

    /// Reads up to the file's end, and ahead of it if reads are sequential. Holes are zero.
    ///
    /// Returns the number of bytes read. An error after some bytes makes that number short.
    pub async fn read<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &mut [u8],
    ) -> Result<usize, M::Error> {
        let len = readable(map.size(), position, bytes.len());
        let mut done = 0;
        let result = self
            .read_all(map, position, &mut bytes[..len], &mut done)
            .await;
        short_count(done, result)
    }

    async fn read_all<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &mut [u8],
        done: &mut usize,
    ) -> Result<(), M::Error> {
        let end = (position + bytes.len() as u64).div_ceil(PAGE_BYTES);
        for part in page_parts(position, bytes.len()) {
            self.read_ahead(map, part.index..end).await;
            let mut hold = self.lock_for_reading(map, part.clone()).await?;
            let source = hold.part(part.bytes);
            bytes[*done..][..source.len()].copy_from_slice(source);
            *done += source.len();
        }
        Ok(())
    }

    /// Locks part of a page with its contents. A miss reads the whole page.
    pub(crate) async fn lock_for_reading<M: BlockMap>(
        &self,
        map: &mut M,
        part: PagePart,
    ) -> Result<Hold, M::Error> {
        let cache = self.cache();
        let mut access = Access::reading(self.name(part.index), self.block_size(), part.bytes);
        if let Some(grant) = cache.wait(|pool| pool.acquire_cached(&access)).await {
            return Ok(Hold::locked(cache, grant));
        }
        let lookup = self.look_up_page(map, part.index, Sectors::all());
        access.placement = lookup.await?;
        Ok(cache.acquire(&access).await?)
    }

    /// Writes into the cache, and waits while too much of it is dirty. The caller then raises the
    /// file's size.
    ///
    /// Returns the number of bytes written. An error after some bytes makes that number short.
    pub async fn write<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &[u8],
    ) -> Result<usize, M::Error> {
        let mut done = 0;
        let result = self.write_all(map, position, bytes, &mut done).await;
        short_count(done, result)
    }

    async fn write_all<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &[u8],
        done: &mut usize,
    ) -> Result<(), M::Error> {
        self.prepare_write(map, position, bytes.len()).await?;
        let size = self.block_size();
        for part in page_parts(position, bytes.len()) {
            self.cache().throttle().await;
            let sectors = size.covering(&part.bytes);
            let (blocks, allocated) = self.allocate_page(map, part.index, sectors).await;
            let range = mapped_bytes(&part, blocks.placement.mapped);
            if !range.is_empty() {
                let access = Access {
                    needed: blocks.placement.mapped - size.within(&range) - blocks.new,
                    new: blocks.new,
                    placement: blocks.placement,
                    ..Access::reading(self.name(part.index), size, range.clone())
                };
                let mut hold = self.cache().acquire(&access).await?;
                let source = &bytes[*done..][..range.len()];
                hold.part(range).copy_from_slice(source);
                hold.mark_dirty();
                blocks.filled();
                *done += source.len();
            }
            allocated?;
        }
        Ok(())
    }

    /// Checks a write's range, and zeroes the gap that it leaves in the file's last block.
    pub(crate) async fn prepare_write<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        len: usize,
    ) -> Result<(), M::Error> {
        if position.checked_add(len as u64).is_none() {
            return Err(Error::Io(IoError::OutOfRange).into());
        }
        let size = map.size();
        if len > 0 && position > size {
            let last = self.lock_last_block(map, size).await?;
            last.into_iter().for_each(LastBlock::zero_rest);
        }
        Ok(())
    }
}

impl Clone for AddressSpace {
    fn clone(&self) -> Self {
        self.cache().with(|pool| pool.reopen_space(self.id));
        Self {
            superblock: self.superblock.clone(),
            ..*self
        }
    }
}

impl Drop for AddressSpace {
    fn drop(&mut self) {
        self.cache().with(|pool| pool.close_space(self.id));
    }
}

impl Cache {
    /// Reads any bytes of a device through its own address space, with read-ahead.
    pub async fn read(
        &self,
        device: DeviceId,
        position: u64,
        bytes: &mut [u8],
    ) -> Result<(), Error> {
        let (space, mut map) = self.device_space(device, position, bytes.len())?;
        space.read_all(&mut map, position, bytes, &mut 0).await
    }

    /// Writes any bytes of a device through its own address space.
    pub async fn write(&self, device: DeviceId, position: u64, bytes: &[u8]) -> Result<(), Error> {
        let (space, mut map) = self.device_space(device, position, bytes.len())?;
        space.write_all(&mut map, position, bytes, &mut 0).await
    }

    /// Drops all that is cached of a device and its files, dirty or not, and asks again for its
    /// size: for when the medium has changed. A superblock that was marked dirty is not written.
    ///
    /// It takes effect when first polled, and then waits for what is locked or being written. What
    /// is locked is dropped at its release, changes and all, even if this future has gone. Requests
    /// that the driver already has are not recalled, and other calls go on with the new medium.
    pub async fn invalidate_buffers(&self, device: DeviceId) {
        let geometry = self.io().geometry(device);
        // A write that has failed would otherwise be tried again first, on the new medium.
        let is_known = self.before_completions(|pool| {
            // A device that has gone keeps its old size, and its requests fail.
            if let Some(geometry) = geometry {
                pool.add_device(device, geometry);
            }
            let is_known = pool.find_device(device).is_some();
            if is_known {
                pool.invalidate(device);
            }
            is_known
        });
        if !is_known {
            return;
        }
        if self.wait_for_write_super(device).await {
            // A call that was running on another CPU may have dirtied a buffer before it stopped.
            self.with(|pool| pool.invalidate(device));
        }
        self.wait(|pool| pool.wait_for_stale(device)).await;
        self.wait_for_direct_writes(device).await;
    }

    fn device_space(
        &self,
        device: DeviceId,
        position: u64,
        len: usize,
    ) -> Result<(AddressSpace, Identity), Error> {
        let (_, geometry) = self.open(device)?;
        let size = geometry.bytes();
        if position
            .checked_add(len as u64)
            .is_none_or(|end| end > size)
        {
            return Err(IoError::OutOfRange.into());
        }
        let sector = BlockSize::new(geometry.sector_size as usize).unwrap_or(BlockSize::SECTOR);
        let space = AddressSpace::open(&self.superblock(device, sector)?, None);
        Ok((space, Identity { size }))
    }
}

/// How many of `len` bytes at `position` a file of `size` has.
pub(crate) fn readable(size: u64, position: u64, len: usize) -> usize {
    size.saturating_sub(position).min(len as u64) as usize
}

/// The bytes of `part` for which blocks were found: all, or a first few.
pub(crate) fn mapped_bytes(part: &PagePart, mapped: Sectors) -> Range<usize> {
    part.bytes.start..part.bytes.end.min(mapped.bytes().end)
}

/// As in POSIX, progress hides an error, which the next call meets again.
pub(crate) fn short_count<E>(done: usize, result: Result<(), E>) -> Result<usize, E> {
    match result {
        Err(error) if done == 0 => Err(error),
        _ => Ok(done),
    }
}

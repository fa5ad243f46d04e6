//! An address space's own operations: where its pages are read from and written to.

use alloc::boxed::Box;

use headcrash_rt::block::IoError;

use crate::operations::NO_BLOCK;
use crate::pool::{JobId, Pool, Progress};
use crate::sectors::{DeviceSector, Placement, Run, Sectors};
use crate::{AddressSpace, Error, OnLocked};

/// The block that a write is to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The file had this block already.
    Existing(u64),
    /// This block was free until now. It is never read, and the rest of it is zeroed.
    New(u64),
}

/// Where a file's blocks lie on its device, in units of the block size of its
/// [`Superblock`](crate::Superblock).
///
/// A map is lent to each call and never stored, so it may borrow a locked inode. The cache holds
/// no page while it calls one, and write-back never does, so a map may use the cache freely. The
/// exception is [`AddressSpace::dirty_page`], whose caller holds one.
pub trait BlockMap: Send {
    /// The file system's error.
    type Error: From<Error> + Send;

    /// The file's length in bytes, before the call that this is lent to.
    fn size(&self) -> u64;

    /// The device's block to read a block of the file from, or `None` for a hole.
    fn lookup(
        &mut self,
        block: u64,
    ) -> impl Future<Output = Result<Option<u64>, Self::Error>> + Send;

    /// The device's block to write a block of the file to.
    fn allocate(
        &mut self,
        block: u64,
    ) -> impl Future<Output = Result<Allocation, Self::Error>> + Send;
}

/// The map of a device's own space.
pub(crate) struct Identity {
    pub(crate) size: u64,
}

impl BlockMap for Identity {
    type Error = Error;

    fn size(&self) -> u64 {
        self.size
    }

    async fn lookup(&mut self, block: u64) -> Result<Option<u64>, Error> {
        Ok(Some(block))
    }

    async fn allocate(&mut self, block: u64) -> Result<Allocation, Error> {
        Ok(Allocation::Existing(block))
    }
}

/// A page's blocks for a write: those before the first error, if there was one.
///
/// Its new blocks hold a previous owner's data. If it is dropped before they are
/// [`filled`](Self::filled), the pool owes them zeros.
pub(crate) struct Allocated<'a> {
    space: &'a AddressSpace,
    pub(crate) index: u64,
    pub(crate) placement: Placement,
    pub(crate) new: Sectors,
    /// The device's `invalidated_at`, from before the first block was allocated.
    invalidated_at: JobId,
}

impl Allocated<'_> {
    pub(crate) fn filled(mut self) {
        self.new = Sectors::empty();
    }
}

impl Drop for Allocated<'_> {
    fn drop(&mut self) {
        if !self.new.is_empty() {
            let (page, new) = (self.space.name(self.index), self.placement.only(self.new));
            self.space.cache().with(|pool| {
                // After an invalidation, the blocks are those of a medium that has gone.
                if pool.device(self.space.device()).invalidated_at == self.invalidated_at {
                    pool.owe_zeros(page, new);
                }
            });
        }
    }
}

impl AddressSpace {
    pub(crate) async fn allocate_page<M: BlockMap>(
        &self,
        map: &mut M,
        index: u64,
        sectors: Sectors,
    ) -> (Allocated<'_>, Result<(), M::Error>) {
        let mut blocks = Allocated {
            space: self,
            index,
            placement: Placement::default(),
            new: Sectors::empty(),
            invalidated_at: self.cache().invalidated_at(self.device()),
        };
        let all = async {
            for (block, part) in self.blocks_of(index, sectors) {
                let allocation = map.allocate(block).await?;
                let (Allocation::Existing(on_device) | Allocation::New(on_device)) = allocation;
                blocks.placement.add(self.run(part, on_device)?);
                (blocks.new).set(part, matches!(allocation, Allocation::New(_)));
            }
            Ok(())
        };
        let result = all.await;
        (blocks, result)
    }

    /// Zeroes the new blocks that an earlier write left unfilled, among the sectors that `wanted`
    /// gives for each page's index. Only with [`OnLocked::Wait`] does it wait for a locked page.
    pub(crate) async fn pay_zeros(
        &self,
        on_locked: OnLocked,
        wanted: impl Fn(u64) -> Sectors,
    ) -> Result<(), Error> {
        let cache = self.cache();
        if cache.owes_zeros() {
            for page in cache.with(|pool| pool.pages_owed_zeros(self.id())) {
                let sectors = wanted(page.index);
                let step = |pool: &mut Pool, progress: &mut Progress| {
                    if on_locked != OnLocked::Wait && pool.is_locked(page) {
                        return Ok(());
                    }
                    pool.pay_zeros(page, sectors, progress)
                };
                // Boxed, since it is rare and would make every call's future larger.
                Box::pin(cache.attempt(step)).await?;
            }
        }
        Ok(())
    }

    /// Looks up `sectors` of a file's page. Blocks past the file's end are holes.
    pub(crate) async fn look_up_page<M: BlockMap>(
        &self,
        map: &mut M,
        index: u64,
        sectors: Sectors,
    ) -> Result<Placement, M::Error> {
        let file_blocks = map.size().div_ceil(self.block_size().bytes() as u64);
        let mut placement = Placement::default();
        for (block, part) in self.blocks_of(index, sectors) {
            if block < file_blocks
                && let Some(on_device) = map.lookup(block).await?
            {
                placement.add(self.run(part, on_device)?);
            }
        }
        Ok(placement)
    }

    /// The file's blocks in `sectors` of a page, each with its part of the page.
    fn blocks_of(&self, index: u64, sectors: Sectors) -> impl Iterator<Item = (u64, Sectors)> {
        let size = self.block_size();
        size.split(sectors)
            .map(move |part| (size.block_at(index, part), part))
    }

    fn run(&self, sectors: Sectors, on_device: u64) -> Result<Run, Error> {
        if self.has_operations {
            // Its operations know where the page lies, so the map's number is not used.
            let start = DeviceSector::of_page(0);
            return Ok(Run { sectors, start });
        }
        if on_device == NO_BLOCK {
            return Err(Error::NoPageOperations);
        }
        if on_device >= self.superblock.blocks() {
            return Err(IoError::OutOfRange.into());
        }
        let start = DeviceSector::of_block(on_device, self.block_size());
        Ok(Run { sectors, start })
    }
}

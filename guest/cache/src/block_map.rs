//! An address space's own operations: where its pages are read from and written to.

use headcrash_rt::block::IoError;

use crate::sectors::{DeviceSector, Placement, Run, Sectors};
use crate::{Error, Superblock};

/// The block that a write is to use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allocation {
    /// The file had this block already.
    Existing(u64),
    /// This block was free until now. It is never read, and the rest of it is zeroed.
    New(u64),
}

/// Where a file's blocks lie on its device, in units of the [`Superblock`]'s block size.
///
/// A map is lent to each call and never stored, so it may borrow a locked inode. The cache holds
/// no page while it calls one, and write-back never does, so a map may use the cache freely.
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
pub(crate) struct Allocated<E> {
    pub(crate) placement: Placement,
    pub(crate) new: Sectors,
    pub(crate) error: Option<E>,
}

impl Superblock {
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

    pub(crate) async fn allocate_page<M: BlockMap>(
        &self,
        map: &mut M,
        index: u64,
        sectors: Sectors,
    ) -> Allocated<M::Error> {
        let (mut placement, mut new) = (Placement::default(), Sectors::empty());
        let all = async {
            for (block, part) in self.blocks_of(index, sectors) {
                let allocation = map.allocate(block).await?;
                let (Allocation::Existing(on_device) | Allocation::New(on_device)) = allocation;
                placement.add(self.run(part, on_device)?);
                new.set(part, matches!(allocation, Allocation::New(_)));
            }
            Ok(())
        };
        let error = all.await.err();
        Allocated {
            placement,
            new,
            error,
        }
    }

    /// The file's blocks in `sectors` of a page, each with its part of the page.
    fn blocks_of(&self, index: u64, sectors: Sectors) -> impl Iterator<Item = (u64, Sectors)> {
        let size = self.block_size();
        size.split(sectors)
            .map(move |part| (size.block_at(index, part), part))
    }

    fn run(&self, sectors: Sectors, on_device: u64) -> Result<Run, Error> {
        if on_device >= self.blocks() {
            return Err(IoError::OutOfRange.into());
        }
        let start = DeviceSector::of_block(on_device, self.block_size());
        Ok(Run { sectors, start })
    }
}

//! The tree of pointers from a file's block numbers to the device's.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;
use core::ops::Range;
use core::pin::Pin;

use headcrash_cache::{Allocation, BlockMap, Change};

use super::field::U32;
use super::inode::{DIRECT_BLOCKS, Inode, POINTERS};
use super::units::{FileBlock, SectorCount};
use super::volume::{Durable, Volume};
use crate::error::damaged;
use crate::{Error, Result};

const POINTER: U32 = U32(0);
/// `next_data` looks no further along a run of data.
const MAX_DATA_RUN: u64 = 4096;

/// One operation's view of an inode's blocks. After allocating, call [`Map::finish`].
pub(super) struct Map<'a> {
    pub(super) volume: &'a mut Volume,
    pub(super) inode: &'a mut Inode,
    /// A copy of the indirect block last used, so that a run of blocks costs one read and one write.
    leaf: Option<Leaf>,
    /// The block after the last that the operation may allocate.
    end: FileBlock,
    /// Allocated ahead, for the rest of the operation.
    run: Range<u32>,
    /// The cache reports an error after some bytes as a short write, but this one must not be lost.
    fault: Option<Error>,
}

struct Leaf {
    block: u32,
    covers: Range<u64>,
    bytes: Vec<u8>,
    changed: bool,
}

enum Found {
    Block(u32),
    /// At least this many blocks are missing from here on.
    Hole(u64),
}

impl<'a> Map<'a> {
    pub(super) fn new(volume: &'a mut Volume, inode: &'a mut Inode) -> Self {
        Self {
            volume,
            inode,
            leaf: None,
            end: FileBlock(0),
            run: 0..0,
            fault: None,
        }
    }

    /// Announces a write that ends at this byte, so that its blocks are allocated together.
    pub(super) fn writing_to(mut self, end: u64) -> Self {
        self.end = FileBlock::after(end, self.volume.layout.block_size);
        self
    }

    /// Puts every change in its buffer, except those to the inode itself.
    pub(super) async fn finish(mut self) -> Result<()> {
        self.fault.take().map_or(Ok(()), Err)?;
        self.store_leaf().await?;
        self.volume.free_blocks(self.run).await
    }

    /// The block at `index`, which must not be a hole.
    pub(super) async fn require(&mut self, FileBlock(index): FileBlock) -> Result<u32> {
        match self.find(index).await? {
            Found::Block(block) => Ok(block),
            Found::Hole(_) => Err(damaged!("inode {} has a hole", self.inode.number)),
        }
    }

    /// The first run of blocks `among` these that are not holes.
    pub(super) async fn next_data(
        &mut self,
        among: Range<FileBlock>,
    ) -> Result<Option<Range<FileBlock>>> {
        // Pointers that repeat could make a small tree seem vast.
        let layout = self.volume.layout;
        let blocks = u64::from(self.inode.sectors.whole_blocks(layout.block_size));
        let mut pointers_left = POINTERS as u64 + blocks * layout.pointers_per_block();
        let (FileBlock(mut start), FileBlock(stop)) = (among.start, among.end);
        while start < stop {
            let Found::Hole(blocks) = self.find(start).await? else {
                let limit = stop.min(start + MAX_DATA_RUN);
                let mut end = start + 1;
                while end < limit && matches!(self.find(end).await?, Found::Block(_)) {
                    end += 1;
                }
                return Ok(Some(FileBlock(start)..FileBlock(end)));
            };
            start += blocks;
            let left = pointers_left.checked_sub(1);
            pointers_left = left.ok_or_else(|| self.miscounted())?;
        }
        Ok(None)
    }

    async fn find(&mut self, index: u64) -> Result<Found> {
        if let Some(missing) = self.descend(index, false).await? {
            return Ok(Found::Hole(missing));
        }
        match self.pointer(index) {
            0 => Ok(Found::Hole(1)),
            block => self.check(block).map(Found::Block),
        }
    }

    /// Gives a hole a block.
    pub(super) async fn fill(&mut self, hole: FileBlock) -> Result<Allocation> {
        let FileBlock(index) = hole;
        self.descend(index, true).await?;
        if let block @ 1.. = self.pointer(index) {
            return Ok(Allocation::Existing(self.check(block)?.into()));
        }
        let block = if self.inode.is_directory() {
            self.take_zeroed().await?
        } else if hole.position(self.volume.layout.block_size) < self.inode.size {
            // These bytes read as zeros until now, and may have been promised by an fsync.
            let block = self.take_zeroed().await?;
            self.volume.device.bforget(block.into()).await;
            block
        } else {
            self.take_any(index).await?
        };
        match self
            .leaf
            .as_mut()
            .filter(|leaf| leaf.covers.contains(&index))
        {
            Some(leaf) => {
                leaf.slot(index).set(&mut leaf.bytes, block);
                leaf.changed = true;
            }
            None => self.inode.blocks[index as usize] = block,
        }
        Ok(Allocation::New(block.into()))
    }

    /// The pointer for a direct block, or for one that `descend` has reached.
    fn pointer(&self, index: u64) -> u32 {
        match &self.leaf {
            Some(leaf) if leaf.covers.contains(&index) => leaf.slot(index).get(&leaf.bytes),
            _ => self.inode.blocks[index as usize],
        }
    }

    /// Brings the pointer for `index` to hand. If an indirect block is missing on the way, it
    /// makes one if `grow`, and otherwise returns how many blocks the hole has from `index` on.
    async fn descend(&mut self, index: u64, grow: bool) -> Result<Option<u64>> {
        let in_leaf = |leaf: &Leaf| leaf.covers.contains(&index);
        if index < DIRECT_BLOCKS as u64 || self.leaf.as_ref().is_some_and(in_leaf) {
            return Ok(None);
        }
        self.store_leaf().await?;
        let per_block = self.volume.layout.pointers_per_block();
        let tree = trees(per_block).find(|tree| tree.covers.contains(&index));
        let tree = tree.ok_or(Error::FileTooLarge)?;
        let mut span = tree.covers.end - tree.covers.start;
        let mut offset = index - tree.covers.start;
        let mut block = self.inode.blocks[tree.root];
        let mut parent: Option<(u32, U32)> = None;
        loop {
            if block == 0 && !grow {
                return Ok(Some(span - offset));
            } else if block == 0 {
                block = self.take_zeroed().await?;
                match parent {
                    Some((parent, slot)) => {
                        let mut buffer = self.volume.read(parent).await?;
                        slot.set(&mut buffer, block);
                        self.volume.put(buffer, self.growth());
                    }
                    None => self.inode.blocks[tree.root] = block,
                }
            }
            let buffer = self.volume.read(self.check(block)?).await?;
            if span == per_block {
                self.leaf = Some(Leaf {
                    block,
                    covers: index - offset..index - offset + span,
                    bytes: buffer.to_vec(),
                    changed: false,
                });
                return Ok(None);
            }
            span /= per_block;
            let slot = POINTER.nth((offset / span) as usize);
            offset %= span;
            parent = Some((block, slot));
            block = slot.get(&buffer);
        }
    }

    async fn store_leaf(&mut self) -> Result<()> {
        match self.leaf.take() {
            Some(leaf) if leaf.changed => self.store(leaf.block, &leaf.bytes, self.growth()).await,
            _ => Ok(()),
        }
    }

    async fn store(&mut self, block: u32, bytes: &[u8], durable: Durable) -> Result<()> {
        let mut buffer = self.volume.device.sb_getblk(block.into()).await?;
        buffer.copy_from_slice(bytes);
        self.volume.put(buffer, durable);
        Ok(())
    }

    fn growth(&self) -> Durable {
        match self.inode.is_directory() {
            true => Durable::AtCommit,
            false => Durable::WithFile(self.inode.number, Change::Essential),
        }
    }

    async fn take_any(&mut self, index: u64) -> Result<u32> {
        let sectors = self.sectors_with_one_more()?;
        if self.run.is_empty() {
            let wanted = self.end.0.saturating_sub(index).try_into();
            let wanted = wanted.unwrap_or(u32::MAX);
            self.run = self.volume.allocate_blocks(wanted).await?;
        }
        self.inode.sectors = sectors;
        self.run.next().ok_or(Error::NoSpace)
    }

    async fn take_zeroed(&mut self) -> Result<u32> {
        let sectors = self.sectors_with_one_more()?;
        let block = match self.volume.allocate_zeroed().await {
            Err(Error::NoSpace) if !self.run.is_empty() => {
                self.volume.free_blocks(mem::take(&mut self.run)).await?;
                self.volume.allocate_zeroed().await?
            }
            result => result?,
        };
        self.inode.sectors = sectors;
        Ok(block)
    }

    fn sectors_with_one_more(&self) -> Result<SectorCount> {
        let sectors = self.inode.sectors.plus_block(self.volume.layout.block_size);
        sectors.ok_or(Error::FileTooLarge)
    }

    /// Retires every block from index `keep` on. The inode must then be stored for the next commit.
    pub(super) async fn cut(mut self, FileBlock(keep): FileBlock) -> Result<()> {
        for index in keep..DIRECT_BLOCKS as u64 {
            if let block @ 1.. = mem::take(&mut self.inode.blocks[index as usize]) {
                self.retire(block, self.inode.is_directory()).await?;
            }
        }
        for Tree { root, covers } in trees(self.volume.layout.pointers_per_block()) {
            let block = self.inode.blocks[root];
            if block != 0 && keep < covers.end && self.prune(block, covers, keep).await? {
                self.inode.blocks[root] = 0;
            }
        }
        Ok(())
    }

    /// Cuts the subtree under an indirect block, and returns whether that block went too.
    fn prune(
        &mut self,
        block: u32,
        covers: Range<u64>,
        keep: u64,
    ) -> Pin<Box<dyn Future<Output = Result<bool>> + Send + '_>> {
        Box::pin(async move {
            let per_block = self.volume.layout.pointers_per_block();
            let span = (covers.end - covers.start) / per_block;
            let mut bytes = self.volume.read(self.check(block)?).await?.to_vec();
            for index in keep.saturating_sub(covers.start) / span..per_block {
                let slot = POINTER.nth(index as usize);
                let start = covers.start + index * span;
                match slot.get(&bytes) {
                    0 => {}
                    child if span == 1 => self.retire(child, self.inode.is_directory()).await?,
                    child if self.prune(child, start..start + span, keep).await? => {}
                    _ => continue,
                }
                slot.set(&mut bytes, 0);
            }
            let is_empty = bytes.iter().all(|&byte| byte == 0);
            match is_empty {
                true => self.retire(block, true).await?,
                false => self.store(block, &bytes, Durable::AtCommit).await?,
            }
            Ok(is_empty)
        })
    }

    async fn retire(&mut self, block: u32, is_metadata: bool) -> Result<()> {
        self.check(block)?;
        let sectors = self
            .inode
            .sectors
            .minus_block(self.volume.layout.block_size);
        self.inode.sectors = sectors.ok_or_else(|| self.miscounted())?;
        if is_metadata {
            self.volume.device.bforget(block.into()).await;
        }
        self.volume.reserves.retire_block(block);
        Ok(())
    }

    fn check(&self, block: u32) -> Result<u32> {
        self.volume.check_pointer(self.inode.number, block)
    }

    fn remember(&mut self, error: Error) -> Error {
        if error.is_fault() {
            self.fault = Some(error.clone());
        }
        error
    }

    fn miscounted(&self) -> Error {
        damaged!("inode {} has more blocks than it counts", self.inode.number)
    }
}

impl BlockMap for Map<'_> {
    type Error = Error;

    fn size(&self) -> u64 {
        self.inode.size
    }

    async fn lookup(&mut self, index: u64) -> Result<Option<u64>> {
        match self.find(index).await {
            Ok(Found::Block(block)) => Ok(Some(block.into())),
            Ok(Found::Hole(_)) => Ok(None),
            Err(error) => Err(self.remember(error)),
        }
    }

    async fn allocate(&mut self, index: u64) -> Result<Allocation> {
        let allocation = self.fill(FileBlock(index)).await;
        allocation.map_err(|error| self.remember(error))
    }
}

impl Leaf {
    fn slot(&self, index: u64) -> U32 {
        POINTER.nth((index - self.covers.start) as usize)
    }
}

/// One of an inode's three trees of indirect blocks.
struct Tree {
    /// Which of the inode's pointers leads to it.
    root: usize,
    covers: Range<u64>,
}

fn trees(per_block: u64) -> impl Iterator<Item = Tree> {
    let mut covers = 0..DIRECT_BLOCKS as u64;
    let mut span = 1;
    (DIRECT_BLOCKS..POINTERS).map(move |root| {
        span *= per_block;
        covers = covers.end..covers.end + span;
        Tree {
            root,
            covers: covers.clone(),
        }
    })
}

//! The content of files and symbolic links, through the page cache or directly.

use alloc::vec::Vec;
use core::ops::Range;

use byteorder::{ByteOrder, LittleEndian};
use headcrash_cache::Change;

use super::Ext2;
use super::inode::{Inode, POINTERS};
use super::map::Map;
use super::units::FileBlock;
use super::volume::Durable;
use crate::error::damaged;
use crate::{Error, Kind, Node, Result};

/// A shorter link keeps its text in place of its pointers.
const SHORT_LINK_LIMIT: usize = 4 * POINTERS;

#[derive(Clone, Copy)]
pub(super) enum Transfer {
    Cached,
    Direct,
}

impl Ext2 {
    pub(super) async fn read_file(
        &mut self,
        file: Node,
        position: u64,
        bytes: &mut [u8],
        transfer: Transfer,
    ) -> Result<usize> {
        let mut inode = self.inode(file).await?.into_file()?;
        let pages = self.volume.pages_of(inode.number);
        let mut map = Map::new(&mut self.volume, &mut inode);
        match transfer {
            Transfer::Cached => pages.read(&mut map, position, bytes).await,
            Transfer::Direct => pages.read_direct(&mut map, position, bytes).await,
        }
    }

    pub(super) async fn write_file(
        &mut self,
        file: Node,
        position: u64,
        bytes: &[u8],
        transfer: Transfer,
    ) -> Result<usize> {
        let mut inode = self.inode(file).await?.into_file()?;
        let room = self.volume.layout.max_file_size().saturating_sub(position);
        match room.min(bytes.len() as u64) as usize {
            0 if bytes.is_empty() => Ok(0),
            0 => Err(Error::FileTooLarge),
            count => {
                self.begin_change().await?;
                let result = self.write_inode(&mut inode, position, &bytes[..count], transfer);
                let result = result.await;
                self.end_change(result).await
            }
        }
    }

    async fn write_inode(
        &mut self,
        inode: &mut Inode,
        position: u64,
        bytes: &[u8],
        transfer: Transfer,
    ) -> Result<usize> {
        let before = (inode.size, inode.sectors);
        let pages = self.volume.pages_of(inode.number);
        let end = position + bytes.len() as u64;
        let mut map = Map::new(&mut self.volume, inode).writing_to(end);
        let written = match transfer {
            Transfer::Cached => pages.write(&mut map, position, bytes).await,
            Transfer::Direct => pages.write_direct(&mut map, position, bytes).await,
        };
        map.finish().await?;
        if let Ok(count) = written {
            inode.size = inode.size.max(position + count as u64);
            inode.touch(self.now());
        }
        let change = match before == (inode.size, inode.sectors) {
            true => Change::Times,
            false => Change::Essential,
        };
        let durable = Durable::WithFile(inode.number, change);
        self.store(inode, durable).await?;
        if written != Ok(bytes.len()) {
            // Blocks may have been allocated for bytes that were not written.
            self.resize(inode, inode.size).await?;
        }
        written
    }

    pub(super) async fn resize(&mut self, inode: &mut Inode, size: u64) -> Result<()> {
        if size > self.volume.layout.max_file_size() {
            return Err(Error::FileTooLarge);
        }
        let keep = FileBlock::after(size, self.volume.layout.block_size);
        let pages = self.volume.pages_of(inode.number);
        let mut map = Map::new(&mut self.volume, inode);
        pages.truncate(&mut map, size).await?;
        map.cut(keep).await?;
        inode.size = size;
        self.store(inode, Durable::AtCommit).await
    }

    pub(super) async fn find_data(&mut self, file: Node, from: u64) -> Result<Option<Range<u64>>> {
        let mut inode = self.inode(file).await?.into_file()?;
        let (size, block_size) = (inode.size, self.volume.layout.block_size);
        let rest = FileBlock::holding(from, block_size)..FileBlock::after(size, block_size);
        let mut map = Map::new(&mut self.volume, &mut inode);
        let blocks = map.next_data(rest).await?;
        let bytes = blocks.map(|run| {
            from.max(run.start.position(block_size))..size.min(run.end.position(block_size))
        });
        Ok(bytes.filter(|bytes| !bytes.is_empty()))
    }

    pub(super) async fn write_link(&mut self, link: &mut Inode, target: &[u8]) -> Result<()> {
        if target.len() < SHORT_LINK_LIMIT {
            let mut text = [0; SHORT_LINK_LIMIT];
            text[..target.len()].copy_from_slice(target);
            LittleEndian::read_u32_into(&text, &mut link.blocks);
            link.size = target.len() as u64;
            return Ok(());
        }
        // The text fits one block, so the write cannot be short.
        let written = self.write_inode(link, 0, target, Transfer::Cached);
        written.await.map(drop)
    }

    pub(super) async fn link_target(&mut self, link: Node) -> Result<Vec<u8>> {
        let mut inode = self.inode(link).await?;
        let (number, length) = (inode.number, inode.size as usize);
        if inode.kind() != Kind::Symlink {
            return Err(Error::Invalid("not a symbolic link"));
        }
        let target = if inode.has_pointers(&self.volume.layout) {
            let pages = self.volume.pages_of(number);
            let mut map = Map::new(&mut self.volume, &mut inode);
            Some(pages.read_page(&mut map, 0).await?[..length].to_vec())
        } else {
            let mut text = [0; SHORT_LINK_LIMIT];
            LittleEndian::write_u32_into(&inode.blocks, &mut text);
            text.get(..length).map(Vec::from)
        };
        let target = target.filter(|target| !target.contains(&0));
        target.ok_or_else(|| damaged!("symbolic link {number} is shorter than its size"))
    }
}

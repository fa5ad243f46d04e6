//! Searches and changes the blocks of one directory.

use alloc::vec::Vec;

use headcrash_cache::Buffer;

use super::inode::Inode;
use super::map::Map;
use super::record::{self, BrokenChain, Record, Target};
use super::units::FileBlock;
use super::volume::{BLOCKS_AHEAD, Durable, Volume};
use crate::error::damaged;
use crate::{Cursor, Error, Result};

/// One operation's view of a directory. After a change, the caller stores the inode.
pub(super) struct Directory<'a>(Map<'a>);

/// A record, with its block locked.
struct Place {
    index: u64,
    buffer: Buffer,
    record: Record,
}

impl<'a> Directory<'a> {
    pub(super) fn new(volume: &'a mut Volume, inode: &'a mut Inode) -> Self {
        Self(Map::new(volume, inode))
    }

    /// The inode number under `name`.
    pub(super) async fn lookup(mut self, name: &[u8]) -> Result<Option<u32>> {
        Ok(self.find(name).await?.map(|place| place.record.inode))
    }

    /// The names in the next block that has any besides `.` and `..`.
    pub(super) async fn list(mut self, cursor: &mut Cursor) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        while names.is_empty() && cursor.0 < self.blocks() {
            let collect = |block: &[u8], record: &Record| {
                let name = record.name(block).filter(|name| !is_dots(name));
                names.extend(name.map(Vec::from));
                false
            };
            self.search(cursor.0..cursor.0 + 1, collect).await?;
            cursor.0 += 1;
        }
        if names.iter().any(|name| check_name(name).is_err()) {
            let number = self.0.inode.number;
            return Err(damaged!("directory {number} holds an impossible name"));
        }
        Ok(names)
    }

    /// Adds a name that the directory does not have.
    pub(super) async fn add(mut self, name: &[u8], target: Target) -> Result<()> {
        let mut place = loop {
            let indexes = self.0.inode.room_hint..self.blocks();
            let has_room = |_: &[u8], record: &Record| record.has_room_for(name);
            if let Some(place) = self.search(indexes, has_room).await? {
                break place;
            }
            if let Err(error) = self.grow().await {
                return self.0.finish().await.and(Err(error));
            }
        };
        place.record.insert(&mut place.buffer, name, target);
        self.0.volume.put(place.buffer, Durable::AtCommit);
        self.0.inode.room_hint = place.index;
        self.0.inode.drop_index();
        self.0.finish().await
    }

    /// Points a name at another inode.
    pub(super) async fn redirect(mut self, name: &[u8], target: Target) -> Result<()> {
        let mut place = self.require(name).await?;
        place.record.redirect(&mut place.buffer, target);
        self.0.volume.put(place.buffer, Durable::AtCommit);
        Ok(())
    }

    pub(super) async fn remove(mut self, name: &[u8]) -> Result<()> {
        let mut place = self.require(name).await?;
        place.record.remove(&mut place.buffer);
        self.0.volume.put(place.buffer, Durable::AtCommit);
        self.0.inode.room_hint = self.0.inode.room_hint.min(place.index);
        Ok(())
    }

    async fn grow(&mut self) -> Result<()> {
        let size = self.0.inode.size + self.0.volume.layout.block_bytes();
        if size >= 1 << 31 {
            return Err(Error::FileTooLarge);
        }
        let added = self.end();
        self.0.fill(added).await?;
        let block = self.0.require(added).await?;
        let mut buffer = self.0.volume.device.sb_getblk(block.into()).await?;
        record::format(&mut buffer);
        self.0.volume.put(buffer, Durable::AtCommit);
        self.0.inode.size = size;
        self.0.inode.room_hint = added.0;
        Ok(())
    }

    /// Starts where the last search ended, so that taking names in order is not quadratic.
    async fn find(&mut self, name: &[u8]) -> Result<Option<Place>> {
        let start = self.0.inode.search_hint;
        let indexes = (start..self.blocks()).chain(0..start);
        let is_named = |block: &[u8], record: &Record| record.name(block) == Some(name);
        let place = self.search(indexes, is_named).await?;
        self.0.inode.search_hint = place.as_ref().map_or(start, |place| place.index);
        Ok(place)
    }

    async fn require(&mut self, name: &[u8]) -> Result<Place> {
        let number = self.0.inode.number;
        let lacks = || damaged!("directory {number} lacks `{}`", name.escape_ascii());
        self.find(name).await?.ok_or_else(lacks)
    }

    async fn search(
        &mut self,
        indexes: impl Iterator<Item = u64>,
        mut wanted: impl FnMut(&[u8], &Record) -> bool,
    ) -> Result<Option<Place>> {
        let number = self.0.inode.number;
        for index in indexes {
            let buffer = self.read(index).await?;
            let found = record::find(&buffer, |record| wanted(&buffer, record));
            let broken = |BrokenChain| damaged!("directory {number} is broken in block {index}");
            if let Some(record) = found.map_err(broken)? {
                return Ok(Some(Place {
                    index,
                    buffer,
                    record,
                }));
            }
        }
        Ok(None)
    }

    async fn read(&mut self, index: u64) -> Result<Buffer> {
        let block = self.0.require(FileBlock(index)).await?.into();
        let mut ahead = Vec::new();
        if self.0.volume.device.sb_find_get_block(block).is_none() {
            for next in index + 1..self.blocks().min(index + 1 + BLOCKS_AHEAD) {
                ahead.push(self.0.require(FileBlock(next)).await?.into());
            }
        }
        Ok(self.0.volume.device.sb_breada(block, ahead).await?)
    }

    fn blocks(&self) -> u64 {
        self.end().0
    }

    /// The block after its last. A directory's size is always whole blocks.
    fn end(&self) -> FileBlock {
        FileBlock::holding(self.0.inode.size, self.0.volume.layout.block_size)
    }
}

fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

/// Checks a name that is to be added or removed.
pub(super) fn check_name(name: &[u8]) -> Result<()> {
    Err(Error::Invalid(if name.len() > record::MAX_NAME {
        "a name is longer than 255 bytes"
    } else if name.is_empty() || is_dots(name) {
        "a name is empty, `.` or `..`"
    } else if name.contains(&b'/') || name.contains(&0) {
        "a name contains `/` or a null byte"
    } else {
        return Ok(());
    }))
}

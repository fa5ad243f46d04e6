//! The life of an inode, and the inode cache. Changes go straight to the inode's buffer, so the
//! cache may drop any entry.

use super::Ext2;
use super::field::U32;
use super::inode::{self, Inode};
use super::map::Map;
use super::units::FileBlock;
use super::volume::Durable;
use crate::error::damaged;
use crate::{Error, Kind, Node, Result};

const ATTRIBUTES_MAGIC: U32 = U32(0);
const ATTRIBUTES_USERS: U32 = U32(4);

impl Ext2 {
    /// The inode of a caller's node, unless it has been removed.
    pub(super) async fn inode(&mut self, node: Node) -> Result<Inode> {
        let inode = self.read_inode(Inode::number_of(node)).await?;
        if inode.node() != node {
            return Err(Error::NotFound);
        }
        inode.check(&self.volume.layout).map(|()| inode)
    }

    /// The inode that a directory record names.
    pub(super) async fn named_inode(&mut self, number: u32) -> Result<Inode> {
        let inode = self.read_inode(number).await?;
        inode.check(&self.volume.layout).map(|()| inode)
    }

    async fn read_inode(&mut self, number: u32) -> Result<Inode> {
        if let Some(inode) = self.inodes.get(&number) {
            return Ok(inode);
        }
        let layout = &self.volume.layout;
        if number != inode::ROOT && !(layout.first_inode..=layout.inodes).contains(&number) {
            return Err(damaged!("inode {number} is named, but cannot be a file"));
        }
        let (buffer, slot) = self.volume.read_slot(number).await?;
        let inode = Inode::decode(number, &buffer[slot]);
        self.inodes.insert(number, inode);
        Ok(inode)
    }

    pub(super) async fn store(&mut self, inode: &Inode, durable: Durable) -> Result<()> {
        let (mut buffer, slot) = self.volume.read_slot(inode.number).await?;
        let (slot, mut inode) = (&mut buffer[slot], *inode);
        inode.encode(slot);
        // The cache holds the time as it was stored, which may be less exact.
        (
            inode.attributes.modified,
            inode.attributes.modified_nanoseconds,
        ) = inode::MODIFIED.get(slot);
        self.volume.put(buffer, durable);
        self.inodes.insert(inode.number, inode);
        Ok(())
    }

    /// Fails if an inode has no room for this time.
    pub(super) async fn check_time(&mut self, number: u32, seconds: i64) -> Result<()> {
        let (buffer, slot) = self.volume.read_slot(number).await?;
        match inode::MODIFIED.range(&buffer[slot]).contains(&seconds) {
            true => Ok(()),
            false => Err(Error::Invalid(
                "the inode cannot hold this time: ext2's run from 1901 to 2038, or with an inode's extra fields to 2446",
            )),
        }
    }

    /// Makes an inode without a name or any content.
    pub(super) async fn new_inode(&mut self, kind: Kind) -> Result<Inode> {
        let number = self.volume.allocate_inode(kind == Kind::Directory).await?;
        let (mut buffer, slot) = self.volume.read_slot(number).await?;
        let inode = Inode::claim(number, &mut buffer[slot], kind, self.now())?;
        self.volume.put(buffer, Durable::AtCommit);
        Ok(inode)
    }

    /// Accounts for the loss of one of an inode's names.
    pub(super) async fn drop_link(&mut self, mut inode: Inode) -> Result<()> {
        if inode.is_directory() || inode.links == 1 {
            return self.destroy(inode).await;
        }
        inode.links -= 1;
        inode.mark_changed(self.now());
        self.store(&inode, Durable::AtCommit).await
    }

    /// Erases an inode, and retires it with all its blocks.
    pub(super) async fn destroy(&mut self, mut inode: Inode) -> Result<()> {
        let number = inode.number;
        if inode.has_pointers(&self.volume.layout) {
            let pages = self.volume.pages_of(number);
            let mut map = Map::new(&mut self.volume, &mut inode);
            pages.truncate(&mut map, 0).await?;
            map.cut(FileBlock(0)).await?;
        }
        if inode.attribute_block != 0 {
            self.leave_attribute_block(&inode).await?;
        }
        let (mut buffer, slot) = self.volume.read_slot(number).await?;
        let slot = &mut buffer[slot];
        Inode::erase(slot);
        self.inodes.insert(number, Inode::decode(number, slot));
        self.volume.put(buffer, Durable::AtCommit);
        let reserves = &mut self.volume.reserves;
        reserves.retire_inode(number, inode.is_directory());
        Ok(())
    }

    /// Inodes with equal extended attributes share their block.
    async fn leave_attribute_block(&mut self, inode: &Inode) -> Result<()> {
        let volume = &mut self.volume;
        let block = volume.check_pointer(inode.number, inode.attribute_block)?;
        let mut buffer = volume.read(block).await?;
        match (ATTRIBUTES_MAGIC.get(&buffer), ATTRIBUTES_USERS.get(&buffer)) {
            (0xEA02_0000, 1) => {
                drop(buffer);
                volume.device.bforget(block.into()).await;
                volume.reserves.retire_block(block);
            }
            (0xEA02_0000, users @ 2..) => {
                ATTRIBUTES_USERS.set(&mut buffer, users - 1);
                volume.put(buffer, Durable::AtCommit);
            }
            _ => return Err(damaged!("block {block} holds no extended attributes")),
        }
        Ok(())
    }
}

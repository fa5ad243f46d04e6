//! A read-write ext2.
//!
//! There is no journal, and the cache writes any dirty buffer at any time. Five rules let e2fsck
//! keep every fsynced file after a crash, whichever unflushed sectors reached the disk:
//!
//! 1. `fsync` also *commits*: it makes every earlier change to a name durable.
//! 2. A freed block or inode is *retired*, and reused only after the next commit. Otherwise e2fsck
//!    could take a new file's data for an old indirect block, and repair it.
//! 3. A block is durably zero before it becomes an indirect or a directory block, or fills a hole.
//! 4. No change to a directory spans two sectors.
//! 5. A rename commits between its two halves, and syncs a file before that replaces another.

mod allocate;
mod data;
mod directory;
mod features;
mod field;
mod group;
mod inode;
mod map;
mod names;
mod nodes;
mod record;
mod superblock;
mod time;
mod units;
mod volume;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::ops::Range;

use headcrash_cache::{Cache, Change};
use headcrash_rt::block::DeviceId;

use self::data::Transfer;
use self::directory::Directory;
use self::inode::Inode;
use self::superblock::Layout;
pub(crate) use self::superblock::has_signature;
use self::volume::{Durable, Volume};
use crate::error::damaged;
use crate::lru::Lru;
use crate::{Attributes, Cursor, Error, FileSystem, Metadata, New, Node, Result};

/// How to mount an ext2.
#[derive(Clone, Copy, Debug)]
pub struct Ext2Options {
    /// How many inodes the inode cache holds.
    pub inodes: usize,
    /// How many names, present or absent, the dentry cache holds.
    pub dentries: usize,
    /// Whether all reads and writes of files are direct.
    pub direct_io: bool,
    /// Gives the seconds since 1970. Without it, changes are dated when the superblock was last
    /// written by another system, so that equal runs make equal images.
    pub clock: Option<fn() -> u32>,
}

impl Default for Ext2Options {
    fn default() -> Self {
        Self {
            inodes: 512,
            dentries: 2048,
            direct_io: false,
            clock: None,
        }
    }
}

/// A mounted ext2.
///
/// If a change is cut short, by an I/O error, by damage or by dropping its future, all later
/// changes fail, and the file system stays marked as needing a check.
pub struct Ext2 {
    volume: Volume,
    inodes: Lru<u32, Inode>,
    /// The inode number under a directory's name, or `None` if the name is absent.
    dentries: Lru<(Node, Box<[u8]>), Option<u32>>,
    root: Node,
    state: State,
    transfer: Transfer,
    clock: Option<fn() -> u32>,
    last_written: u32,
}

enum State {
    /// Marked clean on the disk, and unchanged.
    Clean,
    /// Not marked clean when mounted.
    Unchecked,
    /// Marked in use on the disk, and consistent in the cache.
    InUse,
    /// A change has begun and not ended, or failed halfway.
    Broken(Error),
}

impl Ext2 {
    /// Mounts the ext2 on `device`. Nothing is written before the first change.
    pub async fn mount(cache: &Cache, device: DeviceId, options: Ext2Options) -> Result<Self> {
        let header = superblock::read(cache, device).await?;
        let layout = Layout::parse(&header)?;
        let mut fs = Self {
            volume: Volume::open(cache.superblock(device, layout.block_size)?, layout).await?,
            inodes: Lru::new(options.inodes),
            dentries: Lru::new(options.dentries),
            root: Node(0),
            state: match superblock::is_clean(&header) {
                true => State::Clean,
                false => State::Unchecked,
            },
            transfer: match options.direct_io {
                true => Transfer::Direct,
                false => Transfer::Cached,
            },
            clock: options.clock,
            last_written: superblock::WRITE_TIME.get(&header),
        };
        let root = fs.named_inode(inode::ROOT).await?;
        if !root.is_directory() {
            return Err(damaged!("the root is not a directory"));
        }
        fs.root = root.node();
        Ok(fs)
    }

    /// The size of a block, in bytes.
    pub fn block_size(&self) -> usize {
        self.volume.layout.block_size.bytes()
    }

    /// Like [`FileSystem::read`], but bypasses the page cache.
    pub async fn read_direct(&mut self, file: Node, at: u64, bytes: &mut [u8]) -> Result<usize> {
        self.read_file(file, at, bytes, Transfer::Direct).await
    }

    /// Like [`FileSystem::write`], but bypasses the page cache.
    pub async fn write_direct(&mut self, file: Node, at: u64, bytes: &[u8]) -> Result<usize> {
        self.write_file(file, at, bytes, Transfer::Direct).await
    }

    /// Makes a node durable: its content, its inode, and the names that lead to it.
    ///
    /// After an I/O error what was not written stays dirty, so the call can be repeated. But once
    /// the drive has failed a flush, every later call fails too.
    pub async fn fsync(&mut self, node: Node) -> Result<()> {
        let number = self.inode(node).await?.number;
        self.volume.pages_of(number).fsync().await?;
        self.commit().await
    }

    /// Like [`fsync`](Self::fsync), but skips an inode in which only times have changed.
    pub async fn fdatasync(&mut self, node: Node) -> Result<()> {
        let number = self.inode(node).await?.number;
        self.volume.pages_of(number).fdatasync().await?;
        self.commit().await
    }

    /// Makes every change durable.
    pub async fn sync(&mut self) -> Result<()> {
        match self.state {
            State::Clean | State::Unchecked => Ok(()),
            State::InUse => {
                self.commit().await?;
                self.begin_change().await?;
                let result = self.volume.release_reserves().await;
                self.end_change(result).await?;
                self.volume.sync().await
            }
            // Any subset of the dirty buffers is safe to write, so save what can be saved.
            State::Broken(ref error) => self.volume.sync().await.and(Err(error.clone())),
        }
    }

    /// A failed commit can be repeated, so only the recycling after it counts as a change.
    async fn commit(&mut self) -> Result<()> {
        if matches!(self.state, State::Clean | State::Unchecked) {
            return Ok(());
        }
        self.volume.commit().await?;
        self.begin_change().await?;
        let result = self.volume.recycle().await;
        self.end_change(result).await
    }

    async fn begin_change(&mut self) -> Result<()> {
        let is_first = match &self.state {
            State::Unchecked => return Err(Error::NeedsCheck),
            State::Broken(error) => return Err(error.clone()),
            State::Clean => true,
            State::InUse => false,
        };
        // This stays if the change's future is dropped before `end_change`.
        self.state = State::Broken(Error::NeedsCheck);
        if is_first && let Err(error) = self.volume.set_clean(false).await {
            self.state = State::Broken(error.clone());
            return Err(error);
        }
        Ok(())
    }

    async fn end_change<T>(&mut self, mut result: Result<T>) -> Result<T> {
        if result.is_ok() && self.volume.reserves.has_many_retired() {
            result = self.volume.recycle().await.and(result);
        }
        self.state = match &result {
            Err(error) if error.is_fault() => State::Broken(error.clone()),
            _ => State::InUse,
        };
        result
    }

    fn now(&self) -> u32 {
        self.clock.map_or(self.last_written, |clock| clock())
    }
}

impl FileSystem for Ext2 {
    fn root(&self) -> Node {
        self.root
    }

    async fn lookup(&mut self, directory: Node, name: &[u8]) -> Result<Option<Node>> {
        Ok(self.child(directory, name).await?.map(|child| child.node()))
    }

    async fn metadata(&mut self, node: Node) -> Result<Metadata> {
        Ok(self.inode(node).await?.metadata())
    }

    async fn list(&mut self, directory: Node, cursor: &mut Cursor) -> Result<Vec<Vec<u8>>> {
        let mut inode = self.inode(directory).await?.into_directory()?;
        let directory = Directory::new(&mut self.volume, &mut inode);
        directory.list(cursor).await
    }

    async fn read_link(&mut self, link: Node) -> Result<Vec<u8>> {
        self.link_target(link).await
    }

    async fn read(&mut self, file: Node, position: u64, bytes: &mut [u8]) -> Result<usize> {
        self.read_file(file, position, bytes, self.transfer).await
    }

    async fn next_data(&mut self, file: Node, position: u64) -> Result<Option<Range<u64>>> {
        self.find_data(file, position).await
    }

    async fn create(&mut self, directory: Node, name: &[u8], new: New<'_>) -> Result<Node> {
        self.begin_change().await?;
        let result = self.create_in(directory, name, new).await;
        self.end_change(result).await
    }

    async fn write(&mut self, file: Node, position: u64, bytes: &[u8]) -> Result<usize> {
        self.write_file(file, position, bytes, self.transfer).await
    }

    async fn truncate(&mut self, file: Node, size: u64) -> Result<()> {
        let mut inode = self.inode(file).await?.into_file()?;
        if size == inode.size {
            return Ok(());
        }
        inode.touch(self.now());
        self.begin_change().await?;
        let result = self.resize(&mut inode, size).await;
        self.end_change(result).await
    }

    async fn set_attributes(&mut self, node: Node, attributes: Attributes) -> Result<()> {
        let mut inode = self.inode(node).await?;
        self.check_time(inode.number, attributes.modified).await?;
        inode.attributes = attributes;
        inode.mark_changed(self.now());
        self.begin_change().await?;
        let durable = Durable::WithFile(inode.number, Change::Times);
        let result = self.store(&inode, durable).await;
        self.end_change(result).await
    }

    async fn remove(&mut self, directory: Node, name: &[u8]) -> Result<()> {
        self.begin_change().await?;
        let result = self.remove_from(directory, name).await;
        self.end_change(result).await
    }

    async fn rename(&mut self, from: (Node, &[u8]), to: (Node, &[u8])) -> Result<()> {
        self.begin_change().await?;
        let result = self.move_name(from, to).await;
        self.end_change(result).await
    }

    async fn close(&mut self, _node: Node) -> Result<()> {
        Ok(())
    }

    async fn unmount(mut self) -> Result<()> {
        self.sync().await?;
        if matches!(self.state, State::InUse) {
            self.volume.set_clean(true).await?;
        }
        // Others may have written to the device meanwhile, as to its boot block.
        Ok(self.volume.device.unmount().await?)
    }
}

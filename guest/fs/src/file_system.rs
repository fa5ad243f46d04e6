//! What ext2 and FAT have in common.

use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use crate::Result;

/// A file, directory or link of one mounted file system. Once it is removed, calls on it fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node(pub(crate) u64);

/// How far a directory has been listed. The default is its start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor(pub(crate) u64);

/// What a node is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A device, pipe or socket.
    Special(Special),
}

/// Describes a device, pipe or socket, so that another like it can be made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Special {
    pub(crate) format: u16,
    pub(crate) device: [u32; 2],
}

/// What to create.
#[derive(Clone, Copy, Debug)]
pub enum New<'a> {
    /// An empty file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link to this path.
    Symlink(&'a [u8]),
    /// A device, pipe or socket.
    Special(Special),
}

/// The part of a node's metadata that can be set. FAT keeps only the time and a read-only flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    /// The low twelve bits of the Unix mode.
    pub permissions: u16,
    /// The owner.
    pub user: u32,
    /// The owning group.
    pub group: u32,
    /// When the content last changed, in seconds since 1970.
    pub modified: i64,
    /// The nanoseconds after that second.
    pub modified_nanoseconds: u32,
}

/// What is known of a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metadata {
    /// What it is.
    pub kind: Kind,
    /// Its length in bytes.
    pub size: u64,
    /// Its permissions, owner and time.
    pub attributes: Attributes,
}

/// A mounted file system. Tasks that share one put it in a [`Mutex`](headcrash_rt::Mutex).
#[expect(
    async_fn_in_trait,
    reason = "the futures are `Send` wherever the file system's type is known"
)]
pub trait FileSystem: Sized {
    /// The root directory.
    fn root(&self) -> Node;

    /// Finds a name in a directory. `.` and `..` are always there.
    async fn lookup(&mut self, directory: Node, name: &[u8]) -> Result<Option<Node>>;

    /// Like [`lookup`](Self::lookup), for a name that is about to be written. It fails with
    /// [`Error::Alias`](crate::Error::Alias) if the name leads to a file that has another.
    async fn lookup_to_replace(&mut self, directory: Node, name: &[u8]) -> Result<Option<Node>> {
        self.lookup(directory, name).await
    }

    /// A listed name, for a message.
    fn name_as_text(name: &[u8]) -> String {
        String::from_utf8_lossy(name).into()
    }

    /// Describes a node.
    async fn metadata(&mut self, node: Node) -> Result<Metadata>;

    /// The next few names in a directory, without `.` and `..`. None at its end.
    async fn list(&mut self, directory: Node, cursor: &mut Cursor) -> Result<Vec<Vec<u8>>>;

    /// Where a symbolic link points.
    async fn read_link(&mut self, link: Node) -> Result<Vec<u8>>;

    /// Reads some bytes of a file, and returns how many: 0 at its end.
    async fn read(&mut self, file: Node, position: u64, bytes: &mut [u8]) -> Result<usize>;

    /// The first bytes at or after `position` that are not in a hole. More may follow at once.
    async fn next_data(&mut self, file: Node, position: u64) -> Result<Option<Range<u64>>>;

    /// Makes a node under a name that is not taken.
    async fn create(&mut self, directory: Node, name: &[u8], new: New<'_>) -> Result<Node>;

    /// Writes at least one of the bytes, if there are any, and returns how many.
    async fn write(&mut self, file: Node, position: u64, bytes: &[u8]) -> Result<usize>;

    /// Cuts a file short, or extends it with zeros.
    async fn truncate(&mut self, file: Node, size: u64) -> Result<()>;

    /// Sets a node's permissions, owner and time. The time is rounded down to what the format stores,
    /// and one outside the format's range is an error.
    async fn set_attributes(&mut self, node: Node, attributes: Attributes) -> Result<()>;

    /// Removes a name, which must not be that of a directory with entries.
    async fn remove(&mut self, directory: Node, name: &[u8]) -> Result<()>;

    /// Moves a name, given with its directory, and replaces what had the new one.
    async fn rename(&mut self, from: (Node, &[u8]), to: (Node, &[u8])) -> Result<()>;

    /// Gives up a node from [`lookup`](Self::lookup) or [`create`](Self::create). A node that is
    /// never closed may take memory until the unmount, but loses nothing.
    async fn close(&mut self, node: Node) -> Result<()>;

    /// Makes every change durable, and marks the file system clean.
    async fn unmount(self) -> Result<()>;

    /// Writes all the bytes.
    async fn write_all(&mut self, file: Node, position: u64, bytes: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            let position = position + done as u64;
            done += self.write(file, position, &bytes[done..]).await?;
        }
        Ok(())
    }
}

//! Finding, listing, making and moving names, where the FAT crate alone would mistake one for another.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use hadris_fs::{DirCursor, DirEntry, ErrorKind, Extent, Name, NodeId, RenameMode, SetAttr};

use super::Fat;
use super::short_name::{self, ShortName};
use crate::{Cursor, Error, Result};

/// Set in a cursor once the names that look like aliases have been listed.
const SECOND_PASS: u64 = 1 << 63;

impl Fat {
    /// Finds a name or an alias, in any case.
    pub(super) async fn find(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        let name = self.known_name(directory, name).await?;
        self.find_known(directory, &name).await
    }

    /// Finds a name as the FAT crate knows it.
    async fn find_known(&mut self, directory: NodeId, name: &[u8]) -> Result<Option<NodeId>> {
        match self.fs.lookup(directory, Name::new(name)).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(found?)),
        }
    }

    /// Lists first the names that look like aliases. Made in this order, no long name takes as its
    /// alias a name that is still to come.
    pub(super) async fn next_name(
        &mut self,
        directory: NodeId,
        cursor: &mut Cursor,
    ) -> Result<Option<Vec<u8>>> {
        loop {
            let (pass, slot) = (cursor.0 & SECOND_PASS, cursor.0 & !SECOND_PASS);
            match self
                .fs
                .readdir(directory, DirCursor::from_raw(slot))
                .await?
            {
                Some(entry) => {
                    cursor.0 = pass | entry.next_cursor().into_raw();
                    if entry
                        .name()
                        .to_str()
                        .is_ok_and(short_name::is_like_an_alias)
                        == (pass == 0)
                    {
                        return self.listed_name(&entry).await.map(Some);
                    }
                }
                None if pass == 0 => cursor.0 = SECOND_PASS,
                None => return Ok(None),
            }
        }
    }

    async fn listed_name(&mut self, entry: &DirEntry) -> Result<Vec<u8>> {
        let name = entry.name().as_bytes();
        if entry.name().to_str().is_ok_and(short_name::has_escapes) {
            let (position, mut stored) = (self.position_of(entry.node()).await?, [0; 32]);
            self.fs.read_raw(position, &mut stored).await?;
            let short = ShortName::of_entry(&stored);
            if short.escaped().as_bytes() == name {
                return Ok(short.listed());
            }
        }
        Ok(name.into())
    }

    /// What has this name, and how it is listed. It fails if the name only leads to a file that is
    /// listed as something else.
    pub(super) async fn owner(
        &mut self,
        directory: NodeId,
        name: &[u8],
    ) -> Result<Option<(NodeId, Vec<u8>)>> {
        let Some(node) = self.find(directory, name).await? else {
            return Ok(None);
        };
        let mut cursor = DirCursor::from_raw(0);
        let listed = loop {
            let entry = self.fs.readdir(directory, cursor).await?;
            let entry = entry.ok_or(Error::NotFound)?;
            if entry.node() == node {
                break self.listed_name(&entry).await?;
            }
            cursor = entry.next_cursor();
        };
        if !short_name::is_same(name, &listed) {
            self.fs.forget(node, 1);
            return Err(Error::Alias(short_name::text_of(&listed)));
        }
        Ok(Some((node, listed)))
    }

    pub(super) async fn create_in(
        &mut self,
        directory: NodeId,
        name: &[u8],
        is_directory: bool,
    ) -> Result<NodeId> {
        // The FAT crate finds for itself any name in the way of an ASCII one.
        if !name.is_ascii()
            && let Some(taken) = self.find(directory, name).await?
        {
            self.fs.forget(taken, 1);
            return Err(Error::Exists);
        }
        let Some(short) = ShortName::from_listed(name) else {
            return self.create_known(directory, name, is_directory).await;
        };
        let placeholder = self.placeholder(directory).await?;
        let created = self
            .create_known(directory, placeholder.as_bytes(), is_directory)
            .await?;
        self.overwrite_name(created, short).await?;
        // A node's number comes from its name, so it is looked up anew.
        self.fs.forget(created, 1);
        self.find(directory, name).await?.ok_or(Error::NotFound)
    }

    async fn create_known(
        &mut self,
        directory: NodeId,
        name: &[u8],
        is_directory: bool,
    ) -> Result<NodeId> {
        let (name, plain) = (Name::new(name), SetAttr::new());
        let created = match is_directory {
            true => self.fs.mkdir(directory, name, &plain).await,
            false => self.fs.create(directory, name, &plain).await,
        };
        created.map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Error::Invalid("FAT does not allow this name"),
            _ => error.into(),
        })
    }

    pub(super) async fn remove_from(&mut self, directory: NodeId, name: &[u8]) -> Result<()> {
        let name = self.known_name(directory, name).await?;
        Ok(match self.fs.unlink(directory, Name::new(&name)).await {
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                self.fs.rmdir(directory, Name::new(&name)).await
            }
            result => result,
        }?)
    }

    /// A short name that is replaced keeps its bytes.
    pub(super) async fn move_name(
        &mut self,
        from: (NodeId, &[u8]),
        to: (NodeId, &[u8]),
    ) -> Result<()> {
        let old = self.known_name(from.0, from.1).await?;
        let replaced = self.owner(to.0, to.1).await?;
        let replaced = replaced.inspect(|(node, _)| self.fs.forget(*node, 1));
        let kept = (replaced.as_ref()).and_then(|(_, listed)| ShortName::from_listed(listed));
        let Some(short) = ShortName::from_listed(to.1).or(kept) else {
            return self.move_known((from.0, &old), to).await;
        };
        let moved = self.fs.lookup(from.0, Name::new(&old)).await?;
        let target = replaced.map(|(node, _)| node);
        let result = self.move_to_short_name(moved, (from.0, &old), (to.0, short), target);
        let result = result.await;
        self.fs.forget(moved, 1);
        result
    }

    async fn move_to_short_name(
        &mut self,
        moved: NodeId,
        from: (NodeId, &[u8]),
        (directory, name): (NodeId, ShortName),
        target: Option<NodeId>,
    ) -> Result<()> {
        if target == Some(moved) {
            return Ok(());
        }
        // Otherwise the removal below could fail for no fault of the disk's, halfway through the move.
        if let Some(target) = target {
            for node in [moved, target] {
                if self.fs.stat(node).await?.file_type().is_dir() {
                    return Err(Error::Exists);
                }
            }
        }
        let placeholder = self.placeholder(directory).await?;
        self.move_known(from, (directory, placeholder.as_bytes()))
            .await?;
        if target.is_some() {
            self.remove_from(directory, &name.listed()).await?;
        }
        self.overwrite_name(moved, name).await
    }

    async fn move_known(&mut self, from: (NodeId, &[u8]), to: (NodeId, &[u8])) -> Result<()> {
        let (old, new) = (Name::new(from.1), Name::new(to.1));
        Ok(self
            .fs
            .rename(from.0, old, to.0, new, RenameMode::Replace)
            .await?)
    }

    /// The name under which the FAT crate finds what `name` leads to.
    async fn known_name(&mut self, directory: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        // A name that is not ASCII may be stored as text, or as bytes of a code page.
        let (first, second) = match ShortName::from_listed(name) {
            Some(short) => (short.escaped().into(), Some(short.text())),
            None => (
                Vec::from(name),
                str::from_utf8(name).ok().and_then(short_name::escape),
            ),
        };
        let Some(second) = second else {
            return Ok(first);
        };
        Ok(match self.find_known(directory, &first).await? {
            Some(node) => {
                self.fs.forget(node, 1);
                first
            }
            None => second.into(),
        })
    }

    /// A free name that is stored in one directory entry.
    async fn placeholder(&mut self, directory: NodeId) -> Result<String> {
        for number in 0..=u16::MAX {
            let name = format!("NEW{number}.TMP");
            match self.find_known(directory, name.as_bytes()).await? {
                Some(taken) => self.fs.forget(taken, 1),
                None => return Ok(name),
            }
        }
        Err(Error::NoSpace)
    }

    /// Turns a placeholder into `name`.
    async fn overwrite_name(&mut self, node: NodeId, name: ShortName) -> Result<()> {
        let position = self.position_of(node).await?;
        self.fs.clear_cache();
        self.device.edit(position, |entry| name.store(entry)).await
    }

    /// Where a node's short entry lies on the device.
    async fn position_of(&mut self, node: NodeId) -> Result<u64> {
        let mut entry = [Extent::new(0, 0)];
        self.fs.records(node, &mut entry).await?;
        Ok(entry[0].offset())
    }
}

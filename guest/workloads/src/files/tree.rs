//! Copies a node and all below it, with holes, links, permissions, owners and times.

use alloc::collections::BTreeSet;
use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt;

use headcrash_fs::{Attributes, Cursor, Error, FileSystem, Kind, Metadata, New, Node, Result};
use headcrash_text::counted;

use crate::value::Size;

const CHUNK: usize = 256 << 10;

/// A name in a directory.
pub(super) struct Place {
    pub(super) directory: Node,
    pub(super) name: Vec<u8>,
}

/// What has been copied.
#[derive(Default)]
pub(super) struct Tally {
    files: u64,
    directories: u64,
    links: u64,
    bytes: u64,
}

pub(super) struct Copier<'a, F> {
    fs: &'a mut F,
    /// The directories being copied, outermost first. A tree may be deeper than a stack.
    levels: Vec<Level>,
    /// Every directory read or written, since a damaged one may contain itself.
    directories: BTreeSet<Node>,
    chunk: Vec<u8>,
    pub(super) tally: Tally,
}

struct Level {
    source: Node,
    copy: Node,
    /// Whether the copy was there before, and may have names in the way.
    existed: bool,
    /// What has been put into a copy that existed. Two names of the source may be one name there.
    written: BTreeSet<Node>,
    attributes: Attributes,
    cursor: Cursor,
    listed: vec::IntoIter<Vec<u8>>,
    /// The name being copied.
    current: Option<Vec<u8>>,
}

impl<'a, F: FileSystem> Copier<'a, F> {
    pub(super) fn new(fs: &'a mut F) -> Self {
        Self {
            fs,
            levels: Vec::new(),
            directories: BTreeSet::new(),
            chunk: vec![0; CHUNK],
            tally: Tally::default(),
        }
    }

    /// After an error, the path from the source to what was being copied.
    pub(super) fn path_below_source(&self) -> String {
        let names = self
            .levels
            .iter()
            .filter_map(|level| level.current.as_ref());
        let names: Vec<_> = names.map(|name| F::name_as_text(name)).collect();
        names.join("/")
    }

    pub(super) async fn copy(&mut self, source: Node, place: Place) -> Result<()> {
        self.copy_node(source, place, true).await?;
        while let Some(level) = self.levels.last_mut() {
            level.current = None;
            if level.listed.len() == 0 {
                let names = self.fs.list(level.source, &mut level.cursor).await?;
                level.listed = names.into_iter();
            }
            level.current = level.listed.next();
            if let Some(name) = level.current.clone() {
                let (directory, existed) = (level.copy, level.existed);
                let child = self.fs.lookup(level.source, &name).await?;
                let place = Place { directory, name };
                let child = child.ok_or(Error::NotFound)?;
                self.copy_node(child, place, existed).await?;
            } else {
                let (source, copy) = (level.source, level.copy);
                if copy != self.fs.root() {
                    self.fs.set_attributes(copy, level.attributes).await?;
                }
                self.levels.pop();
                self.fs.close(source).await?;
                self.fs.close(copy).await?;
            }
        }
        Ok(())
    }

    /// Copies anything but a directory, whose copy it only begins.
    async fn copy_node(&mut self, source: Node, place: Place, may_exist: bool) -> Result<()> {
        let metadata = self.fs.metadata(source).await?;
        let occupant = match may_exist {
            true => {
                self.fs
                    .lookup_to_replace(place.directory, &place.name)
                    .await?
            }
            false => None,
        };
        if let Some(occupant) = occupant {
            let is_directory = self.fs.metadata(occupant).await?.kind == Kind::Directory;
            match (metadata.kind == Kind::Directory, is_directory) {
                _ if occupant == source => return Err(Error::Invalid("they are the same file")),
                _ if self.has_written(occupant) => {
                    return Err(Error::Invalid(
                        "another file of the source has the same name there",
                    ));
                }
                _ if self
                    .levels
                    .first()
                    .is_some_and(|top| top.source == occupant) =>
                {
                    return Err(Error::Invalid("the copy would overwrite its own source"));
                }
                (true, false) => return Err(Error::NotADirectory),
                (false, true) => return Err(Error::IsADirectory),
                _ => {}
            }
        }
        let target;
        let new = match metadata.kind {
            Kind::Directory => return self.enter(source, metadata, place, occupant).await,
            Kind::File => New::File,
            Kind::Special(special) => New::Special(special),
            Kind::Symlink => {
                target = self.fs.read_link(source).await?;
                New::Symlink(&target)
            }
        };

        // A file in the way is replaced only by a whole copy, and part of a copy is removed.
        let Place { directory, name } = place;
        let draft = match occupant {
            Some(occupant) => {
                self.fs.close(occupant).await?;
                self.unused_name(directory).await?
            }
            None => name.clone(),
        };
        let copy = self.fs.create(directory, &draft, new).await?;
        let mut result = self.fill(source, copy, metadata).await;
        result = result.and(self.fs.close(copy).await);
        if result.is_ok() && occupant.is_some() {
            result = self
                .fs
                .rename((directory, &draft), (directory, &name))
                .await;
        }
        if result.is_err() {
            return result.and(self.fs.remove(directory, &draft).await);
        }
        if may_exist {
            // A rename may have changed the node.
            let copy = self
                .fs
                .lookup(directory, &name)
                .await?
                .ok_or(Error::NotFound)?;
            self.note_written(copy);
            self.fs.close(copy).await?;
        }
        match metadata.kind {
            Kind::Symlink => self.tally.links += 1,
            _ => self.tally.files += 1,
        }
        self.fs.close(source).await
    }

    async fn enter(
        &mut self,
        source: Node,
        metadata: Metadata,
        Place { directory, name }: Place,
        existing: Option<Node>,
    ) -> Result<()> {
        if !self.directories.insert(source) {
            return Err(Error::Damaged("a directory has two names".into()));
        }
        let copy = match existing {
            Some(existing) => existing,
            None => self.fs.create(directory, &name, New::Directory).await?,
        };
        self.directories.insert(copy);
        self.note_written(copy);
        self.tally.directories += 1;
        self.levels.push(Level {
            source,
            copy,
            existed: existing.is_some(),
            written: BTreeSet::new(),
            attributes: metadata.attributes,
            cursor: Cursor::default(),
            listed: Vec::new().into_iter(),
            current: None,
        });
        Ok(())
    }

    fn has_written(&self, node: Node) -> bool {
        (self.levels.last()).is_some_and(|level| level.written.contains(&node))
    }

    fn note_written(&mut self, node: Node) {
        if let Some(level) = self.levels.last_mut().filter(|level| level.existed) {
            level.written.insert(node);
        }
    }

    async fn unused_name(&mut self, directory: Node) -> Result<Vec<u8>> {
        for number in 1_u32.. {
            let name = format!("copy{number}.tmp").into_bytes();
            match self.fs.lookup(directory, &name).await? {
                Some(taken) => self.fs.close(taken).await?,
                None => return Ok(name),
            }
        }
        Err(Error::Exists)
    }

    async fn fill(&mut self, source: Node, copy: Node, metadata: Metadata) -> Result<()> {
        if metadata.kind == Kind::File {
            let mut position = 0;
            while let Some(data) = self.fs.next_data(source, position).await? {
                position = data.start;
                while position < data.end {
                    let length = (data.end - position).min(CHUNK as u64) as usize;
                    position += self.copy_chunk(source, copy, position, length).await?;
                }
            }
            self.fs.truncate(copy, metadata.size).await?;
            self.tally.bytes = self.tally.bytes.saturating_add(metadata.size);
        }
        self.fs.set_attributes(copy, metadata.attributes).await
    }

    async fn copy_chunk(
        &mut self,
        source: Node,
        copy: Node,
        at: u64,
        length: usize,
    ) -> Result<u64> {
        let count = self.fs.read(source, at, &mut self.chunk[..length]).await?;
        if count == 0 {
            return Err(Error::Damaged("a file is shorter than its size".into()));
        }
        self.fs.write_all(copy, at, &self.chunk[..count]).await?;
        Ok(count as u64)
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} in {}", Size(self.bytes), counted(self.files, "file"))?;
        match self.directories {
            0 => {}
            1 => write!(f, ", 1 directory")?,
            many => write!(f, ", {many} directories")?,
        }
        match self.links {
            0 => Ok(()),
            links => write!(f, ", {}", counted(links, "symbolic link")),
        }
    }
}

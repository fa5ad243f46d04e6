//! The operations on names.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use headcrash_fs::{Error, FileSystem, New, Node, Result, path};

use super::{File, Promise, Run, expect};

const MAX_DIRECTORIES: usize = 8;

impl Run<'_> {
    pub(super) async fn create_file(&mut self) -> Result<()> {
        let path = self.new_path();
        let node = self.create(&path, New::File).await?;
        self.files.push(File {
            node,
            path,
            bytes: Vec::new(),
            promise: Promise::Nothing,
        });
        self.append(self.files.len() - 1).await
    }

    pub(super) async fn unlink(&mut self, file: usize) -> Result<()> {
        self.weaken(file, Promise::Nothing);
        let path = self.files.swap_remove(file).path;
        self.remove(&path).await?;
        match path::resolve(self.fs, path.as_bytes()).await {
            Err(Error::NotFound) => Ok(()),
            found => found.and(expect(false, &path, "is still there")),
        }
    }

    /// Gives a file a new name, or now and then that of another.
    pub(super) async fn rename(&mut self, file: usize) -> Result<()> {
        let from = self.files[file].path.clone();
        let other = self.rng.usize(..self.files.len());
        let to = if other != file && self.rng.u8(..3) == 0 {
            self.weaken(other, Promise::Nothing);
            self.files.swap_remove(other).path
        } else {
            self.new_path()
        };
        self.move_path(&from, &to).await
    }

    pub(super) async fn mkdir(&mut self) -> Result<()> {
        if self.directories.len() == MAX_DIRECTORIES {
            return self.rmdir().await;
        }
        let path = self.new_path();
        self.create(&path, New::Directory).await?;
        self.directories.push(path);
        Ok(())
    }

    pub(super) async fn move_directory(&mut self) -> Result<()> {
        let from = self.any_directory().clone();
        let to = self.new_path();
        // This also keeps the top directory in its place.
        match below(&to, &from) {
            Some(_) => Ok(()),
            None => self.move_path(&from, &to).await,
        }
    }

    /// Tries a directory, which must go if it is empty and stay if not.
    pub(super) async fn rmdir(&mut self) -> Result<()> {
        let path = self.any_directory().clone();
        if path == self.directories[0] {
            return Ok(());
        }
        let files = self.files.iter().map(|file| &file.path);
        let mut all = files.chain(&self.directories);
        let is_empty = !all.any(|other| *other != path && below(other, &path).is_some());
        match self.remove(&path).await {
            Err(Error::NotEmpty) => expect(!is_empty, &path, "should be empty"),
            removed => {
                removed?;
                self.directories.retain(|other| *other != path);
                expect(is_empty, &path, "was removed with entries")
            }
        }
    }

    /// Replaces the link with one to `file`, whose text is in the inode or in a block.
    pub(super) async fn symlink(&mut self, file: usize) -> Result<()> {
        if let Some(old) = self.link.take() {
            self.remove(&old).await?;
        }
        let path = format!("{}/link", self.directories[0]);
        let padding = "/.".repeat(self.rng.usize(..2) * 30);
        let target = format!("{padding}{}", self.files[file].path);
        self.create(&path, New::Symlink(target.as_bytes())).await?;
        self.link = Some(path.clone());
        let found = path::resolve(self.fs, path.as_bytes()).await?;
        expect(found == self.files[file].node, &path, "leads elsewhere")
    }

    /// Renames a file or a directory, and says where each promised file may be meanwhile.
    async fn move_path(&mut self, from: &str, to: &str) -> Result<()> {
        let new_path = |old: &str| below(old, from).map(|rest| format!("{to}{rest}"));
        let promised = self
            .files
            .iter()
            .filter(|it| it.promise != Promise::Nothing);
        let moves: Vec<_> = promised
            .filter_map(|file| Some((file.path.clone(), new_path(&file.path)?)))
            .collect();
        for (old, new) in &moves {
            writeln!(self.guest.machine, "moving {old} {new}");
        }
        let (from, to) = (self.split(from).await?, self.split(to).await?);
        match self.fs.rename(from, to).await {
            Err(Error::NoSpace) => {
                for (old, _) in &moves {
                    writeln!(self.guest.machine, "moved {old} {old}");
                }
                return Err(Error::NoSpace);
            }
            renamed => renamed?,
        }
        for (old, new) in &moves {
            writeln!(self.guest.machine, "moved {old} {new}");
        }
        let files = self.files.iter_mut().map(|file| &mut file.path);
        for path in files.chain(&mut self.directories) {
            if let Some(new) = new_path(path) {
                *path = new;
            }
        }
        Ok(())
    }

    /// An unused name in any directory. Lengths vary, so that records split and join.
    pub(super) fn new_path(&mut self) -> String {
        self.names_used += 1;
        let (number, tail) = (self.names_used, "x".repeat(self.rng.usize(..12)));
        format!("{}/{number}{tail}", self.any_directory())
    }

    fn any_directory(&mut self) -> &String {
        &self.directories[self.rng.usize(..self.directories.len())]
    }

    pub(super) async fn create(&mut self, path: &str, new: New<'_>) -> Result<Node> {
        let (directory, name) = self.split(path).await?;
        self.fs.create(directory, name, new).await
    }

    pub(super) async fn remove(&mut self, path: &str) -> Result<()> {
        let (directory, name) = self.split(path).await?;
        self.fs.remove(directory, name).await
    }

    async fn split<'p>(&mut self, path: &'p str) -> Result<(Node, &'p [u8])> {
        let (directory, name) = path.rsplit_once('/').unwrap_or_default();
        let directory = path::resolve(self.fs, directory.as_bytes()).await?;
        Ok((directory, name.as_bytes()))
    }
}

/// What follows `top` in `path`, if `path` is `top` or lies below it.
fn below<'a>(path: &'a str, top: &str) -> Option<&'a str> {
    let rest = path.strip_prefix(top)?;
    (rest.is_empty() || rest.starts_with('/')).then_some(rest)
}

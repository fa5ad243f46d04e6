//! Looking up, making, removing and moving names, and the dentry cache.

use super::Ext2;
use super::directory::{Directory, check_name};
use super::inode::Inode;
use super::record::Target;
use super::volume::Durable;
use crate::error::damaged;
use crate::{Cursor, Error, Kind, New, Node, Result, path};

const MAX_LINKS: u16 = 32_000;

/// What to do to a name.
#[derive(Clone, Copy)]
enum Edit {
    Add(Target),
    Redirect(Target),
    Remove,
}

impl Ext2 {
    pub(super) async fn child(&mut self, directory: Node, name: &[u8]) -> Result<Option<Inode>> {
        let mut parent = self.inode(directory).await?.into_directory()?;
        let key = (directory, name.into());
        let number = match self.dentries.get(&key) {
            Some(number) => number,
            None => {
                let search = Directory::new(&mut self.volume, &mut parent).lookup(name);
                let number = search.await?;
                self.inodes.insert(parent.number, parent);
                self.dentries.insert(key, number);
                number
            }
        };
        match number {
            Some(number) => self.named_inode(number).await.map(Some),
            None => Ok(None),
        }
    }

    pub(super) async fn create_in(
        &mut self,
        directory: Node,
        name: &[u8],
        new: New<'_>,
    ) -> Result<Node> {
        check_name(name)?;
        if self.child(directory, name).await?.is_some() {
            return Err(Error::Exists);
        }
        let parent = self.inode(directory).await?;
        let kind = match new {
            New::File => Kind::File,
            New::Directory => check_links(&parent).map(|()| Kind::Directory)?,
            New::Symlink(target) => self.check_link_target(target).map(|()| Kind::Symlink)?,
            New::Special(special) => Kind::Special(special),
        };
        let mut inode = self.new_inode(kind).await?;
        let mut result = self.initialise(&mut inode, &parent, new).await;
        if result.is_ok() {
            let links = inode.is_directory().into();
            let edit = Edit::Add(self.target(&inode));
            result = self.edit(directory, name, edit, links).await;
        }
        if result.as_ref().is_err_and(|error| !error.is_fault()) {
            self.destroy(inode).await?;
        }
        result.map(|()| inode.node())
    }

    async fn initialise(&mut self, inode: &mut Inode, parent: &Inode, new: New<'_>) -> Result<()> {
        match new {
            New::Directory => {
                for (name, target) in [(".", self.target(inode)), ("..", self.target(parent))] {
                    let directory = Directory::new(&mut self.volume, inode);
                    directory.add(name.as_bytes(), target).await?;
                }
            }
            New::Symlink(target) => self.write_link(inode, target).await?,
            New::File | New::Special(_) => {}
        }
        self.store(inode, Durable::AtCommit).await
    }

    fn check_link_target(&self, target: &[u8]) -> Result<()> {
        let lengths = 1..self.volume.layout.block_size.bytes();
        match lengths.contains(&target.len()) && !target.contains(&0) {
            true => Ok(()),
            false => Err(Error::Invalid(
                "a link's target is empty, fills a block or contains a null byte",
            )),
        }
    }

    pub(super) async fn remove_from(&mut self, directory: Node, name: &[u8]) -> Result<()> {
        let inode = self.removable(directory, name).await?;
        let inode = inode.ok_or(Error::NotFound)?;
        let links = -i16::from(inode.is_directory());
        self.edit(directory, name, Edit::Remove, links).await?;
        self.drop_link(inode).await
    }

    /// The new name is durable before the old one goes, so a crash leaves one or both.
    pub(super) async fn move_name(&mut self, from: (Node, &[u8]), to: (Node, &[u8])) -> Result<()> {
        check_name(from.1)?;
        check_name(to.1)?;
        let moved = self.child(from.0, from.1).await?.ok_or(Error::NotFound)?;
        let occupant = self.child(to.0, to.1).await?;
        if occupant.is_some_and(|occupant| occupant.number == moved.number) {
            return Ok(());
        }
        match (moved.is_directory(), occupant.map(|it| it.is_directory())) {
            (true, Some(false)) => return Err(Error::NotADirectory),
            (false, Some(true)) => return Err(Error::IsADirectory),
            _ => {}
        }
        let changes_parent = moved.is_directory() && from.0 != to.0;
        if changes_parent {
            check_links(&self.inode(to.0).await?)?;
            if path::is_within(self, to.0, moved.node()).await? {
                return Err(Error::Invalid("a directory cannot be moved into itself"));
            }
        }
        let replaced = self.removable(to.0, to.1).await?;

        if replaced.is_some() {
            // Programs save a file by replacing it: never swap durable bytes for volatile ones.
            self.volume.pages_of(moved.number).fsync().await?;
        }
        self.volume.commit().await?;
        let target = self.target(&moved);
        let (edit, gained) = match replaced {
            Some(_) => (Edit::Redirect(target), 0),
            None => (Edit::Add(target), moved.is_directory().into()),
        };
        self.edit(to.0, to.1, edit, gained).await?;
        self.volume.commit().await?;

        let lost = -i16::from(moved.is_directory());
        self.edit(from.0, from.1, Edit::Remove, lost).await?;
        if changes_parent {
            let parent = self.inode(to.0).await?;
            let edit = Edit::Redirect(self.target(&parent));
            self.edit(moved.node(), b"..", edit, 0).await?;
        }
        if let Some(replaced) = replaced {
            self.drop_link(replaced).await?;
        }
        // Of a directory's two names e2fsck keeps either, so the old one must not linger.
        match moved.is_directory() {
            true => self.volume.commit().await,
            false => Ok(()),
        }
    }

    /// What has this name, if anything. It must not be a directory with entries.
    async fn removable(&mut self, directory: Node, name: &[u8]) -> Result<Option<Inode>> {
        check_name(name)?;
        let mut found = self.child(directory, name).await?;
        if let Some(inode) = found.as_mut().filter(|inode| inode.is_directory()) {
            if inode.node() == self.root {
                return Err(damaged!("the root directory has a second name"));
            }
            let listing = Directory::new(&mut self.volume, inode);
            if !listing.list(&mut Cursor::default()).await?.is_empty() {
                return Err(Error::NotEmpty);
            }
        }
        Ok(found)
    }

    /// Changes one name in a directory, and the directory's count of links by `links`.
    async fn edit(&mut self, node: Node, name: &[u8], edit: Edit, links: i16) -> Result<()> {
        let mut inode = self.inode(node).await?;
        let directory = Directory::new(&mut self.volume, &mut inode);
        let (result, number) = match edit {
            Edit::Add(target) => (directory.add(name, target).await, Some(target.inode)),
            Edit::Redirect(target) => (directory.redirect(name, target).await, Some(target.inode)),
            Edit::Remove => (directory.remove(name).await, None),
        };
        if result.is_ok() {
            self.dentries.insert((node, name.into()), number);
            inode.add_links(links)?;
            inode.touch(self.now());
        }
        // Even a failed addition may have given the directory an indirect block.
        self.store(&inode, Durable::AtCommit).await.and(result)
    }

    fn target(&self, inode: &Inode) -> Target {
        Target {
            inode: inode.number,
            record_type: inode.record_type(&self.volume.layout),
        }
    }
}

fn check_links(parent: &Inode) -> Result<()> {
    match parent.links < MAX_LINKS {
        true => Ok(()),
        false => Err(Error::TooManyLinks),
    }
}

//! From paths to nodes. A path starts at the root, with or without a leading `/`.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use crate::error::damaged;
use crate::{Error, FileSystem, Kind, Node, Result};

const MAX_LINKS: usize = 40;

/// Finds the node at `path`, through any symbolic links.
pub async fn resolve(fs: &mut impl FileSystem, path: &[u8]) -> Result<Node> {
    let (directory, name) = locate(fs, path).await?;
    fs.lookup(directory, &name).await?.ok_or(Error::NotFound)
}

/// Follows `path` through any symbolic links to a directory, and a name that need not be in it.
pub async fn locate(fs: &mut impl FileSystem, path: &[u8]) -> Result<(Node, Vec<u8>)> {
    let mut directory = fs.root();
    let mut remaining: Vec<_> = names_from_last(path).collect();
    let mut links = 0;
    while let Some(name) = remaining.pop() {
        match fs.lookup(directory, &name).await? {
            Some(link) if fs.metadata(link).await?.kind == Kind::Symlink => {
                links += 1;
                if links > MAX_LINKS {
                    return Err(Error::LinkLoop);
                }
                let target = fs.read_link(link).await?;
                if target.starts_with(b"/") {
                    directory = fs.root();
                }
                remaining.extend(names_from_last(&target));
            }
            _ if remaining.is_empty() => return Ok((directory, name)),
            found => directory = found.ok_or(Error::NotFound)?,
        }
    }
    Ok((directory, b".".into()))
}

/// Whether `directory` is `ancestor`, or lies somewhere below it.
pub async fn is_within(fs: &mut impl FileSystem, directory: Node, ancestor: Node) -> Result<bool> {
    let mut seen = BTreeSet::new();
    let mut current = Some(directory);
    while let Some(directory) = current.filter(|&directory| seen.insert(directory)) {
        if directory == ancestor || directory == fs.root() {
            return Ok(directory == ancestor);
        }
        current = fs.lookup(directory, b"..").await?;
    }
    Err(damaged!("a directory's parents do not lead to the root"))
}

fn names_from_last(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let names = path.rsplit(|&byte| byte == b'/');
    names.filter(|name| !name.is_empty()).map(Vec::from)
}

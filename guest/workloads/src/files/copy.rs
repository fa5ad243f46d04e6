//! `copy SRC DST`: copies a file or a tree within one file system, as `cp -RHp` does, and syncs.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;

use headcrash_fs::{Error, Ext2, Ext2Options, Fat, FileSystem, Format, Kind, Node, Route, path};
use headcrash_rt::block::DeviceId;

use super::tree::{Copier, Place};
use super::{file_systems, on, unmount_after};
use crate::{CommandLine, Failure, Guest, Workload};

pub(crate) struct Copy {
    source: String,
    destination: String,
    partition: Option<u16>,
    direct: bool,
    fat_cache: bool,
}

impl Workload for Copy {
    fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        let mut path = |name| match line.argument(name)? {
            path if path.is_empty() => Err(failure!("the argument {name} is empty")),
            path => Ok(path),
        };
        Ok(Self {
            source: path("SRC")?,
            destination: path("DST")?,
            partition: line.setting("partition")?,
            direct: line.setting("direct")?.unwrap_or(false),
            fat_cache: line.setting("fat-cache")?.unwrap_or(false),
        })
    }

    /// Uses the first file system that has the source.
    async fn run(self, guest: &Arc<Guest>) -> Result<String, Failure> {
        let mut refusal = None;
        for (device, format) in file_systems(guest, self.partition).await? {
            let attempt = match format {
                Format::Ext2 => {
                    let options = Ext2Options {
                        direct_io: self.direct,
                        ..Ext2Options::default()
                    };
                    let mounted = Ext2::mount(&guest.cache, device, options).await;
                    self.attempt(mounted, device).await
                }
                Format::Fat => {
                    let route = match self.fat_cache {
                        true => Route::Cached(guest.cache.clone()),
                        false => Route::Uncached(guest.io.clone()),
                    };
                    self.attempt(Fat::mount(route, device).await, device).await
                }
            };
            match attempt {
                Ok(copied) => return copied,
                Err(Error::NotFound) => {}
                Err(error @ Error::Unsupported(_)) => refusal = Some(on(device)(error)),
                Err(error) => return Err(on(format_args!("{device}: {}", self.source))(error)),
            }
        }
        Err(refusal.unwrap_or_else(|| on(&self.source)(Error::NotFound)))
    }
}

impl Copy {
    /// Fails if the source cannot be reached here, and otherwise gives the copy's own result.
    async fn attempt(
        &self,
        mounted: Result<impl FileSystem, Error>,
        device: DeviceId,
    ) -> Result<Result<String, Failure>, Error> {
        let mut fs = mounted?;
        let source = path::resolve(&mut fs, self.source.as_bytes()).await?;
        let copied = self.copy(&mut fs, source).await;
        Ok(unmount_after(fs, device, copied).await)
    }

    async fn copy(&self, fs: &mut impl FileSystem, source: Node) -> Result<String, Failure> {
        let cannot = |error| {
            let (source, destination) = (&self.source, &self.destination);
            failure!("cannot copy {source} to {destination}: {error}")
        };
        let (place, shown) = self.place(fs, source).await.map_err(cannot)?;
        let mut copier = Copier::new(fs);
        match copier.copy(source, place).await {
            Ok(()) => Ok(format!(
                "copied {} to {shown}: {}",
                self.source, copier.tally
            )),
            Err(error) => {
                let (source, below) = (&self.source, copier.path_below_source());
                Err(match below.is_empty() {
                    true => cannot(error),
                    false => failure!(
                        "cannot copy {} to {}: {error}",
                        join(source, &below),
                        join(&shown, &below)
                    ),
                })
            }
        }
    }

    /// Where the copy goes, and its path. That is inside the destination, if it is a directory.
    async fn place(
        &self,
        fs: &mut impl FileSystem,
        source: Node,
    ) -> Result<(Place, String), Error> {
        let is_tree = fs.metadata(source).await?.kind == Kind::Directory;
        let (mut directory, mut name) = path::locate(fs, self.destination.as_bytes()).await?;
        let mut shown = self.destination.clone();
        let mut container = directory;
        match fs.lookup(directory, &name).await? {
            Some(found) if fs.metadata(found).await?.kind == Kind::Directory => {
                container = found;
                // A source without a name of its own, such as `/tree/.`, gives its entries.
                let last = self.source.trim_end_matches('/').rsplit('/').next();
                if let Some(last) = last.filter(|last| !matches!(*last, "" | "." | "..")) {
                    (directory, name, shown) = (found, last.into(), join(&shown, last));
                }
            }
            _ if !is_tree && self.destination.ends_with('/') => return Err(Error::NotADirectory),
            _ => {}
        }
        if is_tree && path::is_within(fs, container, source).await? {
            return Err(Error::Invalid("a directory cannot be copied into itself"));
        }
        Ok((Place { directory, name }, shown))
    }
}

fn join(directory: &str, name: &str) -> String {
    format!("{}/{name}", directory.trim_end_matches('/'))
}

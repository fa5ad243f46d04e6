//! FAT, by the `hadris-fat` crate.

mod device;

use alloc::vec::Vec;
use alloc::{format, vec};
use core::ops::Range;

use hadris_fat::CacheOptions;
use hadris_fat::async_::FatFs;
use hadris_fs::{DateTime, DirCursor, ErrorKind, MountOptions, Name, NodeId, RenameMode, SetAttr};
use headcrash_rt::block::DeviceId;

use self::device::Device;
pub use self::device::Route;
use crate::error::damaged;
use crate::{Attributes, Cursor, Error, FileSystem, Kind, Metadata, New, Node, Result};

/// The sectors of directories and tables that the FAT crate keeps on the uncached path. Without
/// them it would read a whole directory from the disk for each name that it adds.
const REMEMBERED_SECTORS: usize = 1024;
const OWNER_WRITES: u16 = 0o200;

/// Whether these first bytes of a device are a FAT boot sector.
pub(crate) fn has_signature(start: &[u8]) -> bool {
    let jumps = matches!(start[0], 0xE9 | 0xEB);
    let sector_size = u16::from_le_bytes([start[11], start[12]]);
    let (cluster_sectors, tables) = (start[13], start[16]);
    jumps
        && matches!(sector_size, 512 | 1024 | 2048 | 4096)
        && cluster_sectors.is_power_of_two()
        && matches!(tables, 1 | 2)
}

/// A mounted FAT32, FAT16 or FAT12, with long names.
pub struct Fat(FatFs<Device>);

impl Fat {
    /// Mounts the FAT on `device`. Nothing is written before the first change.
    pub async fn mount(route: Route, device: DeviceId) -> Result<Self> {
        let sectors = match route {
            Route::Uncached(_) => REMEMBERED_SECTORS,
            Route::Cached(_) => 0,
        };
        let memory = CacheOptions::new().with_blocks(sectors);
        let mounted = FatFs::mount(Device::new(route, device)?, MountOptions::new()).await;
        let fs = mounted.map_err(|failure| failure.into_error())?;
        Ok(Self(fs.with_cache(memory.with_directory_hint(true))))
    }
}

impl FileSystem for Fat {
    fn root(&self) -> Node {
        node(self.0.root())
    }

    async fn lookup(&mut self, directory: Node, name: &[u8]) -> Result<Option<Node>> {
        let found = match name {
            b"." if self.metadata(directory).await?.kind == Kind::Directory => Ok(id(directory)?),
            b"." => return Err(Error::NotADirectory),
            b".." => self.0.parent(id(directory)?).await,
            _ => self.0.lookup(id(directory)?, Name::new(name)).await,
        };
        match found {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            found => Ok(Some(node(found?))),
        }
    }

    async fn metadata(&mut self, node: Node) -> Result<Metadata> {
        let found = self.0.stat(id(node)?).await?;
        Ok(Metadata {
            kind: match found.file_type().is_dir() {
                true => Kind::Directory,
                false => Kind::File,
            },
            size: found.len(),
            attributes: Attributes {
                permissions: found.permissions().bits() as u16,
                user: 0,
                group: 0,
                modified: found.modified().map_or(0, |time| time.unix_seconds()),
            },
        })
    }

    async fn list(&mut self, directory: Node, cursor: &mut Cursor) -> Result<Vec<Vec<u8>>> {
        let from = DirCursor::from_raw(cursor.0);
        let Some(entry) = self.0.readdir(id(directory)?, from).await? else {
            return Ok(Vec::new());
        };
        cursor.0 = entry.next_cursor().into_raw();
        Ok(vec![entry.name().as_bytes().into()])
    }

    async fn read_link(&mut self, _link: Node) -> Result<Vec<u8>> {
        Err(Error::Invalid("not a symbolic link"))
    }

    async fn read(&mut self, file: Node, position: u64, bytes: &mut [u8]) -> Result<usize> {
        Ok(self.0.read(id(file)?, position, bytes).await?)
    }

    async fn next_data(&mut self, file: Node, position: u64) -> Result<Option<Range<u64>>> {
        let size = self.metadata(file).await?.size;
        Ok((position < size).then_some(position..size))
    }

    async fn create(&mut self, directory: Node, name: &[u8], new: New<'_>) -> Result<Node> {
        let (directory, name, plain) = (id(directory)?, Name::new(name), SetAttr::new());
        let created = match new {
            New::File => self.0.create(directory, name, &plain).await,
            New::Directory => self.0.mkdir(directory, name, &plain).await,
            _ => return Err(Error::Unsupported("on FAT: links and devices".into())),
        };
        created.map(node).map_err(|error| match error.kind() {
            ErrorKind::InvalidInput => Error::Invalid("FAT does not allow this name"),
            _ => error.into(),
        })
    }

    async fn write(&mut self, file: Node, position: u64, bytes: &[u8]) -> Result<usize> {
        Ok(self.0.write(id(file)?, position, bytes).await?)
    }

    async fn truncate(&mut self, file: Node, size: u64) -> Result<()> {
        Ok(self.0.truncate(id(file)?, size).await?)
    }

    async fn set_attributes(&mut self, node: Node, attributes: Attributes) -> Result<()> {
        let mut flags = self.0.stat(id(node)?).await?.attributes();
        flags = match attributes.permissions & OWNER_WRITES {
            0 => flags.union(hadris_fs::Attributes::READ_ONLY),
            _ => flags.without(hadris_fs::Attributes::READ_ONLY),
        };
        let mut changes = SetAttr::new().with_attributes(flags);
        if let Some(time) = storable_time(attributes.modified) {
            changes = changes.with_modified(time);
        }
        Ok(self.0.setattr(id(node)?, &changes).await?)
    }

    async fn remove(&mut self, directory: Node, name: &[u8]) -> Result<()> {
        let (directory, name) = (id(directory)?, Name::new(name));
        Ok(match self.0.unlink(directory, name).await {
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                self.0.rmdir(directory, name).await
            }
            result => result,
        }?)
    }

    async fn rename(&mut self, from: (Node, &[u8]), to: (Node, &[u8])) -> Result<()> {
        let (old, new) = (Name::new(from.1), Name::new(to.1));
        let (from, to) = (id(from.0)?, id(to.0)?);
        let mode = RenameMode::Replace;
        Ok(self.0.rename(from, old, to, new, mode).await?)
    }

    async fn close(&mut self, node: Node) -> Result<()> {
        self.0.close(id(node)?).await?;
        self.0.forget(id(node)?, 1);
        Ok(())
    }

    async fn unmount(mut self) -> Result<()> {
        Ok(self.0.sync().await?)
    }
}

fn node(id: NodeId) -> Node {
    Node(id.get())
}

fn id(node: Node) -> Result<NodeId> {
    NodeId::new(node.0).ok_or(Error::NotFound)
}

/// FAT's dates run from 1980 to 2107.
fn storable_time(seconds: i64) -> Option<DateTime> {
    let time = DateTime::from_unix_seconds(seconds).ok()?;
    let year = time.to_civil_utc().0.year();
    (1980..=2107).contains(&year).then_some(time)
}

impl From<hadris_fs::Error<Error>> for Error {
    fn from(error: hadris_fs::Error<Error>) -> Self {
        if let Some(error) = error.device_error() {
            return error.clone();
        }
        match error.kind() {
            ErrorKind::NotFound => Self::NotFound,
            ErrorKind::AlreadyExists => Self::Exists,
            ErrorKind::NotADirectory => Self::NotADirectory,
            ErrorKind::IsADirectory => Self::IsADirectory,
            ErrorKind::DirectoryNotEmpty => Self::NotEmpty,
            ErrorKind::NoSpace => Self::NoSpace,
            ErrorKind::FileTooLarge => Self::FileTooLarge,
            ErrorKind::NotRecognized | ErrorKind::Corrupt => damaged!("{error}"),
            ErrorKind::Unsupported => Self::Unsupported(format!("on FAT: {error}")),
            _ => Self::Invalid(error.message()),
        }
    }
}

//! FAT, by the `hadris-fat` crate.

mod device;
mod names;
mod short_name;

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;

use hadris_fat::async_::FatFs;
use hadris_fat::{CacheOptions, FatKind};
use hadris_fs::{Ascii, DateTime, ErrorKind, MountOptions, NodeId, SetAttr};
use headcrash_rt::block::DeviceId;

use self::device::Device;
pub use self::device::Route;
use crate::error::damaged;
use crate::{Attributes, Cursor, Error, FileSystem, Kind, Metadata, New, Node, Result};

/// The sectors of directories and tables that the FAT crate keeps on the uncached path. Without
/// them it would read a whole directory from the disk for each name that it adds.
const REMEMBERED_SECTORS: usize = 1024;
const OWNER_WRITES: u16 = 0o200;
/// The times that FAT can store, in seconds since 1970: the years 1980 to 2107.
const TIMES: Range<i64> = 315_532_800..4_354_819_200;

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
///
/// Names are UTF-8. A short name that is not ASCII, and has no long name, is listed as bytes that
/// only this file system understands, since its code page is unknown. It is also found by its text
/// in code page 850, which [`FileSystem::name_as_text`] gives.
pub struct Fat {
    fs: FatFs<Device>,
    /// For the short names that the FAT crate cannot write.
    device: Device,
}

impl Fat {
    /// Mounts the FAT on `device`. Nothing is written before the first change.
    ///
    /// If it is marked dirty, every change fails with [`Error::NeedsCheck`].
    pub async fn mount(route: Route, device: DeviceId) -> Result<Self> {
        let sectors = match route {
            Route::Uncached(_) => REMEMBERED_SECTORS,
            Route::Cached(_) => 0,
        };
        let memory = CacheOptions::new().with_blocks(sectors);
        let device = Device::new(route, device)?;
        let mount = async |options: MountOptions| {
            let options = options.with_code_page(&Ascii);
            let mounted = FatFs::mount(device.clone(), options).await;
            mounted.map_err(|failure| failure.into_error())
        };
        let mut fs = mount(MountOptions::new()).await?;
        if is_dirty(&mut fs).await? {
            fs = mount(MountOptions::new().read_only()).await?;
        }
        let fs = fs.with_cache(memory.with_directory_hint(true));
        Ok(Self { fs, device })
    }
}

/// Linux and Windows NT mark a volume in its boot sector while it is in use. DOS, Windows and the FAT
/// crate clear a bit of entry 1 in each table, which FAT12 lacks.
async fn is_dirty(fs: &mut FatFs<Device>) -> Result<bool> {
    let (geometry, kind) = (*fs.info(), fs.info().kind());
    let mut state = [0];
    match kind {
        FatKind::Fat32 => fs.read_raw(0x41, &mut state).await?,
        // A boot sector that is too old for a serial number has code there.
        _ if geometry.volume_serial().is_none() => {}
        _ => fs.read_raw(0x25, &mut state).await?,
    }
    let mut is_dirty = state[0] & 1 != 0 || fs.was_dirty();
    for table in (0..geometry.fat_count()).filter(|_| geometry.mirrored()) {
        let (position, mut entry) = (geometry.fat_copy(table) + kind.entry_offset(1), [0; 4]);
        fs.read_raw(position, &mut entry).await?;
        is_dirty |= !kind.decode(1, &entry) & kind.clean_bit() != 0;
    }
    Ok(is_dirty)
}

impl FileSystem for Fat {
    fn root(&self) -> Node {
        node(self.fs.root())
    }

    async fn lookup(&mut self, directory: Node, name: &[u8]) -> Result<Option<Node>> {
        Ok(match name {
            b"." if self.metadata(directory).await?.kind == Kind::Directory => Some(directory),
            b"." => return Err(Error::NotADirectory),
            b".." => Some(node(self.fs.parent(id(directory)?).await?)),
            _ => self.find(id(directory)?, name).await?.map(node),
        })
    }

    async fn lookup_to_replace(&mut self, directory: Node, name: &[u8]) -> Result<Option<Node>> {
        match name {
            b"." | b".." => self.lookup(directory, name).await,
            _ => Ok((self.owner(id(directory)?, name).await?).map(|(owner, _)| node(owner))),
        }
    }

    fn name_as_text(name: &[u8]) -> String {
        short_name::text_of(name)
    }

    async fn metadata(&mut self, node: Node) -> Result<Metadata> {
        let found = self.fs.stat(id(node)?).await?;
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
                modified: found
                    .modified()
                    .map_or(TIMES.start, |time| time.unix_seconds()),
                modified_nanoseconds: 0,
            },
        })
    }

    async fn list(&mut self, directory: Node, cursor: &mut Cursor) -> Result<Vec<Vec<u8>>> {
        Ok(Vec::from_iter(
            self.next_name(id(directory)?, cursor).await?,
        ))
    }

    async fn read_link(&mut self, _link: Node) -> Result<Vec<u8>> {
        Err(Error::Invalid("not a symbolic link"))
    }

    async fn read(&mut self, file: Node, position: u64, bytes: &mut [u8]) -> Result<usize> {
        Ok(self.fs.read(id(file)?, position, bytes).await?)
    }

    async fn next_data(&mut self, file: Node, position: u64) -> Result<Option<Range<u64>>> {
        let size = self.metadata(file).await?.size;
        Ok((position < size).then_some(position..size))
    }

    async fn create(&mut self, directory: Node, name: &[u8], new: New<'_>) -> Result<Node> {
        let is_directory = match new {
            New::File => false,
            New::Directory => true,
            _ => return Err(Error::Unsupported("on FAT: links and devices".into())),
        };
        Ok(node(
            self.create_in(id(directory)?, name, is_directory).await?,
        ))
    }

    async fn write(&mut self, file: Node, position: u64, bytes: &[u8]) -> Result<usize> {
        Ok(self.fs.write(id(file)?, position, bytes).await?)
    }

    async fn truncate(&mut self, file: Node, size: u64) -> Result<()> {
        Ok(self.fs.truncate(id(file)?, size).await?)
    }

    async fn set_attributes(&mut self, node: Node, attributes: Attributes) -> Result<()> {
        let mut flags = self.fs.stat(id(node)?).await?.attributes();
        flags = match attributes.permissions & OWNER_WRITES {
            0 => flags.union(hadris_fs::Attributes::READ_ONLY),
            _ => flags.without(hadris_fs::Attributes::READ_ONLY),
        };
        let time = DateTime::from_unix_seconds(attributes.modified).ok();
        let time = time.filter(|_| TIMES.contains(&attributes.modified));
        let time = time.ok_or(Error::Invalid("FAT holds only times from 1980 to 2107"))?;
        let changes = SetAttr::new().with_attributes(flags).with_modified(time);
        Ok(self.fs.setattr(id(node)?, &changes).await?)
    }

    async fn remove(&mut self, directory: Node, name: &[u8]) -> Result<()> {
        self.remove_from(id(directory)?, name).await
    }

    async fn rename(&mut self, from: (Node, &[u8]), to: (Node, &[u8])) -> Result<()> {
        self.move_name((id(from.0)?, from.1), (id(to.0)?, to.1))
            .await
    }

    async fn close(&mut self, node: Node) -> Result<()> {
        self.fs.close(id(node)?).await?;
        self.fs.forget(id(node)?, 1);
        Ok(())
    }

    async fn unmount(mut self) -> Result<()> {
        Ok(self.fs.sync().await?)
    }
}

fn node(id: NodeId) -> Node {
    Node(id.get())
}

fn id(node: Node) -> Result<NodeId> {
    NodeId::new(node.0).ok_or(Error::NotFound)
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
            ErrorKind::ReadOnly => Self::NeedsCheck,
            ErrorKind::NoSpace => Self::NoSpace,
            ErrorKind::FileTooLarge => Self::FileTooLarge,
            ErrorKind::NotRecognized | ErrorKind::Corrupt => damaged!("{error}"),
            ErrorKind::Unsupported => Self::Unsupported(format!("on FAT: {error}")),
            _ => Self::Invalid(error.message()),
        }
    }
}

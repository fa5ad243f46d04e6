//! Private, sparse copies of disks.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use headcrash_disk::{Disk, Format, OpenError, OpenOptions};
use headcrash_runner::{DiskSpec, Medium, Run};
use rustix::fs::FallocateFlags;

use crate::process::TAIL_BYTES;
use crate::{Control, Error};

/// What a disk holds before the guest runs. It is only ever read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// An image, and its format if the user stated one.
    Image(PathBuf, Option<Format>),
    /// This many zeros.
    Zeros(u64),
}

impl Source {
    /// What each disk of a run holds, with its logical sector size.
    pub(crate) fn of_disks(run: &Run) -> Vec<(Self, u32)> {
        let source = |disk: &DiskSpec| match &disk.medium {
            Medium::Scratch(size) => Self::Zeros(*size),
            Medium::Image(path) => Self::Image(path.clone(), disk.format),
        };
        let disks = run.disks.iter();
        disks
            .map(|disk| (source(disk), disk.sector_size()))
            .collect()
    }

    /// A snapshot with no write cache.
    pub(crate) fn open(&self, sector_size: u32) -> Result<Disk, OpenError> {
        let mut options = OpenOptions {
            snapshot: true,
            cache_bytes: 0,
            sector_size,
            ..OpenOptions::default()
        };
        match self {
            Self::Image(path, format) => {
                options.format = *format;
                Disk::open(path, &options)
            }
            Self::Zeros(size) => Disk::scratch(*size, &options),
        }
    }
}

/// Makes `path` an empty directory.
pub(crate) fn renew_directory(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => fs::create_dir(path),
    }
}

/// Writes `disk` as a sparse raw image. Holes take no time.
pub(crate) fn export(disk: &mut Disk, path: &Path, control: &Control) -> Result<File, Error> {
    let file = File::options()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(path)?;
    file.set_len(disk.size())?;
    disk.for_each_data(0..disk.size(), |offset, data| {
        control.go_on().map_err(io::Error::other)?;
        file.write_all_at(data, offset)
    })?;
    Ok(file)
}

/// Copies a file but not its holes. Where the file system can, the copy shares its blocks.
pub(crate) fn copy_sparse(mut from: &File, mut to: &File, control: &Control) -> Result<(), Error> {
    const STEP: u64 = 64 << 20;
    let len = from.metadata()?.len();
    to.set_len(len)?;
    let mut offset = 0;
    while let Some(data) = next_data(from, offset..len)? {
        control.go_on()?;
        from.seek(SeekFrom::Start(data.start))?;
        to.seek(SeekFrom::Start(data.start))?;
        offset = data.end.min(data.start + STEP);
        io::copy(&mut from.take(offset - data.start), &mut to)?;
    }
    Ok(())
}

pub(crate) fn zero(file: &File, mut range: Range<u64>) -> io::Result<()> {
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    if rustix::fs::fallocate(file, punch, range.start, range.end - range.start).is_ok() {
        return Ok(());
    }
    while let Some(data) = next_data(file, range.clone())? {
        let mut file = file;
        file.seek(SeekFrom::Start(data.start))?;
        io::copy(&mut io::repeat(0).take(data.end - data.start), &mut file)?;
        range.start = data.end;
    }
    Ok(())
}

fn next_data(file: &File, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
    use rustix::fs::{SeekFrom, seek};
    match seek(file, SeekFrom::Data(within.start)) {
        Ok(start) if start < within.end => Ok(Some(
            start..seek(file, SeekFrom::Hole(start))?.min(within.end),
        )),
        Ok(_) | Err(rustix::io::Errno::NXIO) => Ok(None),
        Err(error) => Err(error.into()),
    }
}

/// The end of a text file.
pub(crate) fn tail(path: &Path) -> io::Result<String> {
    let mut file = File::open(path)?;
    file.seek(SeekFrom::Start(
        file.metadata()?.len().saturating_sub(TAIL_BYTES as u64),
    ))?;
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

pub(crate) fn image_name(disk: usize) -> String {
    format!("disk{disk}.img")
}

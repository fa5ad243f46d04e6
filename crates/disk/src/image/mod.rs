//! The medium under the write cache.

mod format;
mod grown;
mod host_file;
mod lock;
mod memory;
mod noted;
mod qcow2;
mod raw;
mod snapshot;

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub use format::{Content, Format, probe};
pub(crate) use grown::Grown;
pub use lock::is_locked;
pub(crate) use memory::MemoryImage;
pub(crate) use noted::{Change, Noted};
pub(crate) use snapshot::Snapshot;

use crate::scatter::{Scatter, ZEROS};
use crate::{OpenError, OpenOptions};
use lock::LockedFile;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    Read,
    Write,
}

/// Whether a read may wait for the host's disk. One that may not fails with `WouldBlock`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blocking {
    Allowed,
    Refused,
}

/// Stored bytes. What lies past the end reads as zeros, and a write there grows the image.
pub(crate) trait Image: Send + Sync {
    fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()>;

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Makes `range` read as zeros, and gives its space back where possible.
    fn zero(&mut self, range: Range<u64>) -> io::Result<()>;

    /// Makes all earlier changes survive a crash of the host.
    fn sync(&mut self) -> io::Result<()>;

    /// The first part of `within` that may hold anything but zeros.
    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>>;
}

pub(crate) struct Opened {
    pub(crate) image: Box<dyn Image>,
    pub(crate) size: u64,
    /// The image's file, then its backing files.
    pub(crate) files: Vec<PathBuf>,
}

pub(crate) fn open(path: &Path, options: &OpenOptions) -> Result<Opened, OpenError> {
    let access = match options.read_only || options.snapshot {
        true => Access::Read,
        false => Access::Write,
    };
    let file = LockedFile::open(path, access)?;
    if file.len() == 0 {
        return Err(OpenError::Empty(path.to_owned()));
    }
    match format::decide(&file, options.format, options.is_disc)? {
        Format::Raw => raw::open(file),
        Format::Qcow2 => qcow2::open(file, options.format.is_some()),
    }
}

/// Zeroes `range` the slow way.
fn write_zeros(
    range: Range<u64>,
    mut write: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut offsets = range.clone().step_by(ZEROS.len());
    offsets.try_for_each(|offset| {
        write(
            offset,
            &ZEROS[..ZEROS.len().min((range.end - offset) as usize)],
        )
    })
}

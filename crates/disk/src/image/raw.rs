//! A file or block device that holds the disk byte for byte.

use std::io;
use std::ops::Range;

use super::host_file::HostFile;
use super::lock::LockedFile;
use super::{Blocking, Image, Opened};
use crate::OpenError;
use crate::scatter::Scatter;

struct RawImage {
    file: HostFile,
    _lock: LockedFile,
}

pub(super) fn open(lock: LockedFile) -> Result<Opened, OpenError> {
    Ok(Opened {
        size: lock.len(),
        files: vec![lock.path().to_owned()],
        image: Box::new(RawImage {
            file: HostFile::new(lock.duplicate()?, lock.len()),
            _lock: lock,
        }),
    })
}

impl Image for RawImage {
    fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        self.file.read(into, blocking)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.file.write(offset, data)
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        self.file.zero(range)
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.sync()
    }

    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        Ok(self.file.next_data(within))
    }
}

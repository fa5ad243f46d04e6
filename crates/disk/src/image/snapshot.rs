//! Changes kept in a nameless temporary file, over an image that is only read.

use std::io;
use std::ops::Range;

use super::host_file::HostFile;
use super::{Blocking, Change, Image};
use crate::scatter::Scatter;
use crate::{ExtentMap, OpenError};

pub(crate) struct Snapshot {
    base: Box<dyn Image>,
    /// Holds what was written, at its own offset.
    overlay: HostFile,
    changes: ExtentMap<Change>,
}

impl Snapshot {
    pub(crate) fn new(base: Box<dyn Image>, size: u64) -> Result<Self, OpenError> {
        let overlay = tempfile::tempfile()
            .and_then(|file| file.set_len(size).map(|()| HostFile::new(file, size)))
            .map_err(|cause| OpenError::Temporary { cause })?;
        Ok(Self {
            base,
            overlay,
            changes: ExtentMap::default(),
        })
    }
}

/// The overlay has no name, and the user would look for the cause beside the image.
fn blame_tmpdir(cause: io::Error) -> io::Error {
    let message = format!(
        "cannot write the disk's temporary file in $TMPDIR, {}: {cause}",
        std::env::temp_dir().display()
    );
    io::Error::new(cause.kind(), message)
}

impl Image for Snapshot {
    fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        for (range, change) in self.changes.segments(into.range()) {
            let part = into.part(range);
            match change {
                None => self.base.read(&part, blocking)?,
                Some(Change::Written) => self.overlay.read(&part, blocking)?,
                Some(Change::Zeroed) => part.fill_with_zeros(),
            }
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.overlay.write(offset, data).map_err(blame_tmpdir)?;
        self.changes
            .insert(offset..offset + data.len() as u64, Change::Written);
        Ok(())
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        for (written, change) in self.changes.segments(range.clone()) {
            if change == Some(Change::Written) {
                self.overlay.zero(written).map_err(blame_tmpdir)?;
            }
        }
        self.changes.insert(range, Change::Zeroed);
        Ok(())
    }

    // The overlay ends with the process, so there is nothing to make durable.
    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        for (range, change) in self.changes.segments(within) {
            let data = match change {
                None => self.base.next_data(range)?,
                Some(Change::Written) => Some(range),
                Some(Change::Zeroed) => None,
            };
            if data.is_some() {
                return Ok(data);
            }
        }
        Ok(None)
    }
}

//! qcow2 images through `imago`.

mod chain;
mod header;

use std::io::{self, ErrorKind};
use std::ops::Range;

use imago::file::File;
use imago::format::PreallocateMode;
use imago::{FormatAccess, Mapping};

use self::chain::Chain;
pub(super) use self::header::Header;
use super::lock::LockedFile;
use super::{Access, Blocking, Image, Opened, write_zeros};
use crate::OpenError;
use crate::scatter::Scatter;

struct Qcow2Image {
    // Dropped first, so that it writes its tables while the files are still locked.
    disk: FormatAccess<File>,
    is_writable: bool,
    chain: Chain,
}

/// Unless `is_trusted`, every backing file must be in the image's folder.
pub(super) fn open(file: LockedFile, is_trusted: bool) -> Result<Opened, OpenError> {
    let path = file.path().to_owned();
    let chain = Chain::open(file, is_trusted)?;
    let disk = chain.assemble(Access::Read).map_err(OpenError::io(&path))?;
    Ok(Opened {
        size: disk.size(),
        files: chain.paths(),
        image: Box::new(Qcow2Image {
            disk,
            is_writable: false,
            chain,
        }),
    })
}

impl Qcow2Image {
    /// Opening for writing changes the header, so it waits for the first change.
    fn make_writable(&mut self) -> io::Result<()> {
        if !self.is_writable {
            self.disk = self.chain.assemble(Access::Write)?;
            self.is_writable = true;
        }
        Ok(())
    }
}

impl Image for Qcow2Image {
    fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        // Any lookup may have to load a table.
        if blocking == Blocking::Refused {
            return Err(ErrorKind::WouldBlock.into());
        }
        let mut data = vec![0; into.len()];
        self.disk.read(&mut data[..], into.range().start)?;
        into.copy_from(&data);
        Ok(())
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.make_writable()?;
        let end = offset + data.len() as u64;
        if end > self.disk.size() {
            self.disk.resize_grow(end, PreallocateMode::Zero)?;
        }
        self.disk.write(data, offset)
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        // Only what holds data: marking all of a huge disk would allocate all of its tables.
        let mut rest = range.start..range.end.min(self.disk.size());
        while let Some(data) = self.next_data(rest.clone())? {
            self.make_writable()?;
            match self.disk.discard_to_zero(data.start, data.end - data.start) {
                // Version 2 cannot mark a cluster as zeros.
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    write_zeros(data.clone(), |offset, zeros| self.disk.write(zeros, offset))?;
                }
                result => result?,
            }
            rest.start = data.end;
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.disk.flush()?;
        self.disk.sync()
    }

    fn next_data(&mut self, mut within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        within.end = within.end.min(self.disk.size());
        while !within.is_empty() {
            match self
                .disk
                .get_mapping(within.start, within.end - within.start)?
            {
                (_, 0) => break,
                (Mapping::Zero { .. }, len) => within.start += len,
                (_, len) => return Ok(Some(within.start..within.start + len)),
            }
        }
        Ok(None)
    }
}

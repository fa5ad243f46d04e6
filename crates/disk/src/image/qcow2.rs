//! qcow2 images through `imago`. Backing files are opened here, to lock them and to keep
//! `imago` from guessing their format.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use byteorder::{BigEndian, ByteOrder, ReadBytesExt};
use imago::file::File;
use imago::format::PreallocateMode;
use imago::qcow2::Qcow2;
use imago::raw::Raw;
use imago::{FormatAccess, Mapping};

use super::lock::LockedFile;
use super::{Access, Blocking, Format, Image, Opened, format, write_zeros};
use crate::OpenError;
use crate::scatter::Scatter;

const MAX_BACKING_FILES: usize = 64;
const CRYPT_METHOD_AT: usize = 32;

struct Qcow2Image {
    // Dropped first, so that it writes its tables while the files are still locked.
    disk: FormatAccess<File>,
    _locks: Vec<LockedFile>,
}

pub(super) fn open(file: LockedFile, access: Access) -> Result<Opened, OpenError> {
    let mut locks = Vec::new();
    let disk = open_layer(file, Format::Qcow2, access, &mut locks)?;
    Ok(Opened {
        size: disk.size(),
        files: locks.iter().map(|lock| lock.path().to_owned()).collect(),
        image: Box::new(Qcow2Image {
            disk,
            _locks: locks,
        }),
    })
}

fn open_layer(
    file: LockedFile,
    format: Format,
    access: Access,
    locks: &mut Vec<LockedFile>,
) -> Result<FormatAccess<File>, OpenError> {
    let path = file.path().to_owned();
    let storage = File::try_from(file.duplicate()?).map_err(OpenError::io(&path))?;
    let mut header = [0; 512];
    file.file()
        .read_at(&mut header, 0)
        .map_err(OpenError::io(&path))?;
    locks.push(file);
    if format == Format::Raw {
        return Raw::open_image(storage, false)
            .map(FormatAccess::new)
            .map_err(OpenError::io(&path));
    }
    let unusable = |cause: String| OpenError::Qcow2 {
        path: path.clone(),
        cause,
    };
    // `imago` would serve the ciphertext, and write plain text over it.
    if BigEndian::read_u32(&header[CRYPT_METHOD_AT..]) != 0 {
        return Err(unusable("encryption is not supported".into()));
    }
    let mut layer = Qcow2::<File>::open_image(storage, access == Access::Write)
        .map_err(|error| unusable(error.to_string()))?;
    if layer.requires_external_data_file() {
        return Err(unusable("external data files are not supported".into()));
    }
    let backing = match layer.implicit_backing_file() {
        None => None,
        Some(_) if locks.len() > MAX_BACKING_FILES => {
            return Err(unusable(format!(
                "its backing files form a loop, or number more than {MAX_BACKING_FILES}"
            )));
        }
        Some(name) => {
            let stated = layer.implicit_backing_format().map(String::as_str);
            let (file, format) = open_backing(
                &path,
                name,
                stated.or_else(|| version_2_backing_format(&header)),
            )?;
            Some(open_layer(file, format, Access::Read, locks)?)
        }
    };
    layer.set_data_file(None);
    layer.set_backing(backing);
    Ok(FormatAccess::new(layer))
}

/// `imago` reads header extensions only in version 3.
fn version_2_backing_format(header: &[u8; 512]) -> Option<&str> {
    const BACKING_FORMAT: u32 = 0xE279_2ACA;
    let mut extensions = (BigEndian::read_u32(&header[4..]) == 2).then_some(&header[72..])?;
    loop {
        let kind = extensions
            .read_u32::<BigEndian>()
            .ok()
            .filter(|&kind| kind != 0)?;
        let len = extensions.read_u32::<BigEndian>().ok()? as usize;
        if kind == BACKING_FORMAT {
            return str::from_utf8(extensions.get(..len)?).ok();
        }
        extensions = extensions.get(len.next_multiple_of(8)..)?;
    }
}

fn open_backing(
    path: &Path,
    name: &str,
    stated: Option<&str>,
) -> Result<(LockedFile, Format), OpenError> {
    let backing: PathBuf = path.parent().unwrap_or(path).join(name);
    let refuse = |cause: &str| OpenError::Backing {
        path: path.to_owned(),
        backing: backing.clone(),
        cause: cause.to_owned(),
    };
    let explain = |error| match error {
        OpenError::Missing(_) => refuse("it does not exist"),
        OpenError::NotQcow2(_) => refuse("it has no qcow2 header"),
        OpenError::UnconfirmedQcow2(_) => {
            refuse("it has a qcow2 header, but its format is not recorded")
        }
        OpenError::Foreign { format, .. } => refuse(&format!("it is {format}")),
        other => other,
    };
    let stated = match stated {
        None => None,
        Some("raw" | "file") => Some(Format::Raw),
        Some("qcow2") => Some(Format::Qcow2),
        Some(other) => return Err(refuse(&format!("its format, {other:?}, is not supported"))),
    };
    let file = LockedFile::open(&backing, Access::Read).map_err(explain)?;
    let format = format::decide(&file, stated).map_err(explain)?;
    Ok((file, format))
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

//! Output files, kept from overwriting an input or each other.

use std::ffi::{CString, OsString};
use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::Error;
use crate::error::refusal;

/// What a path leads to, whatever links it takes.
#[derive(PartialEq, Eq)]
enum Identity {
    File { device: u64, inode: u64 },
    BlockDevice(u64),
    NotYetCreated { folder: (u64, u64), name: OsString },
}

impl Identity {
    /// `None` for what holds no data to lose, such as a pipe or `/dev/null`.
    fn of(path: &Path) -> Option<Identity> {
        const MAX_LINKS: usize = 40;
        if let Ok(metadata) = fs::metadata(path) {
            return Identity::of_existing(&metadata);
        }
        // Creating a file through a dangling link creates the link's target.
        let mut path = std::path::absolute(path).ok()?;
        for _ in 0..MAX_LINKS {
            let Ok(target) = fs::read_link(&path) else {
                break;
            };
            path = path.parent()?.join(target);
        }
        let folder = fs::metadata(path.parent()?).ok()?;
        Some(Identity::NotYetCreated {
            folder: (folder.dev(), folder.ino()),
            name: path.file_name()?.to_owned(),
        })
    }

    fn of_existing(metadata: &Metadata) -> Option<Identity> {
        if metadata.file_type().is_block_device() {
            return Some(Identity::BlockDevice(metadata.rdev()));
        }
        metadata.is_file().then(|| Identity::File {
            device: metadata.dev(),
            inode: metadata.ino(),
        })
    }
}

/// Refuses outputs that cannot be written, or are the same file as an input or as each other.
/// Call it before creating any, so that a refusal leaves them all as they were.
///
/// Each output comes with the flag that named it; those not given are skipped.
pub fn check_outputs(
    inputs: &[impl AsRef<Path>],
    outputs: &[(&str, Option<&Path>)],
) -> Result<(), Error> {
    let mut earlier: Vec<(&str, Identity)> = Vec::new();
    for &(flag, path) in outputs {
        let Some(path) = path.filter(|path| *path != Path::new("-")) else {
            continue;
        };
        let shown = path.display();
        check_writable(path).map_err(Error::file(format!("cannot create {shown} for {flag}")))?;
        let Some(identity) = Identity::of(path) else {
            continue;
        };
        let mut inputs = inputs.iter().map(AsRef::as_ref);
        if let Some(input) = inputs.find(|input| Identity::of(input).as_ref() == Some(&identity)) {
            let input = input.display();
            return Err(refusal!(
                "{flag} {shown} would overwrite the input {input}; choose another name"
            ));
        }
        if let Some((other, _)) = earlier.iter().find(|(_, other)| *other == identity) {
            return Err(refusal!(
                "{flag} {shown} would overwrite the file of {other}; choose another name"
            ));
        }
        earlier.push((flag, identity));
    }
    Ok(())
}

fn check_writable(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let target = match fs::metadata(&path) {
        Ok(metadata) if metadata.is_dir() => return Err(io::ErrorKind::IsADirectory.into()),
        // It is shared, not opened, so its permissions do not matter.
        Ok(_) if standard_stream(&path).is_some() => return Ok(()),
        Ok(_) => &path,
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        Err(_) => path.parent().unwrap_or(&path),
    };
    let target = CString::new(target.as_os_str().as_bytes())?;
    // SAFETY: the pointer is to a live C string.
    match unsafe { libc::access(target.as_ptr(), libc::W_OK) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A buffered output file whose errors name it. `-` is standard output.
#[derive(Debug)]
pub struct OutputFile {
    path: PathBuf,
    writer: BufWriter<File>,
}

impl OutputFile {
    pub fn create(path: &Path) -> Result<OutputFile, Error> {
        OutputFile::open(path, false)
    }

    /// With `append`, the file keeps what it holds.
    pub(crate) fn open(path: &Path, append: bool) -> Result<OutputFile, Error> {
        const BUFFER_BYTES: usize = 64 << 10;
        let mut options = File::options();
        options
            .create(true)
            .write(true)
            .append(append)
            .truncate(!append);
        let file = standard_stream(path).unwrap_or_else(|| options.open(path));
        let file = file.map_err(Error::file(format!("cannot create {}", path.display())))?;
        Ok(OutputFile {
            path: path.to_owned(),
            writer: BufWriter::with_capacity(BUFFER_BYTES, file),
        })
    }

    /// Lets `fill` write the rest of the file, and flushes it.
    pub fn finish(
        mut self,
        fill: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<(), Error> {
        unless_reader_left(fill(&mut self.writer).and_then(|()| self.writer.flush()))
            .map_err(Error::file(format!("cannot write {}", self.path.display())))
    }

    pub fn finish_with_json(self, value: &impl Serialize) -> Result<(), Error> {
        self.finish(|writer| {
            serde_json::to_writer_pretty(&mut *writer, value)?;
            writer.write_all(b"\n")
        })
    }

    pub fn writer(&mut self) -> &mut BufWriter<File> {
        &mut self.writer
    }
}

impl From<OutputFile> for File {
    /// For a writer that has its own buffer. Call it before writing anything.
    fn from(output: OutputFile) -> File {
        output.writer.into_parts().0
    }
}

/// Whether writing to `path` would mix with what standard output carries.
pub fn is_standard_output(path: &Path) -> bool {
    path == Path::new("-") || leads_to(path, io::stdout().as_fd())
}

fn leads_to(path: &Path, stream: BorrowedFd<'_>) -> bool {
    let key = |metadata: Metadata| (metadata.dev(), metadata.ino());
    let stream = share(stream).and_then(|file| file.metadata());
    path != Path::new("/dev/null")
        && matches!((fs::metadata(path).map(key), stream.map(key)), (Ok(a), Ok(b)) if a == b)
}

fn share(stream: BorrowedFd<'_>) -> io::Result<File> {
    stream.try_clone_to_owned().map(File::from)
}

/// The standard stream that `path` names. Opening it anew would truncate what it has received.
fn standard_stream(path: &Path) -> Option<io::Result<File>> {
    if is_standard_output(path) {
        return Some(share(io::stdout().as_fd()));
    }
    leads_to(path, io::stderr().as_fd()).then(|| share(io::stderr().as_fd()))
}

/// A reader that has seen enough, such as `head`, is not an error.
pub fn unless_reader_left(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

//! Output files, which never replace what a user would miss.

mod check;
mod content;

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufWriter, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;

pub use self::check::check_outputs;
pub use self::content::{is_timeline_page, remove_earlier_result};
use crate::Error;

const READ_AND_WRITE_FOR_ALL: u32 = 0o666;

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

    /// For a file that will hold data of `sources`. Nobody may use it who may not use all of them.
    pub(crate) fn create_like(path: &Path, sources: &[PathBuf]) -> Result<OutputFile, Error> {
        let mode = widest_mode(sources, rustix::process::getegid().as_raw());
        let output = OutputFile::open_with_mode(path, false, mode & READ_AND_WRITE_FOR_ALL)?;
        if standard_stream(path).is_none() {
            let action = format!("cannot make {} as private as the images", path.display());
            narrow_mode(output.writer.get_ref(), sources).map_err(Error::file(action))?;
        }
        Ok(output)
    }

    /// The same for the image of a crash state, which a later such image may replace.
    pub fn create_image(path: &Path, sources: &[PathBuf]) -> Result<File, Error> {
        let file = File::from(OutputFile::create_like(path, sources)?);
        content::mark_as_crash_state(&file);
        Ok(file)
    }

    /// With `append`, the file keeps what it holds.
    pub(crate) fn open(path: &Path, append: bool) -> Result<OutputFile, Error> {
        OutputFile::open_with_mode(path, append, READ_AND_WRITE_FOR_ALL)
    }

    fn open_with_mode(path: &Path, append: bool, mode: u32) -> Result<OutputFile, Error> {
        const BUFFER_BYTES: usize = 64 << 10;
        let mut options = File::options();
        options.create(true).write(true).mode(mode);
        options.append(append).truncate(!append);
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

/// What a file of `group` may allow, if it is to show the data of `sources` to nobody new.
fn widest_mode(sources: &[PathBuf], group: u32) -> u32 {
    const OWNER_AND_EXECUTE: u32 = 0o711;
    let allowed = |source: Metadata| match source.gid() == group {
        true => source.mode(),
        // To the source, the members of this group are others.
        false => (source.mode() & 0o007) * 0o011,
    };
    let modes = sources.iter().flat_map(fs::metadata).map(allowed);
    modes.fold(0o777, |mode, allowed| mode & allowed) | OWNER_AND_EXECUTE
}

/// A file that was there already, or that took its folder's group, can be wider than was asked for.
fn narrow_mode(file: &File, sources: &[PathBuf]) -> io::Result<()> {
    let metadata = file.metadata()?;
    let excess = metadata.mode() & 0o777 & !widest_mode(sources, metadata.gid());
    match excess != 0 && metadata.is_file() {
        true => file.set_permissions(Permissions::from_mode(metadata.mode() & !excess)),
        false => Ok(()),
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

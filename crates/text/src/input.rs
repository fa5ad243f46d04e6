//! Reads a file, a pipe or a stream whole, and refuses one that is too long before it fills memory.

use alloc::format;
use alloc::vec::Vec;
use std::fs::File;
use std::io::{self, ErrorKind, IsTerminal, Read, Seek};
use std::os::unix::fs::FileTypeExt;

/// This much is read before anything is known of the rest.
const START_BYTES: u64 = 16 << 20;

/// An input whose start has been read. One over its limit fails with [`ErrorKind::FileTooLarge`].
pub struct Input<R> {
    start: Vec<u8>,
    rest: io::Take<R>,
    limit: u64,
    /// `None` for a pipe or a stream.
    length: Option<u64>,
}

impl Input<File> {
    /// A regular file, a pipe or a device.
    pub fn of_file(file: File, limit: u64) -> io::Result<Self> {
        let metadata = file.metadata()?;
        if metadata.len() > limit {
            return Err(too_large(limit));
        }
        let is_device = metadata.file_type().is_char_device() && !file.is_terminal();
        let mut input = Input::of_stream(file, limit)?;
        if is_device && input.start_of_long().is_some() {
            return Err(io::Error::other("it is a device that never ends"));
        }
        input.length = metadata.is_file().then_some(metadata.len());
        Ok(input)
    }
}

impl<R: Read> Input<R> {
    /// One whose length shows only at its end.
    pub fn of_stream(source: R, limit: u64) -> io::Result<Self> {
        let (mut start, mut rest) = (Vec::new(), source.take(limit.saturating_add(1)));
        rest.by_ref().take(START_BYTES).read_to_end(&mut start)?;
        let length = None;
        Ok(Input {
            start,
            rest,
            limit,
            length,
        })
    }

    /// The start, if more may follow. What is wrong from its start need not be read on.
    pub fn start_of_long(&self) -> Option<&[u8]> {
        (self.start.len() as u64 == START_BYTES).then_some(&self.start)
    }

    /// Whether it starts with these bytes.
    pub fn starts_with(&self, magic: &[u8]) -> bool {
        self.start.starts_with(magic)
    }

    /// All of it, to be read a piece at a time. It is cut off just past the limit.
    pub fn into_reader(self) -> impl Read {
        io::Cursor::new(self.start).chain(self.rest)
    }

    /// All of it.
    pub fn finish(mut self) -> io::Result<Vec<u8>> {
        match self.length {
            _ if self.start_of_long().is_none() => {}
            Some(length) => append(
                &mut self.start,
                &mut self.rest,
                length.saturating_sub(START_BYTES),
            )?,
            // It waits in a file until it is known to end in time.
            None => {
                let mut spool = tempfile::tempfile().map_err(cannot_spool)?;
                let length = io::copy(&mut self.rest, &mut spool).map_err(cannot_spool)?;
                self.check_limit()?;
                spool.rewind()?;
                append(&mut self.start, spool, length)?;
            }
        }
        self.check_limit()?;
        Ok(self.start)
    }

    fn check_limit(&self) -> io::Result<()> {
        match self.rest.limit() {
            0 => Err(too_large(self.limit)),
            _ => Ok(()),
        }
    }
}

/// Makes room first, since a vector that grows by itself can take twice as much.
fn append(bytes: &mut Vec<u8>, mut source: impl Read, length: u64) -> io::Result<()> {
    bytes.try_reserve_exact(length as usize)?;
    source.read_to_end(bytes).map(drop)
}

fn too_large(limit: u64) -> io::Error {
    let message = format!("it is larger than the limit of {} MiB", limit >> 20);
    io::Error::new(ErrorKind::FileTooLarge, message)
}

fn cannot_spool(cause: io::Error) -> io::Error {
    io::Error::other(format!("while copying it to $TMPDIR: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_is_read_whole_up_to_its_limit_and_refused_beyond() {
        for limit in [5, START_BYTES - 1, START_BYTES, START_BYTES + 5] {
            let read = |length: u64| {
                let source = io::repeat(1).take(length - 1).chain(&b"z"[..]);
                Input::of_stream(source, limit)?.finish()
            };
            let bytes = read(limit).unwrap();
            assert_eq!((bytes.len() as u64, bytes.last()), (limit, Some(&b'z')));
            assert_eq!(read(limit + 1).unwrap_err().kind(), ErrorKind::FileTooLarge);
        }
    }
}

//! The console as a check gets it, and whether the check has looked at it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// A file with all that the guest has printed up to a crash point.
pub(super) struct Console {
    path: PathBuf,
    file: File,
    length: u64,
    /// The console's length after each newline.
    pub(super) line_ends: Vec<u64>,
}

impl Console {
    pub(super) fn create(path: PathBuf) -> io::Result<Self> {
        Ok(Self {
            file: File::create(&path)?,
            path,
            length: 0,
            line_ends: Vec::new(),
        })
    }

    pub(super) fn append(&mut self, text: &[u8]) -> io::Result<()> {
        let newlines = (self.length + 1..).zip(text).filter(|(_, b)| **b == b'\n');
        self.line_ends.extend(newlines.map(|(end, _)| end));
        self.length += text.len() as u64;
        self.file.write_all(text)
    }

    /// Copies the first `length` bytes.
    pub(super) fn copy(&self, length: u64, to: &mut impl Write) -> io::Result<()> {
        io::copy(&mut File::open(&self.path)?.take(length), to).map(drop)
    }

    /// How many lines the first `length` bytes have, an unfinished one included.
    pub(super) fn lines(&self, length: u64) -> usize {
        self.line_ends.partition_point(|&end| end < length) + usize::from(length > 0)
    }
}

/// Tells whether anyone opens a file.
#[derive(Default)]
pub(super) struct OpenDetector(Option<OwnedFd>);

impl OpenDetector {
    /// Returns the result of `work`, and whether `path` may have been opened meanwhile. If the
    /// host refuses inotify, the answer is yes, which only costs more checks.
    pub(super) fn watch<T>(&mut self, path: &Path, work: impl FnOnce() -> T) -> (T, bool) {
        let create = || inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
        self.0 = self.0.take().or_else(create);
        let is_watching = |fd: &&OwnedFd| inotify::add_watch(fd, path, WatchFlags::OPEN).is_ok();
        let Some(fd) = self.0.as_ref().filter(is_watching) else {
            return (work(), true);
        };
        let (result, mut was_opened) = (work(), false);
        let mut buffer = [MaybeUninit::uninit(); 512];
        let mut events = inotify::Reader::new(fd, &mut buffer);
        while let Ok(event) = events.next() {
            was_opened |= event.events().contains(ReadFlags::OPEN);
        }
        (result, was_opened)
    }
}

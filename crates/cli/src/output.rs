//! The command's own words. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use anyhow::Context;
use headcrash_runner::files::unless_reader_left;
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// Prints a line on standard error, after `headcrash: `.
macro_rules! say {
    ($($arg:tt)*) => { $crate::output::say(format_args!($($arg)*)) };
}

/// Prints a line on standard output. Evaluates to a `Result`.
macro_rules! outln {
    () => { $crate::output::out(format_args!("\n")) };
    ($($arg:tt)*) => { $crate::output::out(format_args!("{}\n", format_args!($($arg)*))) };
}

pub(crate) fn say(message: fmt::Arguments<'_>) {
    headcrash_runner::say(&mut io::stderr(), message);
}

/// Prints, on standard error, lines that are safe to print already, such as the summary of a run.
pub(crate) fn summarize(report: &impl fmt::Display) {
    // A failure has nowhere to go.
    let _ = io::stderr().write_all(report.to_string().as_bytes());
}

pub(crate) fn out(text: fmt::Arguments<'_>) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    unless_reader_left(stdout.write_fmt(text).and_then(|()| stdout.flush()))
        .context("cannot write to standard output")
}

/// A standard stream without a buffer, so that a prompt shows before its line ends.
///
/// A reader that has stalled holds the guest up, but not past a signal or the time limit. Then it
/// counts as having left.
pub(crate) struct Stream {
    file: File,
    deadline: Option<Instant>,
}

impl Stream {
    pub(crate) fn new(stream: BorrowedFd<'_>, limit: Option<Duration>) -> io::Result<Stream> {
        Ok(Stream {
            file: stream.try_clone_to_owned()?.into(),
            deadline: limit.map(|limit| Instant::now() + limit),
        })
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const MOMENT: Duration = Duration::from_millis(100);
        // A pipe that has any room has this much.
        let bytes = &bytes[..bytes.len().min(libc::PIPE_BUF)];
        loop {
            if is_ready(&self.file, PollFlags::OUT, MOMENT) {
                match self.file.write(bytes) {
                    // Some CI runners hand down non-blocking pipes, shared with other writers.
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                    result => return result,
                }
            }
            let is_late = self.deadline.is_some_and(|end| Instant::now() > end);
            if is_late || crate::signals::interrupted().is_some() {
                return Err(io::ErrorKind::BrokenPipe.into());
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits up to `limit` for `file` to have one of `events`, an end or an error.
pub(crate) fn is_ready(file: &File, events: PollFlags, limit: Duration) -> bool {
    let limit = Timespec::try_from(limit).ok();
    poll(&mut [PollFd::new(file, events)], limit.as_ref()) == Ok(1)
}

//! The command's own words. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt::{self, Display};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, BorrowedFd};

use anyhow::Context;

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
    // One write, so that parallel jobs do not mix their lines. A failure has nowhere to go.
    let _ = io::stderr().write_all(format!("headcrash: {message}\n").as_bytes());
}

pub(crate) fn out(text: fmt::Arguments<'_>) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    unless_reader_left(stdout.write_fmt(text).and_then(|()| stdout.flush()))
        .context("cannot write to standard output")
}

/// A standard stream without a buffer, so that a prompt shows before its line ends.
pub(crate) struct Stream(File);

impl Stream {
    pub(crate) fn new(stream: BorrowedFd<'_>) -> io::Result<Stream> {
        Ok(Stream(stream.try_clone_to_owned()?.into()))
    }
}

impl Write for Stream {
    /// Waits even if the stream does not: some CI runners hand down non-blocking pipes.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        loop {
            match self.0.write(bytes) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
            let mut writable = libc::pollfd {
                fd: self.0.as_raw_fd(),
                events: libc::POLLOUT,
                revents: 0,
            };
            // SAFETY: the pointer is to one live `pollfd`. Any failure shows in the next write.
            unsafe { libc::poll(&mut writable, 1, -1) };
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// A reader that has seen enough, such as `head`, is not an error.
pub(crate) fn unless_reader_left(result: io::Result<()>) -> io::Result<()> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        other => other,
    }
}

/// "1 read", "2 reads".
pub(crate) fn counted(count: impl Display, noun: &str) -> String {
    let count = count.to_string();
    let suffix = match noun {
        _ if count == "1" => "",
        _ if noun.ends_with("sh") || noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{count} {noun}{suffix}")
}

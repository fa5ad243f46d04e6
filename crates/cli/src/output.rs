//! The command's own words. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt::{self, Display};
use std::io::{self, Write};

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

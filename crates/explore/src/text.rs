//! Wording, and safe display of what guests and checks print.

use std::fmt;
use std::time::Duration;

use headcrash_text::printable_lines;

use crate::process::TAIL_BYTES;

/// How many lines of a guest's or a check's output a summary shows.
const EXCERPT_LINES: usize = 12;

/// How many lines come before the last `count`. Those of a backtrace do not count, since a long one
/// would push out the message that it belongs to.
pub(crate) fn lines_before_last(lines: &[&str], count: usize) -> usize {
    let mut counted = (0..lines.len()).filter(|&it| !lines[it].starts_with("headcrash:   "));
    let first = counted.nth_back(count - 1);
    first.filter(|_| counted.next().is_some()).unwrap_or(0)
}

/// Writes the last lines of `text`, set off as a quotation.
pub(crate) fn excerpt(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    let text = printable_lines(text);
    let lines: Vec<_> = text.trim_end().lines().collect();
    let skipped = lines_before_last(&lines, EXCERPT_LINES);
    if skipped > 0 {
        writeln!(f, "    | ...")?;
    }
    lines[skipped..]
        .iter()
        .try_for_each(|line| writeln!(f, "    | {line}"))
}

/// The end of a console, as reports keep it.
pub(crate) fn tail(text: &str) -> String {
    text[text.ceil_char_boundary(text.len().saturating_sub(TAIL_BYTES))..].into()
}

/// A time in whole milliseconds, as reports keep it.
pub(crate) fn milliseconds(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

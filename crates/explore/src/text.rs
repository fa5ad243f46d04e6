//! Wording, and safe display of what guests and checks print.

use std::fmt;
use std::time::Duration;

use headcrash_text::printable_lines;

use crate::Shard;

/// How many lines of a guest's or a check's output a summary shows.
const EXCERPT_LINES: usize = 12;

/// How many lines come before the last `count`. Those of a backtrace do not count, since a long one
/// would push out what it is about.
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

/// The last line of a report. `undone` is what an interruption left.
pub(crate) fn verdict(
    f: &mut fmt::Formatter<'_>,
    failed: usize,
    done: &str,
    undone: Option<usize>,
    shard: Shard,
) -> fmt::Result {
    match (failed, undone) {
        (_, Some(undone)) => write!(
            f,
            "INTERRUPTED: {failed} of {done} failed, with {undone} to go"
        )?,
        (0, None) => write!(f, "PASS: {done}, and none failed")?,
        (_, None) => write!(f, "FAIL: {failed} of {done} failed")?,
    }
    if shard == Shard::WHOLE {
        Ok(())
    } else {
        write!(f, " (shard {shard})")
    }
}

/// A time as reports have it.
pub(crate) fn milliseconds(time: Duration) -> u64 {
    time.as_millis().try_into().unwrap_or(u64::MAX)
}

//! The write log: one run's writes, trims, flushes and console output, in order.
//!
//! All numbers are little-endian. The file starts with `HCRASHWL`, a 32-bit version and a 32-bit
//! count of disks. Each disk then has its size (64 bits), its logical and physical sector sizes
//! (32 bits each) and the digest of its content (64 bits). Records follow: a kind (8 bits), a disk
//! (8 bits), an offset, a length and the number of commands that had completed when it was issued
//! (64 bits each). Since version 3, the length of the console at that time comes next (64 bits).
//! Writes and console output then have `length` bytes of data. The header and each record end with
//! the XXH3-64 of all that precedes in the file, these checksums left out.
//!
//! The last record is an end mark. Since version 3 it holds a [`Trailer`]: its offset is the run's
//! exit status, its data is the reason for that status, and its disk is 1 if some orders of queued
//! writes were left out. In earlier versions all of those are zero.
//!
//! | Kind | Record | Since version |
//! | --- | --- | --- |
//! | 1, 2 | A cached write; a durable one | 1 |
//! | 3, 7 | A cached trim; a durable one | 1; 2 |
//! | 4, 5, 6 | A flush; console output; the end mark | 1 |
//! | 8, 9 | A [doubtful](Standing::Doubtful) write; a doubtful trim | 2 |
//! | 10 | A [reordered](Standing::Reordered) write | 2 |
//! | 11, 12 | [Remaining](Standing::Remaining) data; remaining zeros | 2 |
//! | 13 | [Dispelled](Standing::Dispelled) doubt | 2 |

mod reader;
mod recorder;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use reader::{Change, LogReader, Record, Trailer};
pub use recorder::Recorder;
#[doc(hidden)]
pub use recorder::Tap;

use crate::scatter::ZEROS;
use crate::{Disk, Durability};

/// The first bytes of a log.
pub const MAGIC: [u8; 8] = *b"HCRASHWL";
const VERSION: u32 = 3;
const MAX_DISKS: usize = 255;

mod kind {
    pub(super) const FLUSH: u8 = 4;
    pub(super) const CONSOLE: u8 = 5;
    pub(super) const END: u8 = 6;
}

/// The kinds of record that are a [`Change`]: each one's code, and whether data follows it.
const CHANGES: [(u8, bool, Durability, Standing); 10] = [
    (1, true, Durability::Cached, Standing::Completed),
    (2, true, Durability::Durable, Standing::Completed),
    (3, false, Durability::Cached, Standing::Completed),
    (7, false, Durability::Durable, Standing::Completed),
    (8, true, Durability::Cached, Standing::Doubtful),
    (9, false, Durability::Cached, Standing::Doubtful),
    (10, true, Durability::Cached, Standing::Reordered),
    (11, true, Durability::Durable, Standing::Remaining),
    (12, false, Durability::Durable, Standing::Remaining),
    (13, false, Durability::Cached, Standing::Dispelled),
];

/// What a [`Change`] says about its sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The guest's command succeeded.
    Completed,
    /// It failed, hung or was reset. It may have landed or not, and no flush decides that.
    Doubtful,
    /// A copy of an earlier queued write, which may have landed after the write before this record.
    /// No flush decides that either.
    Reordered,
    /// This is what the medium holds: after the drive lost cached data, or as a read has shown.
    Remaining,
    /// A read has shown that no doubtful or reordered change landed in the range. This is no trim.
    Dispelled,
}

/// A moment in a recorded run. The default stands for the moment at which it is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogPosition(Option<Counts<u64>>);

/// How much a log holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Counts<T> {
    /// Writes, trims and flushes, over all disks.
    commands: T,
    /// Bytes of console output.
    printed: T,
}

impl Counts<AtomicU64> {
    fn load(&self) -> Counts<u64> {
        Counts {
            commands: self.commands.load(Ordering::SeqCst),
            printed: self.printed.load(Ordering::SeqCst),
        }
    }
}

/// Tells how far a log has got.
#[derive(Clone, Debug, Default)]
pub struct LogClock(Option<Arc<Counts<AtomicU64>>>);

impl LogClock {
    /// The present moment. A drive samples it when it is given a command.
    pub fn now(&self) -> LogPosition {
        LogPosition(self.0.as_ref().map(|counts| counts.load()))
    }
}

/// Why a log cannot be used.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum LogError {
    #[error("not a write log; make one with `headcrash run --record FILE`")]
    NotALog,
    #[error(
        "the log has format version {0}, and this release reads versions up to {VERSION}; record it again"
    )]
    Version(u32),
    #[error(
        "the log is truncated: its recording was killed, or the file was cut short; record it again"
    )]
    Truncated,
    #[error("the log is corrupt near byte {offset}: {cause}; record it again")]
    Corrupt { offset: u64, cause: &'static str },
    #[error(
        "the log was recorded with {recorded} disk(s), not {given}; give the same disks in the same order"
    )]
    DiskCount { recorded: usize, given: usize },
    #[error(
        "disk {disk} is not the base image of this log: its {differs} differs; give the image as it was before the recorded run, which `,snapshot` keeps"
    )]
    ForeignBase { disk: usize, differs: &'static str },
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for LogError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Io(error),
        }
    }
}

/// A disk as it was when recording began.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    /// In bytes.
    pub size: u64,
    /// The logical sector size.
    pub sector_size: u32,
    /// The unit that a power cut never tears.
    pub physical_sector_size: u32,
    digest: u64,
}

impl Base {
    fn of(disk: &mut Disk) -> io::Result<Self> {
        Ok(Self {
            size: disk.size(),
            sector_size: disk.sector_size(),
            physical_sector_size: disk.physical_sector_size(),
            digest: digest_of_range(disk, 0..disk.size())?,
        })
    }
}

/// The digest of `data`, whole sectors at `offset`.
///
/// Zeros count for nothing, and the digest of a range is the wrapping sum of its parts' digests.
/// So it depends on content alone, not on holes, and a change updates it at the cost of the change.
pub fn digest(offset: u64, data: &[u8]) -> u64 {
    let blocks = data.chunks(512).zip(offset / 512..);
    blocks
        .filter(|(block, _)| !ZEROS.starts_with(block))
        .map(|(block, number)| xxh3_64_with_seed(block, number))
        .fold(0, u64::wrapping_add)
}

/// The [`digest`] of a range of whole sectors of `disk`.
pub fn digest_of_range(disk: &mut Disk, range: std::ops::Range<u64>) -> io::Result<u64> {
    let mut sum = 0u64;
    disk.for_each_data(range, |offset, data| {
        sum = sum.wrapping_add(digest(offset, data));
        Ok(())
    })?;
    Ok(sum)
}

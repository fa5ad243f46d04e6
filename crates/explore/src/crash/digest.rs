//! Identifying the content of the disks by one number.
//!
//! The digest of a disk is the wrapping sum of a hash of each piece of its data and that piece's
//! place. So when a range changes, the new digest is the old one plus a *difference*, which
//! depends on that range alone. The base images count as zero.

use std::io;
use std::ops::Range;

use headcrash_disk::Disk;
use headcrash_disk::log::{digest, digest_of_range};

use super::recording::Recording;
use super::selection::draw;
use super::timeline::{Content, Observer, VolatileChange};

/// Observes a timeline, and keeps the digest of all that has become durable.
pub(super) struct DurableDigest<'a> {
    recording: &'a Recording,
    pub(super) digest: u64,
    /// The length of the console from which a power cut could leave that content.
    pub(super) earliest: u64,
}

impl<'a> DurableDigest<'a> {
    pub(super) fn new(recording: &'a Recording) -> Self {
        Self {
            recording,
            digest: 0,
            earliest: 0,
        }
    }
}

impl Observer for DurableDigest<'_> {
    fn persist(
        &mut self,
        change: &VolatileChange,
        range: Range<u64>,
        durable: &mut Disk,
    ) -> io::Result<()> {
        let old = digest_of_range(durable, range.clone())?;
        let new = digest_of(self.recording, range, change.content())?;
        if old != new {
            self.digest = (self.digest).wrapping_add(difference(change.change.disk, old, new));
            self.earliest = self.earliest.max(change.earliest);
        }
        Ok(())
    }
}

/// The digest of `range` when it holds `content`.
pub(super) fn digest_of(
    recording: &Recording,
    range: Range<u64>,
    content: Content,
) -> io::Result<u64> {
    let mut sum = 0u64;
    if let Content::Logged { shift } = content {
        recording.read(range, shift, |offset, data| {
            sum = sum.wrapping_add(digest(offset, data));
            Ok(())
        })?;
    }
    Ok(sum)
}

/// What a state's digest gains when a range's goes from `old` to `new`. Each disk has its own
/// factor, so that the same data on another disk is another state.
pub(super) fn difference(disk: usize, old: u64, new: u64) -> u64 {
    new.wrapping_sub(old).wrapping_mul(draw(0, disk as u64) | 1)
}

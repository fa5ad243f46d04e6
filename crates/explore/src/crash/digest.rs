//! Knowing a state by one number.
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
use super::timeline::{Content, Follower};

/// Follows a timeline, and keeps the digest of all that has become durable.
pub(super) struct DurableDigest<'a> {
    pub(super) recording: &'a Recording,
    pub(super) digest: u64,
}

impl Follower for DurableDigest<'_> {
    fn settle(
        &mut self,
        disk: usize,
        durable: &mut Disk,
        range: Range<u64>,
        content: Content,
    ) -> io::Result<()> {
        let old = digest_of_range(durable, range.clone())?;
        let new = digest_of(self.recording, range, content)?;
        self.digest = self.digest.wrapping_add(difference(disk, old, new));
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

//! A hash table from a device's page to its frame, which is read without a lock.
//!
//! Only the holder of the pool's lock changes it. A reader that races with that may miss an entry
//! or get a wrong one, so the frame's gate has the last word.

use alloc::boxed::Box;
use core::sync::atomic::Ordering::Relaxed;

use headcrash_rt::sync::atomic::AtomicU32;

use crate::pool::FrameId;

const VACANT: u32 = 0;

/// Open addressing, at most half full.
pub(super) struct Directory {
    /// One more than a frame's number. The bits that this leaves hold part of the page's hash.
    entries: Box<[AtomicU32]>,
    frame_mask: u32,
}

impl Directory {
    pub(super) fn new(frames: usize) -> Self {
        Self {
            entries: (0..2 * frames).map(|_| AtomicU32::new(VACANT)).collect(),
            frame_mask: (frames as u32 + 1).next_power_of_two() - 1,
        }
    }

    #[inline]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.entries.len() as u64) >> 32) as usize
    }

    #[inline]
    fn after(&self, place: usize) -> usize {
        if place + 1 == self.entries.len() {
            0
        } else {
            place + 1
        }
    }

    /// The places from `start` to the first vacant one, with their entries.
    #[inline]
    fn run_from(&self, start: usize) -> impl Iterator<Item = (usize, u32)> {
        let mut next = start;
        core::iter::from_fn(move || {
            let place = next;
            next = self.after(place);
            let entry = self.entries.get(place)?.load(Relaxed);
            (entry != VACANT).then_some((place, entry))
        })
    }

    #[inline]
    fn frame(&self, entry: u32) -> FrameId {
        (entry & self.frame_mask) - 1
    }

    /// The frames that may hold the page with this hash.
    #[inline]
    pub(super) fn candidates(&self, hash: u64) -> impl Iterator<Item = FrameId> {
        (self.run_from(self.home(hash)))
            .filter(move |(_, entry)| (entry ^ hash as u32) & !self.frame_mask == 0)
            .map(|(_, entry)| self.frame(entry))
    }

    pub(super) fn insert(&self, hash: u64, frame: FrameId) {
        let home = self.home(hash);
        let last = self.run_from(home).last();
        let place = last.map_or(home, |(place, _)| self.after(place));
        self.entries[place].store(hash as u32 & !self.frame_mask | (frame + 1), Relaxed);
    }

    pub(super) fn remove(&self, frame: FrameId, hash_of: impl Fn(FrameId) -> u64) {
        let mut run = self.run_from(self.home(hash_of(frame)));
        let found = run.find(|&(_, entry)| self.frame(entry) == frame);
        let (mut gap, _) = found.expect("the frame is listed");
        // A later entry fills the gap, if a search for it passes there.
        let len = self.entries.len();
        for (place, entry) in run {
            let distance = |from: usize| place + if place < from { len } else { 0 } - from;
            if distance(self.home(hash_of(self.frame(entry)))) >= distance(gap) {
                self.entries[gap].store(entry, Relaxed);
                gap = place;
            }
        }
        self.entries[gap].store(VACANT, Relaxed);
    }
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use super::*;

    #[test]
    fn finds_exactly_what_is_listed_however_hashes_collide() {
        let mut rng = fastrand::Rng::with_seed(1);
        for frames in [1, 2, 7, 40] {
            let (directory, mut hashes) = (Directory::new(frames), [None; 40]);
            for _ in 0..5_000 {
                let frame = rng.usize(..frames);
                if hashes[frame].is_some() {
                    directory.remove(frame as FrameId, |other| hashes[other as usize].unwrap());
                    hashes[frame] = None;
                } else {
                    let hash = !(rng.u64(..) >> rng.u32(..6));
                    directory.insert(hash, frame as FrameId);
                    hashes[frame] = Some(hash);
                }
                for (frame, hash) in (0..).zip(hashes).filter_map(|(n, it)| Some((n, it?))) {
                    assert!(directory.candidates(hash).any(|found| found == frame));
                }
                let entries = directory.entries.iter();
                let used = entries.filter(|entry| entry.load(Relaxed) != VACANT);
                assert_eq!(used.count(), hashes.iter().flatten().count());
            }
        }
    }
}

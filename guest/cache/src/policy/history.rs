//! What is remembered of recently evicted pages: a set-associative table of fixed size.

use alloc::vec;
use alloc::vec::Vec;

const WAYS: usize = 8;
/// Evictions are dated in epochs, of which this many turn the pool over.
const EPOCHS_PER_POOL: usize = 16;

pub(super) struct History {
    sets: Vec<[Entry; WAYS]>,
    evictions: u64,
    evictions_per_epoch: u64,
}

#[derive(Clone, Copy, Default)]
struct Entry {
    stamp: u32,
    /// Part of the page's key; 0 in a vacant entry. A false match only misranks a page.
    fingerprint: u16,
    epoch: u8,
    was_hot: bool,
}

/// An evicted page.
pub(super) struct Ghost {
    /// When it was last used.
    pub(super) stamp: u32,
    pub(super) was_hot: bool,
    /// It went within the last quarter of a pool's worth of evictions.
    pub(super) just_left: bool,
}

impl History {
    /// Room for three ghosts a frame.
    pub(super) fn new(frames: usize) -> Self {
        Self {
            sets: vec![Default::default(); (3 * frames).div_ceil(WAYS)],
            evictions: 0,
            evictions_per_epoch: frames.div_ceil(EPOCHS_PER_POOL) as u64,
        }
    }

    fn epoch(&self) -> u8 {
        (self.evictions / self.evictions_per_epoch) as u8
    }

    fn set_of(&mut self, key: u64) -> (&mut [Entry; WAYS], u16) {
        let set = ((key >> 32) * self.sets.len() as u64) >> 32;
        (&mut self.sets[set as usize], (key as u16).max(1))
    }

    /// Remembers a page, in place of the one that its set has remembered longest.
    pub(super) fn insert(&mut self, key: u64, stamp: u32, was_hot: bool) {
        self.evictions += 1;
        let epoch = self.epoch();
        let (set, fingerprint) = self.set_of(key);
        let vacant = set.iter().position(|entry| entry.fingerprint == 0);
        set[..=vacant.unwrap_or(WAYS - 1)].rotate_right(1);
        set[0] = Entry {
            stamp,
            fingerprint,
            epoch,
            was_hot,
        };
    }

    /// Forgets a page that has come back.
    pub(super) fn take(&mut self, key: u64) -> Option<Ghost> {
        let epoch = self.epoch();
        let (set, fingerprint) = self.set_of(key);
        let found = set.iter_mut().find(|e| e.fingerprint == fingerprint);
        let entry = core::mem::take(found?);
        Some(Ghost {
            stamp: entry.stamp,
            was_hot: entry.was_hot,
            just_left: usize::from(epoch.wrapping_sub(entry.epoch)) < EPOCHS_PER_POOL / 4,
        })
    }
}

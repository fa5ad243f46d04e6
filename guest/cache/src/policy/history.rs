//! When recently evicted pages were last used: a set-associative table of fixed size.

use alloc::vec;
use alloc::vec::Vec;

const WAYS: usize = 8;

pub(super) struct History(Vec<[Ghost; WAYS]>);

#[derive(Clone, Copy, Default)]
struct Ghost {
    /// Part of the page's key, and never 0. A false match only misranks a page.
    fingerprint: u32,
    stamp: u32,
}

impl History {
    pub(super) fn new(entries: usize) -> Self {
        Self(vec![Default::default(); entries.div_ceil(WAYS)])
    }

    fn set_of(&mut self, key: u64) -> (&mut [Ghost; WAYS], u32) {
        let set = ((key >> 32) * self.0.len() as u64) >> 32;
        (&mut self.0[set as usize], key as u32 | 1)
    }

    /// Remembers a page, in place of the one that its set has remembered longest.
    pub(super) fn insert(&mut self, key: u64, stamp: u32) {
        let (set, fingerprint) = self.set_of(key);
        let vacant = set.iter().position(|ghost| ghost.fingerprint == 0);
        set[..=vacant.unwrap_or(WAYS - 1)].rotate_right(1);
        set[0] = Ghost { fingerprint, stamp };
    }

    /// Forgets a page, and returns its stamp.
    pub(super) fn take(&mut self, key: u64) -> Option<u32> {
        let (set, fingerprint) = self.set_of(key);
        let ghost = set
            .iter_mut()
            .find(|ghost| ghost.fingerprint == fingerprint)?;
        Some(core::mem::take(ghost).stamp)
    }
}

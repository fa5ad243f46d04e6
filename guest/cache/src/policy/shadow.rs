//! What plain LRU would have done, judged on a sample of the pages.
//!
//! An LRU of `n` entries that sees one page in `k` hits about as often as one of `n * k` that sees
//! them all.

use alloc::vec::Vec;

const MAX_ENTRIES: usize = 128;

pub(super) struct ShadowLru {
    /// Newest first.
    keys: Vec<u32>,
    entries: usize,
    frames: usize,
}

impl ShadowLru {
    pub(super) fn new(frames: usize) -> Self {
        let entries = frames.min(MAX_ENTRIES);
        Self {
            keys: Vec::with_capacity(entries),
            entries,
            frames,
        }
    }

    /// `value` for each of the accesses that a sampled one stands for.
    pub(super) fn scale(&self, value: u64) -> u64 {
        value * self.frames as u64 / self.entries as u64
    }

    /// Whether LRU would have hit, if the page is in the sample.
    pub(super) fn access(&mut self, key: u64) -> Option<bool> {
        let draw = (u64::from(key as u32) * self.frames as u64) >> 32;
        if draw >= self.entries as u64 {
            return None;
        }
        let key = (key >> 32) as u32;
        let found = self.keys.iter().position(|&other| other == key);
        if found.is_none() && self.keys.len() < self.entries {
            self.keys.push(key);
        }
        let displaced = found.unwrap_or(self.keys.len() - 1);
        self.keys.copy_within(..displaced, 1);
        self.keys[0] = key;
        Some(found.is_some())
    }
}

//! `bh_lru`: a CPU's most recently used buffers.
//!
//! An entry is a hint, checked against its frame when used. It holds no reference, so it never
//! keeps a page from being evicted.

use super::{FrameId, PageName};
use crate::sectors::Sectors;

const ENTRIES: usize = 8;

/// A page's name gives the device; with the sectors, it gives the block and its size.
type Key = (PageName, Sectors);

#[derive(Clone, Default)]
pub(super) struct RecentBuffers([Option<(Key, FrameId)>; ENTRIES]);

impl RecentBuffers {
    pub(super) fn get(&self, key: Key) -> Option<FrameId> {
        Some(self.0.iter().flatten().find(|entry| entry.0 == key)?.1)
    }

    pub(super) fn move_to_front(&mut self, key: Key, frame: FrameId) {
        let mut displaced = Some((key, frame));
        for entry in &mut self.0 {
            core::mem::swap(entry, &mut displaced);
            if displaced.is_none_or(|(other, _)| other == key) {
                break;
            }
        }
    }
}

//! The pool's side of the gates: closing and opening them, and learning of the hits.
//!
//! Hits change a frame's `locked` and `references` without telling the pool. So whoever is about to
//! read those must first [`seize`](Pool::seize) the frame. Its gate then stays closed until the
//! pool's lock is released.

use core::mem;

use super::frame::{Flags, Frame};
use super::{FrameId, Pool};
use crate::Writes;
use crate::hits::{DevicePage, Uses};
use crate::policy::Use;
use crate::sectors::Sectors;
use crate::slab::NIL;

/// Room for this many seized frames is kept between calls, which is enough for any hit.
pub(super) const USUALLY_SEIZED: usize = 16;

impl Pool {
    /// Closes a frame's gate. What hits have locked there becomes ordinary locks and references.
    pub(super) fn seize(&mut self, id: FrameId) -> &mut Frame {
        let frame = &mut self.frames[id as usize];
        if frame.flags.contains(Flags::OPEN) {
            let (locked, references) = self.hits.gate(id).close();
            frame.locked |= locked;
            frame.references += references;
            frame.flags -= Flags::OPEN;
            // Each of those holds now owns a reference to the cache, and will drop it.
            (0..references).for_each(|_| mem::forget(self.inner_handle.upgrade()));
        }
        if !frame.flags.contains(Flags::SEIZED) {
            frame.flags |= Flags::SEIZED;
            self.seized.push(id);
        }
        frame
    }

    /// Opens the gates of the seized frames, where a hit would need nothing from the pool.
    pub(super) fn open_gates(&mut self) {
        while let Some(id) = self.seized.pop() {
            self.frames[id as usize].flags -= Flags::SEIZED;
            let sectors = self.sectors_for_hits(id);
            if sectors.is_empty() || !self.may_open_gates {
                continue;
            }
            let page = self.device_page(id);
            let frame = &mut self.frames[id as usize];
            self.hits.gate(id).open(page, sectors);
            if !frame.flags.contains(Flags::LISTED) {
                self.hits.list(id, page);
            }
            frame.flags |= Flags::OPEN | Flags::LISTED;
        }
        self.seized.shrink_to(USUALLY_SEIZED);
    }

    /// The cache's last user has gone.
    pub(crate) fn close_gates_for_good(&mut self) {
        self.may_open_gates = false;
        for id in 0..self.frames.len() as FrameId {
            self.seize(id);
        }
    }

    fn sectors_for_hits(&self, id: FrameId) -> Sectors {
        let frame = self.frame(id);
        let sectors = frame.valid - frame.locked;
        let is_written_at_release = frame.flags.contains(Flags::DEFERRED)
            || self.settings.writes == Writes::OnRelease && !frame.dirty.is_empty();
        let needs_pool = sectors.is_empty()
            || self.spaces[frame.space].inode.is_some()
            || frame.flags.contains(Flags::AHEAD)
            || frame.touched.is_empty()
            || frame.is_stuck()
            || is_written_at_release
            || self.line.wants(id);
        if needs_pool {
            Sectors::empty()
        } else {
            sectors
        }
    }

    pub(crate) fn device_page(&self, id: FrameId) -> DevicePage {
        let frame = self.frame(id);
        DevicePage {
            device: self.spaces[frame.space].device,
            index: frame.index,
        }
    }

    /// Puts a seized frame out of the reach of hits, before it is freed.
    pub(super) fn withdraw_from_hits(&mut self, id: FrameId) {
        if self.frame(id).flags.contains(Flags::LISTED) {
            self.hits.unlist(id, |frame| self.device_page(frame));
        }
        self.hits.invalidate_bh_lrus(id);
    }

    /// Tells replacement of the hits since the last call, in the order of each frame's last.
    pub(crate) fn learn_of_hits(&mut self) {
        let (frames, log) = (&mut self.frames, &mut self.hit_log);
        self.hits.take_log(|id, uses| {
            if uses.exist() && frames[id as usize].space != NIL {
                frames[id as usize].note(uses);
                log.push((uses.time, id));
            }
        });
        if self.hit_log.is_empty() {
            return;
        }
        let mut log = mem::take(&mut self.hit_log);
        // One that was used twice, with others between, has shown a short gap between its uses.
        for &(_, id) in log.iter().rev() {
            if self.take_flag(id, Flags::REUSED_TWICE) {
                self.touch(id, Use::Repeated);
            }
        }
        log.sort_unstable();
        for (_, id) in log.drain(..) {
            let is_reused = self.take_flag(id, Flags::REUSED);
            self.touch(
                id,
                if is_reused {
                    Use::Repeated
                } else {
                    Use::Continued
                },
            );
            self.offer_if_victim(id);
        }
        self.hit_log = log;
    }

    fn take_flag(&mut self, id: FrameId, flag: Flags) -> bool {
        let flags = &mut self.frames[id as usize].flags;
        mem::replace(flags, *flags - flag).contains(flag)
    }
}

impl Frame {
    /// As `track_visit` does for a use that the pool serves.
    fn note(&mut self, uses: Uses) {
        if uses.were_repeated() || self.touched.intersects(uses.asked) {
            self.flags |= Flags::REUSED;
            self.touched = Sectors::empty();
        }
        self.flags.set(Flags::REUSED_TWICE, uses.were_apart());
        self.touched |= uses.asked;
    }
}

//! The default policy: LIRS, with timestamps in place of its stack, and a cold share that adapts.
//!
//! A page becomes hot when the gap between its last two uses is shorter than the time that the
//! oldest hot page has gone unused. Victims are cold. So a scan, or a loop too long for the pool,
//! passes through the cold pages and leaves the hot ones alone.
//!
//! LIRS keeps 1% of the pool cold, which suits frequency and loses to LRU where recency rules.
//! Here that share follows the evidence, and with all of the pool cold this is LRU:
//!
//! - It grows when a cold page that just left is used, or LRU would have hit and we missed.
//! - It shrinks when a page that was just demoted is used, or we hit and LRU would have missed.

use super::history::History;
use super::lists::ListId;
use super::shadow::ShadowLru;
use super::{Cost, Lists, Replacement, Touch, Use};
use crate::pool::FrameId;

/// Read ahead. Such a page is not judged until its first use.
const UNREAD: ListId = 0;
/// Cold, after having been the oldest hot page.
const DEMOTED: ListId = 1;
const COLD: ListId = 2;
const HOT: ListId = 3;

/// A frame, in the units of the cold share.
const FRAME: u64 = 16;

pub(super) struct ScanResistant {
    lists: Lists,
    history: History,
    shadow: ShadowLru,
    frames: usize,
    cold_share: u64,
}

impl ScanResistant {
    pub(super) fn new(frames: usize) -> Self {
        let mut policy = Self {
            lists: Lists::new(4, frames),
            history: History::new(frames),
            shadow: ShadowLru::new(frames),
            frames,
            cold_share: 0,
        };
        policy.adapt(true, 0);
        policy
    }

    fn adapt(&mut self, grow: bool, step: u64) {
        let share = match grow {
            true => self.cold_share + step,
            false => self.cold_share.saturating_sub(step),
        };
        // Both kinds keep 1%, or there would be no evidence for turning back.
        let least = self.frames.div_ceil(100) as u64;
        let most = (self.frames as u64 - least).max(least);
        self.cold_share = share.clamp(least * FRAME, most * FRAME);
    }

    fn max_hot(&self) -> usize {
        self.frames - (self.cold_share / FRAME) as usize
    }

    fn beats_oldest_hot(&self, stamp: u32) -> bool {
        let oldest = self.lists.oldest(HOT);
        oldest.is_none_or(|oldest| self.lists.since(stamp) < self.lists.age(oldest))
    }

    /// Whether a page that was missed is hot.
    fn judge_miss(&mut self, touch: Touch) -> bool {
        let ghost = self.history.take(touch.key);
        if let Some(ghost) = ghost.as_ref().filter(|ghost| ghost.just_left) {
            self.adapt(!ghost.was_hot, FRAME);
        }
        ghost.is_some_and(|ghost| self.beats_oldest_hot(ghost.stamp))
            || touch.spare_room && self.lists.len(HOT) < self.max_hot()
    }

    /// Whether a page that was hit is hot.
    fn judge_hit(&mut self, frame: FrameId) -> bool {
        let list = self.lists.list_of(frame);
        if list == Some(DEMOTED) {
            self.adapt(false, FRAME);
        }
        list == Some(HOT) || self.beats_oldest_hot(self.lists.stamp_of(frame))
    }
}

impl Replacement for ScanResistant {
    fn lists(&mut self) -> &mut Lists {
        &mut self.lists
    }

    fn admit(&mut self, frame: FrameId) {
        self.lists.push(UNREAD, frame);
        self.lists.stamp(frame);
    }

    fn touch(&mut self, frame: FrameId, touch: Touch) {
        let hit = match touch.kind {
            Use::First => false,
            // Twice running, as in a read and then a write, is one visit.
            Use::Repeated if self.lists.age(frame) > 0 => true,
            Use::Repeated | Use::Continued => return,
        };
        if self.shadow.access(touch.key) == Some(!hit) {
            // Half a frame: the sample is noisier than the other evidence.
            self.adapt(!hit, self.shadow.scale(FRAME / 2));
        }
        let hot = match hit {
            true => self.judge_hit(frame),
            false => self.judge_miss(touch),
        };
        self.lists.push(if hot { HOT } else { COLD }, frame);
        self.lists.stamp(frame);
        // One makes room for this page, and one follows the share.
        for _ in 0..2 {
            if self.lists.len(HOT) > self.max_hot()
                && let Some(oldest) = self.lists.oldest(HOT)
            {
                self.lists.push(DEMOTED, oldest);
            }
        }
    }

    fn candidate(&mut self, cost: &dyn Fn(FrameId) -> Cost) -> Option<FrameId> {
        let lists = &self.lists;
        let first_of = |order: &[ListId]| order.iter().find_map(|&list| lists.oldest(list));
        let abandoned = lists.oldest(UNREAD).filter(|&frame| {
            lists.len(UNREAD) > self.frames / 4 || lists.age(frame) as usize > 4 * self.frames
        });
        // A stream of writes needs room to gather, or each page would be written by itself.
        let cramped = lists.len(DEMOTED) + lists.len(COLD) < self.frames / 8;
        let cold = first_of(&[DEMOTED, COLD]).filter(|&frame| {
            let Cost { dirty, locked } = cost(frame);
            !(cramped && (dirty || locked))
        });
        abandoned
            .or(cold)
            .or_else(|| first_of(&[HOT, DEMOTED, COLD, UNREAD]))
    }

    fn is_in_working_set(&self, frame: FrameId) -> bool {
        self.lists.list_of(frame) == Some(HOT)
    }

    fn resize(&mut self, frames: usize) {
        self.frames = frames;
        self.adapt(true, 0);
    }

    fn evicting(&mut self, frame: FrameId, key: u64) {
        let list = self.lists.list_of(frame);
        if list != Some(UNREAD) {
            let stamp = self.lists.stamp_of(frame);
            self.history.insert(key, stamp, list != Some(COLD));
        }
    }
}

//! The default policy: LIRS with timestamps in place of its stack.

use super::history::History;
use super::lists::ListId;
use super::{Cost, Lists, Replacement, Touch, Use};
use crate::pool::FrameId;

const UNREAD: ListId = 0;
const COLD: ListId = 1;
const HOT: ListId = 2;

pub(super) struct ScanResistant {
    lists: Lists,
    history: History,
    frames: usize,
    cold_target: usize,
}

impl ScanResistant {
    pub(super) fn new(frames: usize) -> Self {
        Self {
            lists: Lists::new(3, frames),
            history: History::new(3 * frames),
            frames,
            cold_target: frames.div_ceil(50),
        }
    }

    fn beats_oldest_hot(&self, stamp: u32) -> bool {
        let oldest = self.lists.oldest(HOT);
        oldest.is_none_or(|oldest| self.lists.since(stamp) < self.lists.age(oldest))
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
        let hot = match touch.kind {
            Use::Continued => return,
            Use::Repeated if self.lists.age(frame) == 0 => return,
            Use::Repeated => {
                self.lists.list_of(frame) == Some(HOT)
                    || self.beats_oldest_hot(self.lists.stamp_of(frame))
            }
            Use::First => {
                let last_use = self.history.take(touch.key);
                last_use.is_some_and(|stamp| self.beats_oldest_hot(stamp))
                    || touch.spare_room && self.lists.len(HOT) + self.cold_target < self.frames
            }
        };
        self.lists.push(if hot { HOT } else { COLD }, frame);
        self.lists.stamp(frame);
        if self.lists.len(HOT) + self.cold_target > self.frames
            && let Some(oldest) = self.lists.oldest(HOT)
        {
            self.lists.push(COLD, oldest);
        }
    }

    fn candidate(&mut self, cost: &dyn Fn(FrameId) -> Cost) -> Option<FrameId> {
        let lists = &self.lists;
        let unread = lists.oldest(UNREAD).filter(|&frame| {
            lists.len(UNREAD) > self.frames / 4 || lists.age(frame) as usize > 4 * self.frames
        });
        let cold = lists.oldest(COLD).filter(|&frame| {
            let Cost { dirty, locked } = cost(frame);
            let floor = if dirty || locked { self.frames / 8 } else { 0 };
            lists.len(COLD) >= floor
        });
        let fallback = || {
            [HOT, COLD, UNREAD]
                .into_iter()
                .find_map(|list| lists.oldest(list))
        };
        unread.or(cold).or_else(fallback)
    }

    fn evicting(&mut self, frame: FrameId, key: u64) {
        let stamp = self.lists.stamp_of(frame);
        if self.lists.list_of(frame) != Some(UNREAD) && self.beats_oldest_hot(stamp) {
            self.history.insert(key, stamp);
        }
    }
}

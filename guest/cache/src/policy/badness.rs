//! Linux 0.11's choice: the least `2 * dirty + locked`, oldest first.
//!
//! Linux scanned the whole pool for it. Here each badness has two lists: frames in the order of
//! their release, and frames in the order in which I/O brought them to that badness. The older of
//! the two heads goes first.

use super::lists::ListId;
use super::{Cost, Lists, Replacement, Touch};
use crate::pool::FrameId;

const LEVELS: ListId = 4;

pub(super) struct Badness(Lists);

impl Badness {
    pub(super) fn new(frames: usize) -> Self {
        Self(Lists::new(2 * usize::from(LEVELS), frames))
    }
}

impl Replacement for Badness {
    fn lists(&mut self) -> &mut Lists {
        &mut self.0
    }

    fn admit(&mut self, frame: FrameId) {
        self.0.push(0, frame);
        self.0.park(frame);
    }

    fn touch(&mut self, frame: FrameId, _touch: Touch) {
        self.0.park(frame);
    }

    fn offer(&mut self, frame: FrameId, cost: Cost) {
        let badness = 2 * ListId::from(cost.dirty) + ListId::from(cost.locked);
        if self.0.is_parked(frame) {
            self.0.stamp(frame);
            self.0.push(badness, frame);
        } else if self.0.list_of(frame).map(|list| list % LEVELS) != Some(badness) {
            self.0.push(LEVELS + badness, frame);
        }
    }

    fn ranks_by_cost(&self) -> bool {
        true
    }

    fn candidate(&mut self, _cost: &dyn Fn(FrameId) -> Cost) -> Option<FrameId> {
        (0..LEVELS).find_map(|badness| {
            [badness, LEVELS + badness]
                .into_iter()
                .filter_map(|list| self.0.oldest(list))
                .max_by_key(|&frame| self.0.age(frame))
        })
    }
}

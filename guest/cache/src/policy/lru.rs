//! Least recently used.

use super::{Cost, Lists, Replacement, Touch};
use crate::pool::FrameId;

pub(super) struct Lru(Lists);

impl Lru {
    pub(super) fn new(frames: usize) -> Self {
        Self(Lists::new(1, frames))
    }
}

impl Replacement for Lru {
    fn lists(&mut self) -> &mut Lists {
        &mut self.0
    }

    fn admit(&mut self, frame: FrameId) {
        self.0.push(0, frame);
    }

    /// As in Unix, a buffer in use is off the list, and its release makes it the newest.
    fn touch(&mut self, frame: FrameId, _touch: Touch) {
        self.0.park(frame);
    }

    fn candidate(&mut self, _cost: &dyn Fn(FrameId) -> Cost) -> Option<FrameId> {
        self.0.oldest(0)
    }
}

//! Linux 2.6's active and inactive lists.

use super::lists::ListId;
use super::{Cost, Lists, Replacement, Touch, Use};
use crate::pool::FrameId;

const INACTIVE: ListId = 0;
const ACTIVE: ListId = 1;

pub(super) struct TwoList {
    lists: Lists,
    /// The rest of the pool gives new pages time for their second access.
    max_active: usize,
}

impl TwoList {
    pub(super) fn new(frames: usize) -> Self {
        let mut policy = Self {
            lists: Lists::new(2, frames),
            max_active: 0,
        };
        policy.resize(frames);
        policy
    }
}

impl Replacement for TwoList {
    fn lists(&mut self) -> &mut Lists {
        &mut self.lists
    }

    fn admit(&mut self, frame: FrameId) {
        self.lists.push(INACTIVE, frame);
    }

    fn touch(&mut self, frame: FrameId, touch: Touch) {
        if touch.kind != Use::Repeated {
            return;
        }
        self.lists.push(ACTIVE, frame);
        if self.lists.len(ACTIVE) > self.max_active
            && let Some(oldest) = self.lists.oldest(ACTIVE)
        {
            self.lists.push(INACTIVE, oldest);
        }
    }

    fn is_in_working_set(&self, frame: FrameId) -> bool {
        self.lists.list_of(frame) == Some(ACTIVE)
    }

    fn resize(&mut self, frames: usize) {
        self.max_active = frames * 2 / 3;
    }

    fn candidate(&mut self, _cost: &dyn Fn(FrameId) -> Cost) -> Option<FrameId> {
        self.lists.oldest(INACTIVE).or(self.lists.oldest(ACTIVE))
    }
}

//! Replacement policies. Each does O(1) work for a hit or an eviction.
//!
//! The pool may refuse a candidate, which is then parked: off its list until it is offered again.
//! So no search passes the same busy frame twice.

mod badness;
mod history;
mod lists;
mod lru;
mod scan_resistant;
mod shadow;
mod two_list;

use alloc::boxed::Box;

use self::lists::Lists;
use crate::Policy;
use crate::pool::FrameId;

/// What it takes to reuse a frame that nobody refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cost {
    pub(crate) dirty: bool,
    pub(crate) locked: bool,
}

/// How an access relates to the page's earlier ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    /// The first since it entered the pool.
    First,
    /// Another part of the page: the same visit, which says nothing about reuse.
    Continued,
    Repeated,
}

/// One access to a page.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Touch {
    pub(crate) kind: Use,
    /// A hash of the page's name.
    pub(crate) key: u64,
    /// The pool has free frames, so that nothing gave way to this page.
    pub(crate) spare_room: bool,
}

pub(crate) trait Replacement: Send {
    fn lists(&mut self) -> &mut Lists;

    /// A page enters the pool. Unless it was read ahead, a first touch follows at once.
    fn admit(&mut self, frame: FrameId);

    fn touch(&mut self, frame: FrameId, touch: Touch);

    /// The frame that should go next, of those not parked.
    fn candidate(&mut self, cost: &dyn Fn(FrameId) -> Cost) -> Option<FrameId>;

    /// The frame lost its last reference, or has none and changed its cost.
    fn offer(&mut self, frame: FrameId, _cost: Cost) {
        self.lists().unpark(frame);
    }

    fn park(&mut self, frame: FrameId) {
        self.lists().park(frame);
    }

    /// Makes a candidate that was parked the first again.
    fn put_back(&mut self, frame: FrameId) {
        self.lists().unpark_as_oldest(frame);
    }

    /// Whether a candidate that needs I/O means that no other is ready.
    fn ranks_by_cost(&self) -> bool {
        false
    }

    /// Whether a candidate is one that a scan must not push out.
    fn is_in_working_set(&self, _frame: FrameId) -> bool {
        false
    }

    /// The pool can now expect to have this many frames.
    fn resize(&mut self, _frames: usize) {}

    /// The candidate is about to be removed for lack of room.
    fn evicting(&mut self, _frame: FrameId, _key: u64) {}

    fn remove(&mut self, frame: FrameId) {
        self.lists().remove(frame);
    }
}

pub(crate) fn new(policy: Policy, frames: usize) -> Box<dyn Replacement> {
    match policy {
        Policy::ScanResistant => Box::new(scan_resistant::ScanResistant::new(frames)),
        Policy::Lru => Box::new(lru::Lru::new(frames)),
        Policy::Badness => Box::new(badness::Badness::new(frames)),
        Policy::TwoList => Box::new(two_list::TwoList::new(frames)),
    }
}

//! One page of the pool, and the state of each of its sectors.

use super::radix::Tags;
use super::{PageName, SpaceId};
use crate::policy::Cost;
use crate::sectors::Sectors;
use crate::slab::NIL;

pub(crate) type FrameId = u32;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default)]
    pub(super) struct Flags: u8 {
        /// Read ahead, and not yet asked for.
        const AHEAD = 1;
        /// Freed as soon as it is unused, unless some of it is valid by then.
        const DISCARD = 2;
        /// Write-back found it locked, and left the write to its release.
        const DEFERRED = 4;
        /// Its gate is open, so hits may have locks and references that it does not show.
        const OPEN = 8;
        /// Its gate stays closed until the pool's lock is released.
        const SEIZED = 16;
        /// It is in the directory where hits look.
        const LISTED = 32;
        /// What replacement is about to be told of its hits.
        const REUSED = 64;
        const REUSED_TWICE = 128;
    }
}

pub(crate) struct Frame {
    pub(super) index: u64,
    /// `NIL` while the frame is free.
    pub(super) space: SpaceId,
    /// The first of its entries in the hash chains.
    pub(super) extents: u32,
    pub(super) references: u32,
    /// When it became dirty, in milliseconds that wrap.
    pub(super) dirtied_at: u32,
    pub(crate) valid: Sectors,
    pub(crate) dirty: Sectors,
    /// Held by a task or by a device.
    pub(super) locked: Sectors,
    /// Locked for a write. They are not dirty meanwhile, and are again if it fails.
    pub(super) writing: Sectors,
    /// Dirty because a write failed.
    pub(super) unwritten: Sectors,
    /// Asked for during the current visit to the page.
    pub(super) touched: Sectors,
    /// May have unlocked references, so that an unlock is not their last release.
    pub(super) shared: Sectors,
    pub(super) flags: Flags,
}

impl Frame {
    pub(super) const FREE: Self = Self {
        index: 0,
        space: NIL,
        extents: NIL,
        references: 0,
        dirtied_at: 0,
        valid: Sectors::empty(),
        dirty: Sectors::empty(),
        locked: Sectors::empty(),
        writing: Sectors::empty(),
        unwritten: Sectors::empty(),
        touched: Sectors::empty(),
        shared: Sectors::empty(),
        flags: Flags::empty(),
    };

    pub(crate) fn name(&self) -> PageName {
        PageName {
            space: self.space,
            index: self.index,
        }
    }

    pub(super) fn tags(&self) -> Tags {
        let mut tags = Tags::empty();
        tags.set(Tags::DIRTY, !self.dirty.is_empty());
        tags.set(Tags::WRITEBACK, !self.writing.is_empty());
        tags
    }

    pub(super) fn cost(&self) -> Cost {
        Cost {
            dirty: !self.dirty.is_empty(),
            locked: !self.locked.is_empty(),
        }
    }

    /// Its last write failed, so it is no victim until another has been tried.
    pub(super) fn is_stuck(&self) -> bool {
        !self.unwritten.is_empty()
    }

    pub(super) fn is_unused(&self) -> bool {
        self.space != NIL && self.references == 0 && self.locked.is_empty()
    }
}

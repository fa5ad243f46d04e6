//! Takes and gives back references to frames, and locks on their sectors.
//!
//! A reference keeps a frame from being evicted. A lock also lends its holder the sectors' memory.
//! `brelse` is [`Pool::unlock`], then [`Pool::release`].

use headcrash_rt::block::Urgency;

use super::frame::Flags;
use super::{FrameId, Grant, PageName, Pool};
use crate::Writes;
use crate::memory::Lease;
use crate::sectors::Sectors;

impl Pool {
    /// Takes a reference, without telling the counters or the replacement policy.
    pub(crate) fn refer(&mut self, id: FrameId) {
        self.seize(id).references += 1;
    }

    /// Notes that a task keeps `sectors` without their lock. [`Writes::OnRelease`] then puts off
    /// their write until the frame's last reference is gone.
    pub(crate) fn share(&mut self, id: FrameId, sectors: Sectors) {
        self.frames[id as usize].shared |= sectors;
    }

    /// Whether a task or a device has some of a page.
    pub(crate) fn is_locked(&mut self, page: PageName) -> bool {
        self.find(page)
            .is_some_and(|id| !self.seize(id).locked.is_empty())
    }

    /// Locks unlocked sectors, for a caller that has a reference.
    pub(crate) fn lock(&mut self, id: FrameId, sectors: Sectors) -> Grant {
        let frame = self.seize(id);
        frame.locked |= sectors;
        Grant {
            frame: id,
            blank: sectors - frame.valid,
            bytes: self.hits.gate(id).memory.lend(sectors),
        }
    }

    /// Gives back a lock and its memory, and keeps the reference.
    pub(crate) fn unlock(&mut self, id: FrameId, bytes: Lease) {
        let sectors = bytes.sectors();
        self.seize(id);
        self.hits.gate(id).memory.take_back(bytes);
        self.discard_if_stale(id, sectors);
        self.update(id, |frame| frame.locked -= sectors);
        if self.frame(id).flags.contains(Flags::DEFERRED) {
            self.write_deferred(id);
        }
    }

    /// Starts the write that write-back could not, because the frame was locked. What another
    /// task still has locked waits for that task's unlock.
    fn write_deferred(&mut self, id: FrameId) {
        self.write_dirty(id, Urgency::DelayedWrite);
        let frame = &mut self.frames[id as usize];
        frame.flags.set(Flags::DEFERRED, !frame.dirty.is_empty());
    }

    /// Gives back a reference. The frame may be free afterwards.
    pub(crate) fn release(&mut self, id: FrameId) {
        let is_written = self.settings.writes == Writes::OnRelease;
        let frame = self.seize(id);
        if frame.references == 1 {
            frame.shared = Sectors::empty();
        }
        if is_written {
            // A write that has failed is not repeated at every release.
            let released = !(frame.shared | frame.unwritten);
            self.write(id, released, Urgency::DelayedWrite);
        }
        self.update(id, |frame| frame.references -= 1);
    }
}

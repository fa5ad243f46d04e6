//! Keeps one copy of each disk sector: a frame claims a sector before it uses it.
//!
//! A sector can be reached through its device's page, through a file's page, and through another
//! file's once the first has freed it. Two copies would drift apart, so the hash chains record
//! which frame has each sector. A frame that has sectors which another wants is its [`Rival`].
//!
//! To claim sectors from rivals:
//!
//! 1. Wait until the rivals' copies are unlocked, and written if they were dirty.
//! 2. Copy their contents over.
//! 3. Make the rivals forget them.
//! 4. Record the new owner in the hash chains.
//!
//! Only the first step sleeps, so no other task ever sees a sector half moved.

use headcrash_rt::block::DeviceId;

use super::chains::Rival;
use super::{Blocked, FrameId, Pool, RivalWrites};
use crate::sectors::{Placement, Sectors};

impl Pool {
    /// Makes a frame the owner of the disk sectors in `placement`. Its own part must be unlocked.
    ///
    /// `new` sectors have just been allocated to a file. A rival's copy of those is a previous
    /// owner's data, so it is dropped without being written or copied.
    pub(super) fn claim(
        &mut self,
        id: FrameId,
        placement: Placement,
        new: Sectors,
        writes: &mut RivalWrites,
    ) -> Result<(), Blocked> {
        let (device, wanted) = self.unclaimed(id, placement);
        if wanted.mapped.is_empty() {
            return Ok(());
        }
        self.wait_for_direct_writes(device, wanted)?;
        let rivals = self.chains.rivals(device, wanted, id);
        self.settle_rivals(&rivals, new, writes)?;
        for rival in &rivals {
            self.copy_from(id, rival, new);
        }
        self.discard_rivals(&rivals);
        self.record_owner(id, device, wanted);
        Ok(())
    }

    /// Claims sectors for a read that nobody has asked for, and returns those to read. Such a read
    /// is not worth a wait, so it leaves out what is locked, awaited, has a rival or is owed zeros,
    /// and what is valid.
    pub(super) fn claim_uncontested(&mut self, id: FrameId, placement: Placement) -> Sectors {
        let frame = self.seize(id);
        let (page, absent) = (frame.name(), placement.mapped - frame.valid - frame.locked);
        let missing = absent - self.line.promised(id) - self.sectors_owed_zeros(page);
        if missing.is_empty() {
            return missing;
        }
        let (device, wanted) = self.unclaimed(id, placement.only(missing));
        if self.direct_write_on(device, wanted).is_some() {
            return Sectors::empty();
        }
        let rivals = self.chains.rivals(device, wanted, id);
        let uncontested = missing - rivals.iter().map(|rival| rival.ours).collect();
        self.record_owner(id, device, wanted.only(uncontested));
        uncontested
    }

    /// The frame's device, and the part of `placement` that the frame does not own yet.
    fn unclaimed(&self, id: FrameId, placement: Placement) -> (DeviceId, Placement) {
        let frame = self.frame(id);
        let space = &self.spaces[frame.space];
        match space.page_operations {
            // Such a file's pages have no place on the device that the cache knows of.
            Some(_) => (space.device, Placement::default()),
            None => (
                space.device,
                placement.beyond(&self.chains.placement(frame.extents)),
            ),
        }
    }

    fn record_owner(&mut self, id: FrameId, device: DeviceId, placement: Placement) {
        let frame = &mut self.frames[id as usize];
        self.chains.map(&mut frame.extents, id, device, placement);
    }

    /// Copies the contents that a rival has and this frame lacks, except for `new` sectors.
    ///
    /// That saves a read. Without it, two tasks that want one sector through different pages could
    /// each take it from the other and sleep on a fresh read, for ever.
    fn copy_from(&mut self, id: FrameId, rival: &Rival, new: Sectors) {
        for (ours, theirs) in rival.pairs() {
            let is_lacking = !(self.frame(id).valid | new).contains(ours);
            if is_lacking && self.frame(rival.frame).valid.contains(theirs) {
                let source = self.hits.gate(rival.frame).memory.lend(theirs);
                let mut copy = self.hits.gate(id).memory.lend(ours);
                copy.copy_from_slice(&source);
                self.hits.gate(rival.frame).memory.take_back(source);
                self.hits.gate(id).memory.take_back(copy);
                self.frames[id as usize].valid |= ours;
            }
        }
    }

    /// Claims blocks for sectors that the caller has locked and filled, and marks them dirty.
    pub(crate) fn claim_and_dirty(
        &mut self,
        id: FrameId,
        placement: Placement,
        writes: &mut RivalWrites,
    ) -> Result<(), Blocked> {
        (self.check_not_stale(id, placement.mapped)).map_err(Blocked::Failed)?;
        // They are overwritten whole, so no other copy is worth keeping.
        self.claim(id, placement, placement.mapped, writes)?;
        self.mark_dirty(id, placement.mapped);
        self.forgive_zeros(self.frame(id).name(), placement.mapped);
        Ok(())
    }
}

//! One copy of each block: a frame takes sectors from any other frame before it uses them.

use headcrash_rt::block::{DeviceId, Urgency};

use super::chains::Rival;
use super::frame::Flags;
use super::{Blocked, Channel, FrameId, PageName, Pool};
use crate::sectors::{Placement, Sectors};
use crate::slab::NIL;

/// What direct I/O needs done with cached copies, once they are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copies {
    Keep,
    Drop,
}

impl Pool {
    /// Maps unlocked sectors of a frame. A copy elsewhere is written if dirty, then moved here;
    /// a copy of `new` blocks is from their previous life, and is dropped.
    ///
    /// `wrote` remembers that this caller has started those writes.
    pub(super) fn claim(
        &mut self,
        id: FrameId,
        placement: Placement,
        new: Sectors,
        wrote: &mut bool,
    ) -> Result<(), Blocked> {
        let (device, wanted) = self.unclaimed(id, placement);
        if wanted.mapped.is_empty() {
            return Ok(());
        }
        let rivals = self.chains.rivals(device, wanted, id);
        self.write_rivals(&rivals, new, wrote)?;
        for rival in &rivals {
            self.copy_from(id, rival, new);
        }
        self.discard_rivals(&rivals);
        let frame = &mut self.frames[id as usize];
        self.chains.map(&mut frame.extents, id, device, wanted);
        Ok(())
    }

    /// Maps what a guess may read: sectors that are unlocked, not valid, and cached nowhere else.
    pub(super) fn claim_missing(&mut self, id: FrameId, placement: Placement) -> Sectors {
        let frame = self.frame(id);
        let missing = placement.mapped - frame.valid - frame.locked;
        if missing.is_empty() {
            return missing;
        }
        let (device, wanted) = self.unclaimed(id, placement.only(missing));
        let rivals = self.chains.rivals(device, wanted, id);
        let missing = missing - rivals.iter().map(|rival| rival.ours).collect();
        let frame = &mut self.frames[id as usize];
        self.chains
            .map(&mut frame.extents, id, device, wanted.only(missing));
        missing
    }

    fn unclaimed(&self, id: FrameId, placement: Placement) -> (DeviceId, Placement) {
        let frame = self.frame(id);
        let claimed = self.chains.placement(frame.extents);
        (self.spaces[frame.space].device, placement.beyond(&claimed))
    }

    /// Succeeds once every rival is unlocked, and clean unless it is `obsolete`.
    fn write_rivals(
        &mut self,
        rivals: &[Rival],
        obsolete: Sectors,
        wrote: &mut bool,
    ) -> Result<(), Blocked> {
        let mut started = false;
        for rival in rivals.iter().filter(|rival| !obsolete.contains(rival.ours)) {
            let unwritten = self.frame(rival.frame).unwritten & rival.theirs;
            if *wrote && let Some(error) = self.failure(rival.frame, unwritten) {
                return Err(Blocked::Failed(error.into()));
            }
            started |= self.write(rival.frame, rival.theirs, Urgency::WaitedFor);
        }
        *wrote |= started;
        let locked = |rival: &&Rival| self.frame(rival.frame).locked.intersects(rival.theirs);
        match rivals.iter().find(locked) {
            Some(rival) => Err(Blocked::Sleep(Channel::Unlocked(rival.frame))),
            None => Ok(()),
        }
    }

    /// Saves a read; and two tasks that want the same block cannot keep undoing each other's.
    fn copy_from(&mut self, id: FrameId, rival: &Rival, except: Sectors) {
        let both = self
            .frames
            .get_disjoint_mut([id as usize, rival.frame as usize]);
        let [to, from] = both.expect("a frame is not its own rival");
        let spare = &mut self.spare_runs;
        let pairs = rival.ours.each().zip(rival.theirs.each());
        for (ours, theirs) in pairs.map(|(a, b)| (Sectors::one(a), Sectors::one(b))) {
            if from.valid.contains(theirs) && !(to.valid | except).contains(ours) {
                let source = from.memory.take(theirs, spare);
                let mut copy = to.memory.take(ours, spare);
                copy.copy_from_slice(&source);
                from.memory.put(theirs, source, spare);
                to.memory.put(ours, copy, spare);
                to.valid |= ours;
            }
        }
    }

    fn discard_rivals(&mut self, rivals: &[Rival]) {
        for rival in rivals {
            // A frame can be listed twice, and be freed the first time.
            if self.frame(rival.frame).space != NIL {
                self.discard(rival.frame, rival.theirs);
            }
        }
    }

    /// Forgets sectors, dirty or not. Nobody but the caller may have them locked.
    pub(crate) fn discard(&mut self, id: FrameId, sectors: Sectors) {
        self.chains
            .unmap(&mut self.frames[id as usize].extents, sectors);
        self.clear_failures(id, sectors);
        self.update(id, |frame| {
            frame.valid -= sectors;
            frame.dirty -= sectors;
            frame.unwritten -= sectors;
            frame.flags |= Flags::DISCARD;
        });
    }

    /// Forgets sectors of a page, if it is cached, once they are unlocked.
    pub(crate) fn forget<E>(&mut self, name: PageName, sectors: Sectors) -> Result<(), Blocked<E>> {
        if let Some(id) = self.find(name) {
            self.wait_unlocked(id, sectors)?;
            self.discard(id, sectors);
        }
        Ok(())
    }

    /// Makes the device agree with the cache about the blocks of a page, for direct I/O.
    pub(crate) fn write_copies(
        &mut self,
        name: PageName,
        placement: Placement,
        new: Sectors,
        copies: Copies,
        wrote: &mut bool,
    ) -> Result<(), Blocked> {
        let device = self.spaces[name.space].device;
        let rivals = self.chains.rivals(device, placement, NIL);
        self.write_rivals(&rivals, new, wrote)?;
        if copies == Copies::Drop {
            self.discard_rivals(&rivals);
            // The page may also remember these blocks as holes.
            self.forget(name, placement.mapped)?;
        }
        Ok(())
    }
}

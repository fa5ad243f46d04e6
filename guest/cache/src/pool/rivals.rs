//! Gets cached copies of disk sectors out of the way: of a frame's claim, or of direct I/O.

use alloc::vec::Vec;
use core::ops::Range;

use headcrash_rt::block::{DeviceId, Urgency};

use super::chains::Rival;
use super::{Blocked, FrameId, PageName, Pool};
use crate::sectors::{BlockSize, Placement, Sectors, page_parts};
use crate::slab::NIL;

/// Direct I/O has no frame, so every copy is a rival: even the one in the file's own page.
const NO_FRAME: FrameId = NIL;

/// Whether a task has started to write its rivals' dirty copies. It keeps this across its sleeps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum RivalWrites {
    /// Any failed write of a rival is from before, and deserves another try.
    #[default]
    NotStarted,
    /// A failed write is now the task's own error. To try again could go on for ever.
    Started,
}

/// What direct I/O needs done with cached copies, once they are written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Copies {
    /// For a read, which leaves them true.
    Keep,
    /// For a write, which makes them stale.
    Drop,
}

impl Pool {
    /// Succeeds once the rivals' copies are unlocked and on the disk, so that dropping them loses
    /// nothing. Copies of `new` sectors are a previous owner's data, and need only be unlocked.
    pub(super) fn settle_rivals(
        &mut self,
        rivals: &[Rival],
        new: Sectors,
        writes: &mut RivalWrites,
    ) -> Result<(), Blocked> {
        let mut started = false;
        for rival in rivals.iter().filter(|rival| !new.contains(rival.ours)) {
            if *writes == RivalWrites::Started {
                self.check_written(rival)?;
            }
            started |= self.write(rival.frame, rival.theirs, Urgency::WaitedFor);
        }
        if started {
            *writes = RivalWrites::Started;
        }
        // A write locks its sectors, so this waits for the writes as well as for other tasks.
        for rival in rivals {
            if let Err(blocked) = self.wait_unlocked(rival.frame, rival.theirs) {
                for other in rivals {
                    self.seize(other.frame);
                    self.line.wish_also(other.frame, other.theirs);
                }
                return Err(blocked);
            }
        }
        Ok(())
    }

    /// Fails if the last write of a rival's copy did.
    fn check_written(&self, rival: &Rival) -> Result<(), Blocked> {
        let unwritten = self.frame(rival.frame).unwritten & rival.theirs;
        match self.failure(rival.frame, unwritten) {
            Some(error) => Err(Blocked::Failed(error.into())),
            None => Ok(()),
        }
    }

    /// Makes settled rivals forget their copies.
    pub(super) fn discard_rivals(&mut self, rivals: &[Rival]) {
        for rival in rivals {
            // A frame can be listed twice, and be freed the first time.
            if self.frame(rival.frame).space != NIL {
                self.discard(rival.frame, rival.theirs);
            }
        }
    }

    /// Makes the device agree with the cache about the blocks of a page, for direct I/O.
    pub(crate) fn write_copies(
        &mut self,
        name: PageName,
        placement: Placement,
        new: Sectors,
        copies: Copies,
        writes: &mut RivalWrites,
    ) -> Result<(), Blocked> {
        let device = self.spaces[name.space].device;
        self.wait_for_direct_writes(device, placement)?;
        let rivals = self.chains.rivals(device, placement, NO_FRAME);
        self.settle_rivals(&rivals, new, writes)?;
        if copies == Copies::Drop {
            self.discard_rivals(&rivals);
            // The page may also hold zeros for these blocks, from when they were holes.
            self.forget(name, placement.mapped)?;
        }
        Ok(())
    }

    /// Drops the copies of a device's `bytes` that have been made since
    /// [`write_copies`](Self::write_copies). A direct write must start in the same step.
    pub(crate) fn drop_late_copies(
        &mut self,
        device: DeviceId,
        bytes: Range<u64>,
        writes: &mut RivalWrites,
    ) -> Result<(), Blocked> {
        self.yield_to_readers()?;
        let mut rivals = Vec::new();
        for part in page_parts(bytes.start, (bytes.end - bytes.start) as usize) {
            let sectors = BlockSize::SECTOR.covering(&part.bytes);
            let placement = Placement::identity(part.index, sectors);
            // One whose caller was cancelled may be under way, and a device may reorder the two.
            self.wait_for_direct_writes(device, placement)?;
            rivals.extend(self.chains.rivals(device, placement, NO_FRAME));
        }
        self.settle_rivals(&rivals, Sectors::empty(), writes)?;
        self.discard_rivals(&rivals);
        Ok(())
    }
}

//! `getblk`, `bread` and `brelse`, for buffers and pages alike.

use core::ops::Range;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::Urgency;

use super::frame::Flags;
use super::{Blocked, Channel, FrameId, PageName, Pool};
use crate::policy::{Touch, Use};
use crate::sectors::{Placement, SECTOR_SIZE, Sectors};
use crate::{BlockSize, Writes};

/// What a task wants of a page.
pub(crate) struct Access {
    pub(crate) page: PageName,
    pub(crate) block_size: BlockSize,
    /// The blocks that hold these bytes are locked.
    pub(crate) bytes: Range<usize>,
    /// Those of them whose contents are needed.
    pub(crate) needed: Sectors,
    /// Those of them that were just allocated, whose old contents mean nothing.
    pub(crate) new: Sectors,
    /// Where they lie. If a read is needed, it takes in any other blocks mapped here.
    pub(crate) placement: Placement,
}

impl Access {
    /// Wants the contents of these bytes, without yet knowing where they lie.
    pub(crate) fn reading(page: PageName, block_size: BlockSize, bytes: Range<usize>) -> Self {
        Self {
            page,
            block_size,
            needed: block_size.covering(&bytes),
            bytes,
            new: Sectors::empty(),
            placement: Placement::default(),
        }
    }

    pub(crate) fn sectors(&self) -> Sectors {
        self.block_size.covering(&self.bytes)
    }
}

/// What an access has done before it slept.
#[derive(Default)]
pub(crate) struct Progress {
    /// The frame that it holds a reference to.
    pub(crate) frame: Option<FrameId>,
    read: Sectors,
    wrote_rivals: bool,
    retried_stuck: bool,
}

/// A reference to a frame, and the lock of some of its sectors.
pub(crate) struct Grant {
    pub(crate) frame: FrameId,
    pub(crate) sectors: Sectors,
    pub(crate) bytes: DmaBuffer,
    /// Sectors that hold leftovers. The holder zeroes them, outside the pool's lock.
    pub(crate) blank: Sectors,
}

impl Pool {
    /// One try at an access.
    pub(crate) fn acquire(
        &mut self,
        access: &Access,
        progress: &mut Progress,
    ) -> Result<Grant, Blocked> {
        let sectors = access.sectors();
        let id = match progress.frame {
            Some(id) => {
                self.wait_unlocked(id, sectors)?;
                id
            }
            None => {
                let id = match self.find_unlocked(access)? {
                    Some(id) => id,
                    None => self.assign(access.page, &mut progress.retried_stuck)?,
                };
                self.begin_use(id, access);
                *progress.frame.insert(id)
            }
        };
        // A device's valid sectors are always mapped, but a file's may have been holes.
        let is_file = self.spaces[access.page.space].inode.is_some();
        if is_file || !self.frame(id).valid.contains(sectors) {
            let placement = access.placement.only(sectors);
            self.claim(id, placement, access.new, &mut progress.wrote_rivals)?;
            self.read_needed(id, access, progress)?;
        }
        progress.frame = None;
        let mut grant = self.lock(id, sectors);
        grant.blank |= access.new;
        // What is needed and still not valid is a hole, which reads as zeros.
        self.frames[id as usize].valid |= access.needed;
        Ok(grant)
    }

    /// Grants a read only if its bytes are cached, so that a hit needs no placement.
    pub(crate) fn acquire_cached<E>(
        &mut self,
        access: &Access,
    ) -> Result<Option<Grant>, Blocked<E>> {
        let found = self.find_unlocked(access)?;
        let cached = found.filter(|&id| self.frame(id).valid.contains(access.needed));
        Ok(cached.map(|id| {
            self.begin_use(id, access);
            self.lock(id, access.sectors())
        }))
    }

    /// The first two cases of `getblk`. The sleeper holds no reference, and searches again.
    fn find_unlocked<E>(&mut self, access: &Access) -> Result<Option<FrameId>, Blocked<E>> {
        let found = self.find_buffer(access.page, access.sectors());
        if let Some(id) = found {
            let unlocked = self.wait_unlocked(id, access.sectors());
            unlocked.inspect_err(|_| self.stats.busy_waits += 1)?;
        }
        Ok(found)
    }

    pub(crate) fn wait_unlocked<E>(&self, id: FrameId, sectors: Sectors) -> Result<(), Blocked<E>> {
        if self.frame(id).locked.intersects(sectors) {
            return Err(Blocked::Sleep(Channel::Unlocked(id)));
        }
        Ok(())
    }

    /// Takes a reference, and tells the counters and the policy.
    pub(crate) fn begin_use(&mut self, id: FrameId, access: &Access) {
        let sectors = access.sectors();
        let key = self.key(id);
        let space = &mut self.spaces[access.page.space];
        let frame = &mut self.frames[id as usize];
        frame.references += 1;
        let hit = frame.valid.contains(sectors);
        self.stats.hits += u64::from(hit);
        self.stats.misses += u64::from(!hit);
        self.stats.read_ahead_used += u64::from(hit && frame.flags.contains(Flags::AHEAD));
        frame.flags -= Flags::AHEAD;

        // Short reads in sequence share a sector at each seam, which is no reuse of it.
        let mut asked = BlockSize::SECTOR.covering(&access.bytes);
        if space.cursor == (access.page.index, access.bytes.start) {
            asked -= Sectors::span(0..access.bytes.start.div_ceil(SECTOR_SIZE));
        }
        space.cursor = (access.page.index, access.bytes.end);
        space.block_size = access.block_size;
        let kind = if frame.touched.is_empty() {
            Use::First
        } else if frame.touched.intersects(asked) {
            frame.touched = Sectors::empty();
            Use::Repeated
        } else {
            Use::Continued
        };
        frame.touched |= BlockSize::SECTOR.covering(&access.bytes);
        if space.inode.is_none() {
            self.recent[self.runtime.current_cpu()].move_to_front((access.page, sectors), id);
        }
        let touch = Touch {
            kind,
            key,
            spare_room: self.stats.cached_pages < self.settings.pages,
        };
        self.policy.touch(id, touch);
    }

    fn read_needed(
        &mut self,
        id: FrameId,
        access: &Access,
        progress: &mut Progress,
    ) -> Result<(), Blocked> {
        let missing = (access.needed & access.placement.mapped) - self.frame(id).valid;
        if missing.is_empty() {
            return Ok(());
        }
        if let Some(error) = self.failure(id, missing & progress.read) {
            return Err(Blocked::Failed(error.into()));
        }
        progress.read |= missing;
        let beside = self.claim_missing(id, access.placement.only(!access.sectors()));
        self.read(id, missing | beside, Urgency::WaitedFor);
        Err(Blocked::Sleep(Channel::Unlocked(id)))
    }

    /// Starts to read what is not cached of `placement`, and holds no reference.
    pub(crate) fn read_ahead(
        &mut self,
        page: PageName,
        placement: Placement,
    ) -> Result<(), Blocked> {
        let id = match self.find(page) {
            Some(id) => id,
            None => self.assign(page, &mut true)?,
        };
        let missing = self.claim_missing(id, placement);
        let frame = &mut self.frames[id as usize];
        if missing.is_empty() {
            self.update(id, |frame| frame.flags |= Flags::DISCARD);
            return Ok(());
        }
        self.stats.read_ahead += u64::from(!frame.flags.contains(Flags::AHEAD));
        frame.flags |= Flags::AHEAD;
        self.read(id, missing, Urgency::ReadAhead);
        Ok(())
    }

    /// Takes a reference that does not count as a use.
    pub(crate) fn refer(&mut self, id: FrameId) {
        self.frames[id as usize].references += 1;
    }

    /// Notes an unlocked reference to `sectors`, which are then not written until it is gone.
    pub(crate) fn share(&mut self, id: FrameId, sectors: Sectors) {
        self.frames[id as usize].shared |= sectors;
    }

    /// Locks unlocked sectors, for a caller that has a reference.
    pub(crate) fn lock(&mut self, id: FrameId, sectors: Sectors) -> Grant {
        let frame = &mut self.frames[id as usize];
        frame.locked |= sectors;
        Grant {
            frame: id,
            sectors,
            bytes: frame.memory.take(sectors, &mut self.spare_runs),
            blank: sectors - frame.valid,
        }
    }

    /// Gives back a lock, and keeps the reference.
    pub(crate) fn unlock(&mut self, id: FrameId, sectors: Sectors, bytes: DmaBuffer) {
        let memory = &mut self.frames[id as usize].memory;
        memory.put(sectors, bytes, &mut self.spare_runs);
        self.update(id, |frame| frame.locked -= sectors);
        if self.frame(id).flags.contains(Flags::DEFERRED) {
            self.write_dirty(id, Urgency::DelayedWrite);
            let frame = &mut self.frames[id as usize];
            frame.flags.set(Flags::DEFERRED, !frame.dirty.is_empty());
        }
    }

    /// Gives back a reference.
    pub(crate) fn release(&mut self, id: FrameId) {
        let frame = &mut self.frames[id as usize];
        if frame.references == 1 {
            frame.shared = Sectors::empty();
        }
        if self.settings.writes == Writes::OnRelease {
            let released = !(frame.shared | frame.unwritten);
            self.write(id, released, Urgency::DelayedWrite);
        }
        self.update(id, |frame| frame.references -= 1);
    }
}

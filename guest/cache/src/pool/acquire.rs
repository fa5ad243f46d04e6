//! Turns an [`Access`] into a [`Grant`]: `getblk` and `bread`, for buffers and pages alike.
//!
//! 1. Find the page's frame, or have `reclaim` assign it one. Take a reference, so that the frame
//!    is not evicted during the later steps.
//! 2. `claim` the disk sectors for that frame, so that no other has a copy of them.
//! 3. Read those that are needed and not yet in memory.
//! 4. Lock them.
//!
//! Any of the first three may have to wait. The task then sleeps, and starts again from the top,
//! since other tasks may have changed anything. [`Progress`] keeps it from doing a thing twice.

use headcrash_rt::block::Urgency;

use super::frame::Flags;
use super::reclaim::StuckRetry;
use super::{Access, Blocked, FrameId, Grant, PageName, Pool, RivalWrites};
use crate::sectors::{Placement, Sectors};

/// What the earlier tries at one access have done.
#[derive(Default)]
pub(crate) struct Progress {
    /// The frame that it has a reference to. A task that gives up must release it.
    pub(crate) frame: Option<FrameId>,
    /// The sectors that it has started to read. If one of them fails, so does the access.
    read: Sectors,
    rival_writes: RivalWrites,
    stuck_retry: StuckRetry,
}

impl Pool {
    /// One try at an access. After a sleep, call it again with the same `progress`.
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
            None => self.take_frame(access, progress)?,
        };
        if !self.is_claimed_and_valid(id, access.page, sectors) {
            let placement = access.placement.only(sectors);
            let claimed = self.claim(id, placement, access.new, &mut progress.rival_writes);
            claimed.inspect_err(|_| self.line.wish_also(id, sectors))?;
            self.read_needed(id, access, progress)?;
        }
        // The reference passes to the grant.
        progress.frame = None;
        let mut grant = self.lock(id, sectors);
        grant.blank |= access.new;
        // A needed sector that is still not valid is a hole in a file. It is among the blank ones,
        // and zeros are its true contents.
        self.frames[id as usize].valid |= access.needed;
        Ok(grant)
    }

    /// Grants a read if its bytes are cached, and otherwise returns `None`. A file's reader tries
    /// this first, so that on a hit it need not ask the file system for a placement.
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

    /// Finds or assigns the page's frame, and takes a reference to it.
    fn take_frame(&mut self, access: &Access, progress: &mut Progress) -> Result<FrameId, Blocked> {
        let id = match self.find_unlocked(access)? {
            Some(id) => id,
            None => self.assign(access.page, &mut progress.stuck_retry)?,
        };
        self.begin_use(id, access);
        progress.frame = Some(id);
        Ok(id)
    }

    /// The page's frame, if it has one. While the wanted sectors are locked, the task sleeps with
    /// no reference, as in `getblk`. The frame may be evicted meanwhile, so it searches again.
    fn find_unlocked<E>(&mut self, access: &Access) -> Result<Option<FrameId>, Blocked<E>> {
        let found = self.find(access.page);
        if let Some(id) = found {
            let unlocked = self.wait_unlocked(id, access.sectors());
            unlocked.inspect_err(|_| self.stats.busy_waits += 1)?;
            self.yield_room(id, access.sectors())?;
        }
        Ok(found)
    }

    /// Whether there is surely nothing to claim or read. That is never sure of a file's page: a
    /// valid sector may be the zeros of a hole, which this access is giving a block.
    fn is_claimed_and_valid(&self, id: FrameId, page: PageName, sectors: Sectors) -> bool {
        self.spaces[page.space].inode.is_none() && self.frame(id).valid.contains(sectors)
    }

    /// Succeeds once the needed sectors are in memory. Until then, it starts a read and sleeps.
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
        // Only this access's own read can fail it. A sector that failed earlier gets another try.
        if let Some(error) = self.failure(id, missing & progress.read) {
            return Err(Blocked::Failed(error.into()));
        }
        progress.read |= missing;
        let rest_of_page = access.placement.only(!access.sectors());
        let along = self.claim_uncontested(id, rest_of_page);
        self.read(id, missing | along, Urgency::WaitedFor);
        Err(self.sleep_for(id, access.sectors()))
    }

    /// Starts to read what is not cached of `placement`. These are the same steps, but with no
    /// reference and no lock for the task, since nobody has asked for the page yet.
    pub(crate) fn read_ahead(
        &mut self,
        page: PageName,
        placement: Placement,
    ) -> Result<(), Blocked> {
        let id = match self.find(page) {
            Some(id) => id,
            // A guess is not worth repeating failed writes to make room for.
            None => self.assign(page, &mut StuckRetry::Spent)?,
        };
        let missing = self.claim_uncontested(id, placement);
        if missing.is_empty() {
            // Frees the frame, if it was assigned for nothing.
            self.update(id, |frame| frame.flags |= Flags::DISCARD);
            return Ok(());
        }
        let frame = &mut self.frames[id as usize];
        self.stats.read_ahead += u64::from(!frame.flags.contains(Flags::AHEAD));
        frame.flags |= Flags::AHEAD;
        self.read(id, missing, Urgency::ReadAhead);
        Ok(())
    }
}

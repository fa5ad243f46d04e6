//! Giving frames to pages, and taking them back.

use alloc::vec::Vec;

use headcrash_rt::block::Urgency;

use super::frame::{Flags, Frame};
use super::line::Subject;
use super::{Blocked, Channel, FrameId, PageName, Pool, SpaceId};
use crate::Error;
use crate::hits::mix;
use crate::sectors::Sectors;

/// How many pages whose writes failed are tried again before the pool is called clogged.
const RETRIED_PAGES: usize = 16;

/// A page whose write failed is stuck: it cannot be evicted. When only such pages could make room,
/// a task may try their writes again, once. It keeps this across its sleeps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum StuckRetry {
    #[default]
    Available,
    /// If stuck pages are still in the way, the task fails with [`Error::Clogged`].
    Spent,
}

/// The victims that one search has parked only for its own duration.
#[derive(Default)]
struct Spared {
    /// An earlier call waits for them.
    promised: Vec<FrameId>,
    /// Another CPU's `bh_lru` refers to them.
    recent: Vec<FrameId>,
}

impl Pool {
    /// Gives a frame to a page that has none, and evicts another page if need be.
    pub(super) fn assign(
        &mut self,
        name: PageName,
        retry: &mut StuckRetry,
    ) -> Result<FrameId, Blocked> {
        if self.line.is_room_promised() {
            return Err(self.sleep_for_room());
        }
        let id = loop {
            // The frame freed last, so that a failed read's is the next reused.
            let free = self.free.pop().or_else(|| self.take_untouched());
            self.grow_if_full();
            match free {
                Some(id) => break id,
                None => self.reclaim(retry)?,
            }
        };
        let frame = &mut self.frames[id as usize];
        (frame.space, frame.index) = (name.space, name.index);
        let space = &self.spaces[name.space];
        if space.inode.is_none() {
            self.chains
                .add_home(&mut frame.extents, id, space.device, name.index);
        } else {
            self.add_to_tree(id);
        }
        self.policy.admit(id);
        self.stats.cached_pages += 1;
        Ok(id)
    }

    pub(super) fn add_to_tree(&mut self, id: FrameId) {
        let index_of = |frame: FrameId| self.frames[frame as usize].index;
        let space = &mut self.spaces[self.frames[id as usize].space];
        space.pages = self.forest.insert(space.pages, id, &index_of);
    }

    /// One try for a victim: the last three cases of `getblk`.
    pub(super) fn reclaim(&mut self, retry: &mut StuckRetry) -> Result<(), Blocked> {
        let mut spared = Spared::default();
        let mut outcome = self.search(&mut spared.promised, Some(&mut spared.recent));
        spared
            .recent
            .iter()
            .for_each(|&id| self.offer_if_victim(id));
        if outcome.is_none() && !spared.recent.is_empty() {
            outcome = self.search(&mut spared.promised, None);
        }
        for &id in spared.promised.iter().rev() {
            self.policy.put_back(id);
        }
        outcome.unwrap_or_else(|| self.without_victim(retry))
    }

    /// Evicts the first victim that is clean. It starts the write of each dirty one on the way, as
    /// Unix does, and sleeps for that only if no other will do. `None` if there is no victim.
    fn search(
        &mut self,
        promised: &mut Vec<FrameId>,
        mut recent: Option<&mut Vec<FrameId>>,
    ) -> Option<Result<(), Blocked>> {
        loop {
            let cost = |frame: FrameId| self.frames[frame as usize].cost();
            let id = self.policy.candidate(&cost)?;
            let victim = self.seize(id);
            if victim.references > 0 || victim.is_stuck() {
                // It is offered again when that ends.
            } else if !self.line.promised(id).is_empty() {
                promised.push(id);
            } else if let Some(recent) = &mut recent
                && self.hits.is_recent_elsewhere(id)
            {
                recent.push(id);
            } else if let Some(busy) = self.better_waited_for(id) {
                return Some(Err(self.sleep_for(busy, Sectors::all())));
            } else if self.is_ready_to_evict(id) {
                self.stats.evictions += 1;
                self.policy.evicting(id, self.key(id));
                self.free(id);
                return Some(Ok(()));
            } else if self.unclean_pages == self.stats.cached_pages || self.policy.ranks_by_cost() {
                return Some(Err(self.sleep_for(id, Sectors::all())));
            } else {
                self.passed_over.insert(id);
            }
            self.policy.park(id);
        }
    }

    /// A stream of writes is quicker than the disk. Unless it waited for its own pages at some
    /// point, it would push out the working set.
    fn better_waited_for(&mut self, victim: FrameId) -> Option<FrameId> {
        const FEW: usize = 16;
        let are_many = self.passed_over.len() >= FEW.max(self.capacity / 8);
        let busy = *self.passed_over.first()?;
        let is_better = are_many && self.policy.is_in_working_set(victim);
        is_better.then(|| self.seize(busy)).map(|_| busy)
    }

    /// Starts a victim's write, if it needs one.
    fn is_ready_to_evict(&mut self, id: FrameId) -> bool {
        let victim = self.frame(id);
        if !(victim.dirty - victim.locked).is_empty() {
            self.stats.dirty_victims += 1;
            self.write_cluster(id);
        }
        self.frame(id).locked.is_empty()
    }

    /// Writes a victim and the dirty pages that follow it, which the queue can merge.
    fn write_cluster(&mut self, victim: FrameId) {
        let mut name = self.frame(victim).name();
        self.write_dirty(victim, Urgency::WaitedFor);
        for _ in 0..self.settings.cluster {
            name.index += 1;
            let next = self.find(name).filter(|&id| !self.frame(id).is_stuck());
            if !next.is_some_and(|id| self.write_dirty(id, Urgency::WaitedFor)) {
                break;
            }
        }
    }

    /// Waits for a release, unless failed writes are in the way: those may never end.
    fn without_victim(&mut self, retry: &mut StuckRetry) -> Result<(), Blocked> {
        let stuck: Vec<_> = (self.failures.keys().copied())
            .filter(|&id| self.frame(id).is_stuck() && self.frame(id).is_unused())
            .filter(|&id| self.line.promised(id).is_empty())
            .take(RETRIED_PAGES)
            .collect();
        let cause = (stuck.first()).and_then(|&id| self.failure(id, self.frame(id).unwritten));
        let Some(cause) = cause.filter(|_| self.passed_over.is_empty()) else {
            return Err(self.sleep_for_room());
        };
        if *retry == StuckRetry::Spent {
            return Err(Blocked::Failed(Error::Clogged(cause)));
        }
        *retry = StuckRetry::Spent;
        for id in stuck {
            self.write_dirty(id, Urgency::WaitedFor);
        }
        Ok(())
    }

    fn sleep_for_room(&mut self) -> Blocked {
        self.stats.pool_waits += 1;
        self.line.wish(Subject::Room, Sectors::empty());
        Blocked::Sleep(Channel::Released)
    }

    /// Frees a seized frame that is clean and unused.
    pub(super) fn free(&mut self, id: FrameId) {
        self.withdraw_from_hits(id);
        self.dismiss_waiters(id);
        let frame = &mut self.frames[id as usize];
        let name = frame.name();
        self.chains.remove_frame(&mut frame.extents);
        *frame = Frame {
            flags: frame.flags & Flags::SEIZED,
            ..Frame::FREE
        };
        let space = &mut self.spaces[name.space];
        if space.inode.is_some() {
            space.pages = self.forest.remove(space.pages, name.index);
            self.forget_space_if_unused(name.space);
        }
        self.policy.remove(id);
        self.failures.remove(&id);
        self.stats.cached_pages -= 1;
        self.free.push(id);
    }

    /// Frees the pages that are clean and unused: those of one space, or all.
    pub(crate) fn free_clean_pages(&mut self, only: Option<SpaceId>) {
        for id in 0..self.frames.len() as FrameId {
            if only.is_none_or(|space| self.frame(id).space == space)
                && self.seize(id).is_unused()
                && self.frame(id).dirty.is_empty()
            {
                self.free(id);
            }
        }
    }

    /// A hash of the frame's page, which outlives the frame and the space's record.
    pub(super) fn key(&self, id: FrameId) -> u64 {
        let frame = self.frame(id);
        let space = &self.spaces[frame.space];
        let inode = space.inode.map_or(0, |inode| !inode);
        [u64::from(space.device.0), inode, frame.index]
            .into_iter()
            .fold(0, |hash, word| mix(hash ^ !word))
    }
}

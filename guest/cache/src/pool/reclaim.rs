//! Giving frames to pages, and taking them back.

use alloc::vec::Vec;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::Urgency;

use super::frame::Frame;
use super::memory::Memory;
use super::{Blocked, Channel, FrameId, PageName, Pool};
use crate::{Error, PAGE_SIZE};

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

impl Pool {
    /// Gives a frame to a page that has none, and evicts another page if need be.
    pub(super) fn assign(
        &mut self,
        name: PageName,
        retry: &mut StuckRetry,
    ) -> Result<FrameId, Blocked> {
        let id = loop {
            match self.take_free() {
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

    /// The frame freed last, so that a failed read's is the next reused.
    fn take_free(&mut self) -> Option<FrameId> {
        self.free.pop().or_else(|| {
            let memory =
                (!self.untouched.is_empty()).then(|| self.untouched.split_to(PAGE_SIZE))?;
            self.frames.push(Frame::free(Memory::Whole(memory)));
            Some(self.frames.len() as FrameId - 1)
        })
    }

    /// One try for a victim: the last three cases of `getblk`.
    fn reclaim(&mut self, retry: &mut StuckRetry) -> Result<(), Blocked> {
        let cost = |frame: FrameId| self.frames[frame as usize].cost();
        let Some(id) = self.policy.candidate(&cost) else {
            return self.without_victim(retry);
        };
        let victim = self.frame(id);
        if victim.references > 0 || victim.is_stuck() {
            self.policy.park(id);
            return Ok(());
        }
        if !(victim.dirty - victim.locked).is_empty() {
            self.stats.dirty_victims += 1;
            self.write_cluster(id);
        }
        if !self.frame(id).locked.is_empty() {
            return Err(Blocked::Sleep(Channel::Unlocked(id)));
        }
        self.stats.evictions += 1;
        self.policy.evicting(id, self.key(id));
        self.free(id);
        Ok(())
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
            .take(RETRIED_PAGES)
            .collect();
        let cause = (stuck.first()).and_then(|&id| self.failure(id, self.frame(id).unwritten));
        let Some(cause) = cause else {
            self.stats.pool_waits += 1;
            return Err(Blocked::Sleep(Channel::Released));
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

    /// Frees a frame that is clean and unused.
    pub(super) fn free(&mut self, id: FrameId) {
        let frame = &mut self.frames[id as usize];
        let name = frame.name();
        self.chains.remove_frame(&mut frame.extents);
        let memory = core::mem::replace(&mut frame.memory, Memory::Whole(DmaBuffer::empty()));
        *frame = Frame::free(memory);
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

    pub(crate) fn free_clean_pages(&mut self) {
        for id in 0..self.frames.len() as FrameId {
            if self.frame(id).is_unused() && self.frame(id).dirty.is_empty() {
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
            .fold(0, |hash, word| {
                // An odd constant with well-mixed bits: 2⁶⁴ over the golden ratio.
                let product = u128::from(hash ^ !word) * 0x9e37_79b9_7f4a_7c15;
                (product >> 64) as u64 ^ product as u64
            })
    }
}

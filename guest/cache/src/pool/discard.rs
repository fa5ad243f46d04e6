//! Forgets cached sectors without writing them.
//!
//! A device is invalidated in one step, so that nothing old can be written after it. Sectors that
//! are locked then become *stale*: they are forgotten when they are unlocked, whatever their holder
//! has done to them.

use alloc::vec::Vec;

use headcrash_rt::block::{DeviceId, IoError};

use super::frame::Flags;
use super::{Blocked, Channel, FrameId, PageName, Pool, SpaceId};
use crate::Error;
use crate::sectors::Sectors;
use crate::slab::NIL;

impl Pool {
    /// Forgets sectors, dirty or not, and gives up the claim on them. Nobody but the caller may
    /// have them locked. A frame that is left empty is freed as soon as it is unused.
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

    /// Discards sectors of a page, if it is cached, once they are unlocked.
    pub(crate) fn forget<E>(&mut self, name: PageName, sectors: Sectors) -> Result<(), Blocked<E>> {
        if let Some(id) = self.find(name) {
            self.wait_unlocked(id, sectors)?;
            self.discard(id, sectors);
        }
        Ok(())
    }

    /// Forgets the pages of a device and its files, and all that was still to be written to it.
    pub(crate) fn invalidate(&mut self, device: DeviceId) {
        let now = self.new_job_id();
        let record = self.device(device);
        record.invalidated_at = now;
        record.failed_flush = None;
        record.superblock.settle(record.superblock);
        for call in Vec::from_iter(record.write_super_calls.iter().copied()) {
            self.wake(Channel::Ended(call));
        }
        for id in 0..self.frames.len() as FrameId {
            if self.is_on(id, device) {
                let locked = self.seize(id).locked;
                if !locked.is_empty() {
                    self.stale.insert(id, locked);
                }
                self.discard(id, !locked);
            }
        }
        self.for_each_file(device, |pool, file| {
            for page in pool.pages_owed_zeros(file) {
                pool.forgive_zeros(page, Sectors::all());
            }
            pool.spaces[file].unreported = None;
        });
    }

    /// Frees a device's clean buffers, and forgets those errors of its files that a sync has reported.
    pub(crate) fn forget_clean(&mut self, device: DeviceId) {
        let space = self.device(device).space;
        self.free_clean_pages(Some(space));
        if self.device(device).unreported.is_none() {
            self.for_each_file(device, |pool, file| pool.spaces[file].unreported = None);
        }
    }

    /// Holds each file open meanwhile, so that `action` may leave it unused.
    fn for_each_file(&mut self, device: DeviceId, action: impl Fn(&mut Self, SpaceId)) {
        for inode in self.inodes(device) {
            let file = self.open_space(device, Some(inode));
            action(self, file);
            self.close_space(file);
        }
    }

    fn is_on(&self, id: FrameId, device: DeviceId) -> bool {
        let space = self.frame(id).space;
        space != NIL && self.spaces[space].device == device
    }

    /// Whether locked sectors were locked before their device was last invalidated.
    pub(crate) fn is_stale(&self, id: FrameId, sectors: Sectors) -> bool {
        (self.stale.get(&id)).is_some_and(|stale| stale.intersects(sectors))
    }

    /// Fails for stale sectors, whose changes cannot be kept.
    pub(crate) fn check_not_stale(&self, id: FrameId, sectors: Sectors) -> Result<(), Error> {
        match self.is_stale(id, sectors) {
            true => Err(IoError::NoDevice.into()),
            false => Ok(()),
        }
    }

    /// Discards sectors that are about to be unlocked, if they are stale.
    pub(super) fn discard_if_stale(&mut self, id: FrameId, sectors: Sectors) {
        let Some(stale) = self.stale.get_mut(&id) else {
            return;
        };
        let ended = *stale & sectors;
        *stale -= sectors;
        if stale.is_empty() {
            self.stale.remove(&id);
        }
        self.discard(id, ended);
    }

    /// Succeeds once nothing on a device is stale.
    pub(crate) fn wait_for_stale<E>(&self, device: DeviceId) -> Result<(), Blocked<E>> {
        match self.stale.keys().find(|&&id| self.is_on(id, device)) {
            Some(&id) => Err(Blocked::Sleep(Channel::Unlocked(id))),
            None => Ok(()),
        }
    }
}

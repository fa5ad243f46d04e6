//! Dirty pages: marking, counting and choosing them.

use alloc::vec::Vec;
use core::time::Duration;

use headcrash_rt::block::{DeviceId, IoError};

use super::frame::{Flags, Frame};
use super::radix::Tags;
use super::{Blocked, Channel, FrameId, PageName, Pool, SpaceId};
use crate::Writes;
use crate::sectors::Sectors;

/// Sectors that write-back has chosen. It holds no reference: a frame that has gone to another
/// page was written first.
#[derive(Clone, Copy)]
pub(crate) struct Target {
    pub(crate) frame: FrameId,
    pub(crate) page: PageName,
    pub(crate) sectors: Sectors,
}

/// Which dirty pages to choose.
#[derive(Clone, Copy)]
pub(crate) struct Selection {
    pub(crate) older_than: Duration,
    pub(crate) budget: usize,
    /// Also those whose last write failed.
    pub(crate) stuck: bool,
    /// Also those that are being written.
    pub(crate) writing: bool,
}

impl Selection {
    /// All that a sync must wait for.
    pub(crate) const UNCLEAN: Self = Self {
        older_than: Duration::ZERO,
        budget: usize::MAX,
        stuck: true,
        writing: true,
    };
}

impl Pool {
    /// Marks sectors that the caller has locked and mapped.
    pub(crate) fn mark_dirty(&mut self, id: FrameId, sectors: Sectors) {
        // A failed read no longer matters, but a failed write does until one succeeds.
        self.clear_failures(id, sectors - self.frame(id).valid);
        self.update(id, |frame| {
            frame.valid |= sectors;
            frame.dirty |= sectors;
            frame.unwritten -= sectors;
        });
    }

    /// Brings the radix tree and the counts in line with a frame whose tags were `before`.
    pub(super) fn retag(&mut self, id: FrameId, before: Tags) {
        let is_device = self.spaces[self.frame(id).space].inode.is_none();
        if is_device && before.is_empty() {
            self.add_to_tree(id);
        }
        let frame = &self.frames[id as usize];
        let after = frame.tags();
        let space = &mut self.spaces[frame.space];
        space.pages = match is_device && after.is_empty() {
            true => self.forest.remove(space.pages, frame.index),
            false => self.forest.retag(space.pages, frame.index, id, after),
        };
        let device = space.device;
        if space.pages.tags.is_empty() {
            self.unclean.remove(&(device, frame.space));
        } else {
            self.unclean.insert((device, frame.space));
        }

        let recount = |count: &mut usize, tag| {
            *count = *count + usize::from(after.contains(tag)) - usize::from(before.contains(tag));
        };
        recount(&mut self.stats.dirty_pages, Tags::DIRTY);
        recount(&mut self.writing_pages, Tags::WRITEBACK);
        recount(&mut self.device(device).writing, Tags::WRITEBACK);
        self.unclean_pages =
            self.unclean_pages + usize::from(before.is_empty()) - usize::from(after.is_empty());
        if (after - before).contains(Tags::DIRTY) {
            self.frames[id as usize].dirtied_at = self.milliseconds();
            let first = self.stats.dirty_pages == 1;
            self.outbox.wake_flushers |= first || self.needs_background_writes();
        }
        if (before - after).contains(Tags::WRITEBACK) {
            self.pages_written += 1;
            self.device(device).pages_written += 1;
            self.wake(Channel::Written);
        }
    }

    fn milliseconds(&self) -> u32 {
        self.runtime.now().as_millis() as u32
    }

    fn reaches(&self, pages: usize, percent: u8) -> bool {
        self.settings.writes == Writes::Flushers
            && pages > 0
            && pages as u64 * 100 >= self.capacity as u64 * u64::from(percent)
    }

    /// Dirty pages, less those that hurry cannot help.
    fn writable_pages(&self) -> usize {
        self.stats.dirty_pages - self.stuck_pages
    }

    pub(crate) fn needs_background_writes(&self) -> bool {
        let percent = self.settings.flushers.background_percent;
        self.reaches(self.writable_pages(), percent)
    }

    pub(crate) fn is_at_dirty_limit(&self) -> bool {
        let percent = self.settings.flushers.limit_percent;
        self.reaches(self.writable_pages() + self.writing_pages, percent)
    }

    /// What `pages_written` will be when as many writes have ended as there are now unclean pages.
    pub(crate) fn pages_written_after_backlog(&self) -> u64 {
        self.pages_written + self.unclean_pages as u64
    }

    pub(crate) fn is_writing(&self) -> bool {
        self.writing_pages > 0
    }

    pub(crate) fn has_dirty_pages(&self, device: DeviceId) -> bool {
        self.unclean_spaces(device)
            .any(|space| self.spaces[space].pages.tags.contains(Tags::DIRTY))
    }

    /// Whether a sync of the device would write, wait for, flush or report anything.
    pub(crate) fn needs_sync(&self, device: DeviceId) -> bool {
        let record = &self.devices[&device];
        record.superblock.is_owed()
            || record.unflushed.is_owed()
            || record.unreported.or(record.failed_flush).is_some()
            || self.unclean_spaces(device).next().is_some()
            || self.direct_writes(device).next().is_some()
            || !self.inodes_owed_zeros(device).is_empty()
    }

    fn unclean_spaces(&self, device: DeviceId) -> impl Iterator<Item = SpaceId> {
        let spaces = self.unclean.range((device, 0)..=(device, SpaceId::MAX));
        spaces.map(|&(_, space)| space)
    }

    /// Chooses pages of these devices and their files, each space's in order.
    pub(crate) fn select(&self, devices: &[DeviceId], selection: Selection) -> Vec<Target> {
        let spaces = devices.iter().flat_map(|&id| self.unclean_spaces(id));
        self.select_in(spaces, selection)
    }

    pub(crate) fn select_in(
        &self,
        spaces: impl IntoIterator<Item = SpaceId>,
        selection: Selection,
    ) -> Vec<Target> {
        let mut tags = Tags::DIRTY;
        tags.set(Tags::WRITEBACK, selection.writing);
        let now = self.milliseconds();
        let tagged = |space| {
            let from = move |index| self.find_tagged(PageName { space, index }, Some(tags));
            core::iter::successors(from(0), move |&id| {
                from(self.frame(id).index.checked_add(1)?)
            })
        };
        (spaces.into_iter().flat_map(tagged))
            .filter(|&id| {
                let frame = self.frame(id);
                let age = Duration::from_millis(now.wrapping_sub(frame.dirtied_at).into());
                age >= selection.older_than && (selection.stuck || !frame.is_stuck())
            })
            .take(selection.budget)
            .map(|id| self.target(id, Sectors::all()))
            .collect()
    }

    /// Those of `sectors` that are dirty or being written.
    pub(crate) fn target(&self, id: FrameId, sectors: Sectors) -> Target {
        let frame = self.frame(id);
        Target {
            frame: id,
            page: frame.name(),
            sectors: sectors & (frame.dirty | frame.writing),
        }
    }

    pub(crate) fn is_current(&self, target: &Target) -> bool {
        self.frame(target.frame).name() == target.page
    }

    /// Leaves a frame's write to whoever has it locked.
    pub(crate) fn defer(&mut self, id: FrameId) {
        self.seize(id).flags |= Flags::DEFERRED;
    }

    /// Waits for a target's writes to end, and strikes from it those that have. The first error
    /// among them goes to `result`.
    pub(crate) fn wait_written<E>(
        &mut self,
        target: &mut Target,
        result: &mut Result<(), IoError>,
    ) -> Result<(), Blocked<E>> {
        if !self.is_current(target) {
            return Ok(());
        }
        let Frame { writing, dirty, .. } = *self.seize(target.frame);
        let failure = self.failure(target.frame, (target.sectors - writing) & dirty);
        *result = result.and(failure.map_or(Ok(()), Err));
        target.sectors &= writing;
        match target.sectors.each().next() {
            Some(sector) => Err(self.sleep_for(target.frame, Sectors::one(sector))),
            None => Ok(()),
        }
    }
}

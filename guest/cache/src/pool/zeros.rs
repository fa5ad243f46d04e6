//! Blocks that a file was given by a write that then failed, or was dropped.
//!
//! On the disk they hold a previous owner's data. So the pool *owes* them zeros, and an access to
//! their page pays that first. Accesses to other pages do not, since this one may be locked.

use alloc::vec::Vec;

use headcrash_rt::block::DeviceId;

use super::{Access, Blocked, PageName, Pool, Progress, SpaceId};
use crate::sectors::{BlockSize, Placement, Sectors};

impl Pool {
    pub(crate) fn owe_zeros(&mut self, page: PageName, placement: Placement) {
        if !self.owed_zeros.contains_key(&page) {
            self.reopen_space(page.space);
        }
        let owed = self.owed_zeros.entry(page).or_default();
        placement.runs().for_each(|run| owed.add(run));
        self.outbox.wake_flushers = true;
    }

    /// The sectors of a page that are owed any.
    pub(crate) fn sectors_owed_zeros(&self, page: PageName) -> Sectors {
        (self.owed_zeros.get(&page)).map_or(Sectors::empty(), |owed| owed.mapped)
    }

    pub(crate) fn owes_zeros(&self) -> bool {
        !self.owed_zeros.is_empty()
    }

    pub(crate) fn pages_owed_zeros(&self, space: SpaceId) -> Vec<PageName> {
        let pages = self.owed_zeros.keys();
        pages.copied().filter(|page| page.space == space).collect()
    }

    /// The files on a device that are owed any.
    pub(crate) fn inodes_owed_zeros(&self, device: DeviceId) -> Vec<u64> {
        let spaces = self.owed_zeros.keys().map(|page| &self.spaces[page.space]);
        let on_device = spaces.filter(|space| space.device == device);
        let mut inodes: Vec<_> = on_device.filter_map(|space| space.inode).collect();
        inodes.dedup();
        inodes
    }

    /// Zeroes what is owed of `sectors` in the pool, where it stays dirty until it is written.
    pub(crate) fn pay_zeros(
        &mut self,
        page: PageName,
        sectors: Sectors,
        progress: &mut Progress,
    ) -> Result<(), Blocked> {
        let owed = |pool: &Self| Some(pool.owed_zeros.get(&page)?.only(sectors));
        while let Some(placement) = owed(self)
            && let Some(run) = placement.runs().next()
        {
            let access = Access {
                needed: Sectors::empty(),
                new: run.sectors,
                placement: placement.only(run.sectors),
                ..Access::reading(page, BlockSize::SECTOR, run.sectors.bytes())
            };
            let mut grant = self.acquire(&access, progress)?;
            grant.bytes.fill(0);
            self.mark_dirty(grant.frame, run.sectors);
            self.unlock(grant.frame, grant.bytes);
            self.release(grant.frame);
            self.forgive_zeros(page, run.sectors);
        }
        Ok(())
    }

    /// The sectors have been given other contents, or have left the file.
    pub(crate) fn forgive_zeros(&mut self, page: PageName, sectors: Sectors) {
        if let Some(owed) = self.owed_zeros.get_mut(&page) {
            owed.mapped -= sectors;
            if owed.mapped.is_empty() {
                self.owed_zeros.remove(&page);
                self.close_space(page.space);
            }
        }
    }
}

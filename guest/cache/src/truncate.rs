//! Cutting a file short or extending it, and forgetting its pages.

use alloc::vec::Vec;
use core::ops::Range;

use crate::hold::Hold;
use crate::sectors::{PAGE_BYTES, PagePart};
use crate::{AddressSpace, BlockMap, OnLocked};

/// The locked block in which a file ends, and the bytes of its page that follow that end.
pub(crate) struct LastBlock {
    hold: Hold,
    rest: Range<usize>,
}

impl LastBlock {
    pub(crate) fn zero_rest(mut self) {
        let rest = self.hold.part(self.rest);
        // A hole is zero already, and must not become dirty.
        if rest.iter().any(|&byte| byte != 0) {
            rest.fill(0);
            self.hold.mark_dirty();
        }
    }
}

impl AddressSpace {
    /// Prepares for a new size, smaller or larger: drops the pages beyond it, dirty or not, and
    /// zeroes the rest of the last block. Call it before changing the size or freeing blocks.
    ///
    /// If it fails or is dropped, it has changed nothing.
    pub async fn truncate<M: BlockMap>(&self, map: &mut M, size: u64) -> Result<(), M::Error> {
        let (cache, block_size) = (self.cache(), self.block_size());
        let kept = size.min(map.size());
        // The file system may free the blocks past the old end, and a later payment would then
        // overwrite their next owner's data.
        let added = |index| block_size.beyond(index, kept) - block_size.beyond(index, size);
        self.pay_zeros(OnLocked::Wait, added).await?;
        let last = self.lock_last_block(map, kept).await?;
        let mut doomed = self.lock_beyond(kept).await;

        // Nothing sleeps from here on.
        last.into_iter().for_each(LastBlock::zero_rest);
        cache.with(|pool| {
            for hold in &mut doomed {
                let frame = pool.frame(hold.frame());
                let (index, sectors) = (frame.name().index, hold.bytes.sectors());
                // A write that was dropped may have left the file blocks past its end. If those
                // now come inside it, they must not show what the disk has there.
                let taken_in = (frame.dirty & sectors) - block_size.beyond(index, size);
                hold.zero(taken_in);
                pool.discard(hold.frame(), sectors - taken_in);
            }
            for page in pool.pages_owed_zeros(self.id()) {
                pool.forgive_zeros(page, block_size.beyond(page.index, size));
            }
            if size == 0 {
                // Nothing of the file is left to have been lost, and its number may be reused.
                pool.space(self.id()).unreported = None;
            }
        });
        Ok(())
    }

    /// `None` if the file's `end` is also a block's.
    pub(crate) async fn lock_last_block<M: BlockMap>(
        &self,
        map: &mut M,
        end: u64,
    ) -> Result<Option<LastBlock>, M::Error> {
        let start = (end % PAGE_BYTES) as usize;
        let rest = start..start.next_multiple_of(self.block_size().bytes());
        if rest.is_empty() {
            return Ok(None);
        }
        let (index, bytes) = (end / PAGE_BYTES, rest.clone());
        let hold = self
            .lock_for_reading(map, PagePart { index, bytes })
            .await?;
        Ok(Some(LastBlock { hold, rest }))
    }

    /// Locks the cached blocks that follow the file's first `size` bytes. The unlocked come first,
    /// so that none of them is written while this waits for the others.
    async fn lock_beyond(&self, size: u64) -> Vec<Hold> {
        let (mut locked, mut busy) = (Vec::new(), Vec::new());
        for page in self.pages_from(size / PAGE_BYTES) {
            let sectors = self.block_size().beyond(page.index(), size);
            match (!sectors.is_empty()).then(|| page.try_lock_part(sectors)) {
                Some(Some(hold)) => locked.push(hold),
                Some(None) => busy.push((page, sectors)),
                None => {}
            }
        }
        for (page, sectors) in busy {
            locked.push(page.lock_part(sectors).await);
        }
        locked
    }

    /// Forgets the file's pages but for the dirty ones. Returns whether any was locked or dirty.
    pub(crate) async fn remove_clean_pages(&self) -> bool {
        let mut was_busy = false;
        for page in self.pages_from(0) {
            let locked = match page.try_lock() {
                Some(locked) => locked,
                None => {
                    was_busy = true;
                    page.lock().await
                }
            };
            match page.is_dirty() {
                true => was_busy = true,
                false => locked.remove(),
            }
        }
        was_busy
    }
}

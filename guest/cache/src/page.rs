//! Single pages of an address space.

use core::fmt;
use core::ops::Deref;

use crate::hold::Hold;
use crate::pool::{Access, Blocked, FrameId, Grant, Pool};
use crate::sectors::{PagePart, Sectors};
use crate::{AddressSpace, BlockMap, Error, PAGE_SIZE};

impl AddressSpace {
    /// The page at `index`, if it is in the pool.
    pub fn find_page(&self, index: u64) -> Option<Page> {
        self.page_found_by(|pool| pool.find(self.name(index)))
    }

    /// The page at `index`, without reading it. It is not up to date if it had to be made.
    pub async fn find_or_create_page(&self, index: u64) -> Result<LockedPage, Error> {
        let access = Access {
            needed: Sectors::empty(),
            ..Access::reading(self.name(index), self.block_size(), 0..PAGE_SIZE)
        };
        let hold = self.cache().acquire(&access).await?;
        Ok(LockedPage { hold, index })
    }

    /// The page at `index`, read if it is not up to date. Holes are zero.
    pub async fn read_page<M: BlockMap>(
        &self,
        map: &mut M,
        index: u64,
    ) -> Result<LockedPage, M::Error> {
        let bytes = 0..PAGE_SIZE;
        let hold = self
            .lock_for_reading(map, PagePart { index, bytes })
            .await?;
        Ok(LockedPage { hold, index })
    }

    /// Removes every page from `start` on. The unlocked go first, so that none of them is written
    /// while this waits for the others.
    pub(crate) async fn remove_pages(&self, start: u64) {
        let first_from = |index| self.page_found_by(|pool| pool.find_from(self.name(index)));
        for wait in [false, true] {
            let mut next = Some(start);
            while let Some(page) = next.and_then(first_from) {
                match page.try_lock() {
                    Some(locked) => locked.remove(),
                    None if wait => page.lock().await.remove(),
                    None => {}
                }
                next = page.index.checked_add(1);
            }
        }
    }

    fn page_found_by(&self, find: impl FnOnce(&Pool) -> Option<FrameId>) -> Option<Page> {
        let (frame, index) = self.cache().with(|pool| {
            let frame = find(pool)?;
            pool.refer(frame);
            Some((frame, pool.frame(frame).name().index))
        })?;
        let hold = Hold::unlocked(self.cache(), frame);
        Some(Page { hold, index })
    }
}

/// A reference that keeps a page in the pool without locking it.
pub struct Page {
    hold: Hold,
    index: u64,
}

impl Page {
    /// Its place in its address space.
    pub fn index(&self) -> u64 {
        self.index
    }

    /// Whether all of it holds the file's contents.
    pub fn is_up_to_date(&self) -> bool {
        let Hold { cache, frame, .. } = &self.hold;
        cache.with(|pool| pool.frame(*frame).valid.is_all())
    }

    /// Whether any of its buffers is dirty.
    pub fn is_dirty(&self) -> bool {
        let Hold { cache, frame, .. } = &self.hold;
        cache.with(|pool| !pool.frame(*frame).dirty.is_empty())
    }

    /// Waits until no task or device has any of it, and locks it.
    pub async fn lock(&self) -> LockedPage {
        self.locked(self.hold.cache.wait(|pool| self.lock_step(pool)).await)
    }

    /// Locks it, unless that would mean waiting.
    pub fn try_lock(&self) -> Option<LockedPage> {
        let grant = self.hold.cache.with(|pool| self.lock_step::<Error>(pool));
        Some(self.locked(grant.ok()?))
    }

    fn lock_step<E>(&self, pool: &mut Pool) -> Result<Grant, Blocked<E>> {
        pool.wait_unlocked(self.hold.frame, Sectors::all())?;
        pool.refer(self.hold.frame);
        Ok(pool.lock(self.hold.frame, Sectors::all()))
    }

    fn locked(&self, grant: Grant) -> LockedPage {
        LockedPage {
            hold: Hold::locked(&self.hold.cache, grant),
            index: self.index,
        }
    }
}

/// A locked page, which dereferences to its bytes. What is not up to date reads as zero.
///
/// Changes go through [`AddressSpace::write`], which finds blocks for them.
pub struct LockedPage {
    hold: Hold,
    index: u64,
}

impl LockedPage {
    /// Drops its contents, dirty or not. Its memory is free once nothing refers to it.
    pub fn remove(self) {
        self.discard(Sectors::all());
    }

    pub(crate) fn discard(self, sectors: Sectors) {
        let Hold { cache, frame, .. } = &self.hold;
        cache.with(|pool| pool.discard(*frame, sectors));
    }

    /// Gives up the lock, and keeps the page in the pool.
    pub fn unlock(self) -> Page {
        let Self { mut hold, index } = self;
        hold.unlock_and(|_, _| ());
        Page { hold, index }
    }
}

impl Deref for LockedPage {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.hold.bytes
    }
}

impl fmt::Debug for Page {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Page({})", self.index)
    }
}

impl fmt::Debug for LockedPage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LockedPage({})", self.index)
    }
}

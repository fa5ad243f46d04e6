//! Single pages of an address space.

use core::fmt;
use core::ops::{Deref, DerefMut, Range};

use crate::hold::Hold;
use crate::pool::{Access, Blocked, FrameId, Grant, Pool, RivalWrites};
use crate::sectors::{PagePart, Sectors};
use crate::{AddressSpace, BlockMap, Cache, Error, PAGE_SIZE};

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
        Ok(LockedPage::new(hold, index))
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
        Ok(LockedPage::new(hold, index))
    }

    /// Makes the blocks that hold these `bytes` of a page up to date and dirty, once the caller has
    /// filled them. The map finds or allocates them, while the page stays locked.
    ///
    /// Whole blocks are written. So to change part of one, get the page from
    /// [`read_page`](Self::read_page). To leave a gap after the file's end,
    /// [`truncate`](Self::truncate) first.
    ///
    /// If this fails or is dropped, only the first few blocks may be dirty. The caller may try
    /// again. Otherwise its changes to the other blocks are dropped when it unlocks the page,
    /// unless they were dirty already. It fails with [`IoError::NoDevice`] if the device has been
    /// [invalidated](Cache::invalidate_buffers) since the page was locked.
    ///
    /// [`IoError::NoDevice`]: headcrash_rt::block::IoError::NoDevice
    ///
    /// # Panics
    ///
    /// If the page is another file's, or `bytes` reach past its end.
    pub async fn dirty_page<M: BlockMap>(
        &self,
        map: &mut M,
        page: &mut LockedPage,
        bytes: Range<usize>,
    ) -> Result<(), M::Error> {
        let (cache, frame) = (self.cache(), page.hold.frame());
        let name = page.hold.cache.with(|pool| pool.frame(frame).name());
        let is_ours =
            name.space == self.id() && core::ptr::eq(cache.hits(), page.hold.cache.hits());
        assert!(is_ours, "the page is another file's");
        assert!(bytes.end <= PAGE_SIZE, "{bytes:?} reach past the page");
        if bytes.is_empty() {
            return Ok(());
        }
        let sectors = self.block_size().covering(&bytes);
        let changes = page.changes.get_or_insert_with(|| Changes {
            cache: cache.clone(),
            frame,
            sectors,
        });
        changes.sectors |= sectors;
        cache.throttle().await;
        cache.with(|pool| pool.check_not_stale(frame, sectors))?;
        let (blocks, allocated) = self.allocate_page(map, page.index, sectors).await;
        let mut writes = RivalWrites::NotStarted;
        let step = |pool: &mut Pool| pool.claim_and_dirty(frame, blocks.placement, &mut writes);
        cache.run(step).await?;
        changes.sectors -= blocks.placement.mapped;
        blocks.filled();
        allocated
    }

    /// The file's cached pages from `start` on. Each is found when it is asked for.
    pub(crate) fn pages_from(&self, start: u64) -> impl Iterator<Item = Page> {
        let mut next = Some(start);
        core::iter::from_fn(move || {
            let from = self.name(next?);
            let page = self.page_found_by(|pool| pool.find_from(from))?;
            next = page.index.checked_add(1);
            Some(page)
        })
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
        let (cache, frame) = (&self.hold.cache, self.hold.frame());
        cache.with(|pool| pool.frame(frame).valid.is_all())
    }

    /// Whether any of its buffers is dirty.
    pub fn is_dirty(&self) -> bool {
        let (cache, frame) = (&self.hold.cache, self.hold.frame());
        cache.with(|pool| !pool.frame(frame).dirty.is_empty())
    }

    /// Waits until no task or device has any of it, and locks it.
    pub async fn lock(&self) -> LockedPage {
        let (hold, index) = (self.lock_part(Sectors::all()).await, self.index);
        LockedPage::new(hold, index)
    }

    /// Locks it, unless that would mean waiting.
    pub fn try_lock(&self) -> Option<LockedPage> {
        let (hold, index) = (self.try_lock_part(Sectors::all())?, self.index);
        Some(LockedPage::new(hold, index))
    }

    pub(crate) async fn lock_part(&self, sectors: Sectors) -> Hold {
        let cache = &self.hold.cache;
        Hold::locked(
            cache,
            cache.wait(|pool| self.lock_step(pool, sectors)).await,
        )
    }

    pub(crate) fn try_lock_part(&self, sectors: Sectors) -> Option<Hold> {
        let cache = &self.hold.cache;
        let grant = cache.with(|pool| self.lock_step::<Error>(pool, sectors));
        Some(Hold::locked(cache, grant.ok()?))
    }

    fn lock_step<E>(&self, pool: &mut Pool, sectors: Sectors) -> Result<Grant, Blocked<E>> {
        pool.wait_unlocked(self.hold.frame(), sectors)?;
        pool.refer(self.hold.frame());
        Ok(pool.lock(self.hold.frame(), sectors))
    }
}

/// A locked page, which dereferences to its bytes. What is not up to date reads as zero.
///
/// A change is kept only after [`AddressSpace::dirty_page`], which finds blocks for it.
pub struct LockedPage {
    // Fields drop in order, so this goes while the page is still locked.
    changes: Option<Changes>,
    hold: Hold,
    index: u64,
}

/// Sectors that the holder of a page has changed, and `dirty_page` has not made dirty. If they
/// stayed cached, the file would show one thing now and another after an eviction.
struct Changes {
    cache: Cache,
    frame: FrameId,
    sectors: Sectors,
}

impl Drop for Changes {
    fn drop(&mut self) {
        if !self.sectors.is_empty() {
            self.cache.with(|pool| {
                let clean = self.sectors - pool.frame(self.frame).dirty;
                pool.discard(self.frame, clean);
            });
        }
    }
}

impl LockedPage {
    fn new(hold: Hold, index: u64) -> Self {
        Self {
            changes: None,
            hold,
            index,
        }
    }

    /// Drops its contents, dirty or not. Its memory is free once nothing refers to it.
    pub fn remove(self) {
        let (cache, frame) = (&self.hold.cache, self.hold.frame());
        cache.with(|pool| pool.discard(frame, Sectors::all()));
    }

    /// Gives up the lock, and keeps the page in the pool.
    pub fn unlock(self) -> Page {
        let Self {
            changes,
            mut hold,
            index,
        } = self;
        drop(changes);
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

impl DerefMut for LockedPage {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.hold.bytes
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

//! References and locks that are given back when dropped, whatever becomes of their task.

use core::mem;
use core::ops::Range;

use headcrash_rt::DmaBuffer;

use crate::pool::{Access, FrameId, Grant, Pool, Progress};
use crate::sectors::Sectors;
use crate::{Cache, Error};

/// A reference to a frame, with the lock of none or some of its sectors.
pub(crate) struct Hold {
    pub(crate) cache: Cache,
    pub(crate) frame: FrameId,
    pub(crate) locked: Sectors,
    pub(crate) bytes: DmaBuffer,
}

impl Hold {
    /// Takes over a reference.
    pub(crate) fn unlocked(cache: &Cache, frame: FrameId) -> Self {
        Self {
            cache: cache.clone(),
            frame,
            locked: Sectors::empty(),
            bytes: DmaBuffer::empty(),
        }
    }

    /// Takes over a reference and a lock.
    pub(crate) fn locked(cache: &Cache, grant: Grant) -> Self {
        let mut hold = Self::unlocked(cache, grant.frame);
        (hold.locked, hold.bytes) = (grant.sectors, grant.bytes);
        for sector in grant.blank.each() {
            hold.part(Sectors::one(sector).bytes()).fill(0);
        }
        hold
    }

    /// Locked bytes, by their offsets in the page.
    pub(crate) fn part(&mut self, bytes: Range<usize>) -> &mut [u8] {
        let base = self.locked.bytes().start;
        &mut self.bytes[bytes.start - base..bytes.end - base]
    }

    pub(crate) fn mark_dirty(&self) {
        self.cache
            .with(|pool| pool.mark_dirty(self.frame, self.locked));
    }

    /// Gives back the lock, and runs `next` before any other task can take it.
    pub(crate) fn unlock_and<T>(&mut self, next: impl FnOnce(&mut Pool, FrameId) -> T) -> T {
        let (sectors, bytes) = (mem::take(&mut self.locked), mem::take(&mut self.bytes));
        self.cache.with(|pool| {
            if !sectors.is_empty() {
                pool.unlock(self.frame, sectors, bytes);
            }
            next(pool, self.frame)
        })
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.unlock_and(Pool::release);
    }
}

/// An access under way, whose reference is given back if it fails or is dropped.
struct Attempt<'a> {
    cache: &'a Cache,
    progress: Progress,
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if let Some(frame) = self.progress.frame {
            self.cache.with(|pool| pool.release(frame));
        }
    }
}

impl Cache {
    pub(crate) async fn acquire(&self, access: &Access) -> Result<Hold, Error> {
        self.acquire_and(access, |_| {}).await
    }

    /// Runs `meanwhile` once the access has its frame and has started any read.
    pub(crate) async fn acquire_and(
        &self,
        access: &Access,
        meanwhile: impl FnOnce(&mut Pool),
    ) -> Result<Hold, Error> {
        let mut attempt = Attempt {
            cache: self,
            progress: Progress::default(),
        };
        let mut meanwhile = Some(meanwhile);
        let step = |pool: &mut Pool| {
            let outcome = pool.acquire(access, &mut attempt.progress);
            let has_frame = outcome.is_ok() || attempt.progress.frame.is_some();
            if let Some(action) = meanwhile.take_if(|_| has_frame) {
                action(pool);
            }
            outcome
        };
        Ok(Hold::locked(self, self.run(step).await?))
    }
}

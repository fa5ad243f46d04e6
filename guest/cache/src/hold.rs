//! References and locks that are given back when dropped, whatever becomes of their task.

use core::mem::{self, ManuallyDrop};
use core::ops::Range;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::Op;

use crate::hits::{DevicePage, Label};
use crate::memory::Lease;
use crate::pool::{Access, Blocked, FrameId, Grant, JobId, JobResult, Pool, Progress, SpaceId};
use crate::sectors::Sectors;
use crate::{Cache, Error};

/// A reference to a frame, with the lock of none or some of its sectors.
///
/// It keeps its cache alive, but a hit does not pay for counting that. While its gate stays open,
/// the cache's outer handle lives. When the pool closes the gate, it counts a reference to the
/// inner handle for each hold that it finds there.
pub(crate) struct Hold {
    pub(crate) cache: ManuallyDrop<Cache>,
    /// Even when it is empty, it has a [`Label`].
    pub(crate) bytes: Lease,
}

impl Hold {
    /// Locks cached sectors of a device, if that can be done without the pool.
    #[inline]
    #[allow(unsafe_code)]
    pub(crate) fn hit(cache: &Cache, page: DevicePage, sectors: Sectors) -> Option<Self> {
        let bytes = cache.hits().take(page, sectors)?;
        // SAFETY: the copy is dropped only after the pool has closed the gate, and so counted it.
        // Until then the outer handle keeps it valid, since that closes every gate as it goes.
        let cache = ManuallyDrop::new(unsafe { core::ptr::read(cache.inner()) });
        Some(Self { cache, bytes })
    }

    fn counted(cache: &Cache, frame: FrameId, bytes: Lease) -> Self {
        Self {
            cache: ManuallyDrop::new(cache.clone()),
            bytes: Label::new(frame, None).put_on(bytes),
        }
    }

    /// Takes over a reference.
    pub(crate) fn unlocked(cache: &Cache, frame: FrameId) -> Self {
        Self::counted(cache, frame, Lease::default())
    }

    /// Takes over a reference and a lock.
    pub(crate) fn locked(cache: &Cache, grant: Grant) -> Self {
        let mut hold = Self::counted(cache, grant.frame, grant.bytes);
        hold.zero(grant.blank);
        hold
    }

    #[inline]
    pub(crate) fn frame(&self) -> FrameId {
        Label::of(&self.bytes).frame()
    }

    /// Locked bytes, by their offsets in the page.
    pub(crate) fn part(&mut self, bytes: Range<usize>) -> &mut [u8] {
        let base = self.bytes.sectors().bytes().start;
        &mut self.bytes[bytes.start - base..bytes.end - base]
    }

    /// Zeroes some of the locked sectors, which need not be consecutive.
    pub(crate) fn zero(&mut self, sectors: Sectors) {
        for sector in sectors.each() {
            self.part(Sectors::one(sector).bytes()).fill(0);
        }
    }

    pub(crate) fn mark_dirty(&self) {
        self.cache
            .with(|pool| pool.mark_dirty(self.frame(), self.bytes.sectors()));
    }

    /// Gives back the lock, and runs `next` before any other task can take it.
    pub(crate) fn unlock_and<T>(&mut self, next: impl FnOnce(&mut Pool, FrameId) -> T) -> T {
        let frame = self.frame();
        let unlocked = Label::new(frame, None).put_on(Lease::default());
        let bytes = mem::replace(&mut self.bytes, unlocked);
        self.cache.with(|pool| {
            if !bytes.sectors().is_empty() {
                pool.unlock(frame, bytes);
            }
            next(pool, frame)
        })
    }

    /// The last use of `self`.
    #[inline(never)]
    #[allow(unsafe_code)]
    fn release_to_pool(&mut self) {
        self.unlock_and(Pool::release);
        // SAFETY: unlocking closed the gate, so the reference is counted. It is not used again.
        unsafe { ManuallyDrop::drop(&mut self.cache) };
    }
}

impl Drop for Hold {
    #[inline]
    fn drop(&mut self) {
        if let Some(cpu) = Label::of(&self.bytes).hit_on() {
            match self.cache.hits().give_back(cpu, mem::take(&mut self.bytes)) {
                Ok(_gate) => return,
                Err(refused) => self.bytes = refused,
            }
        }
        self.release_to_pool();
    }
}

/// A flush or a direct request, which is left to the pool if its caller is dropped.
pub(crate) struct Job<'a> {
    cache: &'a Cache,
    id: JobId,
}

impl<'a> Job<'a> {
    pub(crate) fn started(cache: &'a Cache, id: JobId) -> Self {
        Self { cache, id }
    }

    /// Starts a request on the device of `space`.
    pub(crate) fn start(
        cache: &'a Cache,
        space: SpaceId,
        op: Op,
        position: u64,
        buffer: DmaBuffer,
    ) -> Self {
        let id = cache.with(|pool| pool.start_job(space, op, position, buffer));
        Self::started(cache, id)
    }

    pub(crate) async fn end(self) -> JobResult {
        let result = self.cache.wait(|pool| pool.wait_for_job(self.id)).await;
        mem::forget(self);
        result
    }
}

impl Drop for Job<'_> {
    fn drop(&mut self) {
        self.cache.with(|pool| pool.abandon_job(self.id));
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
        let mut meanwhile = Some(meanwhile);
        let grant = self.attempt(|pool, progress| {
            pool.pay_zeros(access.page, Sectors::all(), progress)?;
            let outcome = pool.acquire(access, progress);
            let has_frame = outcome.is_ok() || progress.frame.is_some();
            if let Some(action) = meanwhile.take_if(|_| has_frame) {
                pool.aside(action);
            }
            outcome
        });
        Ok(Hold::locked(self, grant.await?))
    }

    /// [`run`](Self::run), for a step that makes an access.
    pub(crate) async fn attempt<T>(
        &self,
        mut step: impl FnMut(&mut Pool, &mut Progress) -> Result<T, Blocked>,
    ) -> Result<T, Error> {
        let mut attempt = Attempt {
            cache: self,
            progress: Progress::default(),
        };
        self.run(|pool| step(pool, &mut attempt.progress)).await
    }
}

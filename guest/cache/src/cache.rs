//! The handle, and the bridge between the pool's steps and tasks that sleep.

use alloc::boxed::Box;
use alloc::format;
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;
use core::convert::Infallible;
use core::fmt;
use core::ops::ControlFlow::{Break, Continue};
use core::sync::atomic::Ordering::Relaxed;

use headcrash_rt::block::{BlockIo, DeviceId, Geometry, IoError};
use headcrash_rt::sync::atomic::AtomicBool;
use headcrash_rt::sync::deferred;
use headcrash_rt::{Runtime, SpinLock};

use crate::hits::Hits;
use crate::mailroom::OpenMailroom;
use crate::pool::{Blocked, JobId, Outbox, Pool, SpaceId, Turn};
use crate::{
    BlockSize, Error, PAGE_SIZE, Settings, SettingsError, Stats, Writes, flushers, operations,
};

/// A buffer and page cache over a set of block devices. Clones share it.
///
/// Dropping the last handle ends its flushers and writes nothing: [`sync`](Self::sync) first.
#[derive(Clone)]
pub struct Cache(Arc<Handle>);

/// A cache has two of these. Its users share the outer one. The inner one is for the buffers of
/// hits, which do not count their reference to it: see [`Hold`](crate::hold::Hold).
struct Handle {
    shared: Arc<Shared>,
    /// As in `shared`, and one step nearer to a hit.
    hits: Arc<Hits>,
    block_size: BlockSize,
    inner: Option<Cache>,
}

impl Drop for Handle {
    fn drop(&mut self) {
        // Every hold is counted after this, so the inner handle lasts as long as they do.
        if let Some(inner) = &self.inner {
            inner.with(Pool::close_gates_for_good);
        }
    }
}

/// A handle that does not keep the cache alive.
#[derive(Clone)]
pub(crate) struct WeakCache(Weak<Handle>);

struct Shared {
    io: Arc<dyn BlockIo>,
    runtime: Runtime,
    settings: Settings,
    mailroom: OpenMailroom,
    /// As the pool was last left. They spare a call the lock just to ask.
    is_at_dirty_limit: AtomicBool,
    owes_zeros: AtomicBool,
    pool: OwnLine<SpinLock<Pool>>,
}

/// Keeps what is often written off the cache lines that hits read.
#[repr(align(64))]
struct OwnLine<T>(T);

/// A call's turn, which it gives up if it is dropped.
struct Waiter<'a> {
    cache: &'a Cache,
    turn: Turn,
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if self.turn.has_wishes() {
            self.cache.with(|pool| pool.leave_line(&mut self.turn));
        }
    }
}

impl Cache {
    /// A cache whose pool comes from [`BlockIo::allocate`]. No page of it is touched until used.
    pub fn new(
        io: Arc<dyn BlockIo>,
        runtime: Runtime,
        settings: Settings,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        // An earlier cache may have left its memory to requests that have ended since.
        deferred::collect();
        let pages = settings.starting_pages();
        let memory = pages.checked_mul(PAGE_SIZE);
        let memory = memory.and_then(|len| io.allocate(len)).ok_or_else(|| {
            let kib = pages * (PAGE_SIZE >> 10);
            let key = settings.min_pages.map_or("cache", |_| "cache-min");
            SettingsError(format!(
                "there is no room for a cache of {kib}K: set a smaller {key}=, or add memory"
            ))
        })?;
        let hits = Arc::new(Hits::new(settings.pages, runtime.clone()));
        let handle = |shared, inner| Handle {
            shared,
            hits: hits.clone(),
            block_size: settings.block_size,
            inner,
        };
        let inner = Arc::new_cyclic(|inner| {
            let (inner, hits) = (WeakCache(inner.clone()), hits.clone());
            let pool = Pool::new(settings.clone(), runtime.clone(), memory, hits, inner);
            let shared = Shared {
                io,
                runtime,
                settings: settings.clone(),
                mailroom: OpenMailroom::new(),
                is_at_dirty_limit: AtomicBool::new(false),
                owes_zeros: AtomicBool::new(false),
                pool: OwnLine(SpinLock::new(pool)),
            };
            handle(Arc::new(shared), None)
        });
        let cache = Self(Arc::new(handle(inner.shared.clone(), Some(Self(inner)))));
        if settings.writes == Writes::Flushers {
            flushers::start(&cache, cache.0.shared.mailroom.flusher_alarm.clone());
        }
        Ok(cache)
    }

    /// The settings that it was made with.
    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.0.shared.settings
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        let mut stats = self.with(|pool| pool.stats);
        let cpus = &self.hits().cpus;
        (stats.hits, stats.recent_hits) = (cpus.hits().sum(), cpus.answers());
        stats
    }

    /// Each CPU's share of [`Stats::hits`].
    pub fn hits_by_cpu(&self) -> Vec<u64> {
        self.with(|_| self.hits().cpus.hits_by_cpu())
    }

    /// Frees every page that is clean and not in use.
    pub fn drop_caches(&self) {
        self.with(|pool| pool.free_clean_pages(None));
    }

    /// Gives `pages` or a few more back to the kernel, if it can, and returns how many it gave.
    ///
    /// The pool keeps [`Settings::min_pages`], and what is in use or dirty. This call never sleeps,
    /// but it starts the writes of dirty victims, so a later one may give more. It uses the heap, so
    /// the heap's own allocator must not make it.
    pub fn free_more_memory(&self, pages: usize) -> usize {
        let mut freed = Vec::new();
        self.with(|pool| pool.free_more_memory(pages, &mut freed));
        freed.len()
    }

    #[inline]
    pub(crate) fn hits(&self) -> &Hits {
        &self.0.hits
    }

    #[inline]
    pub(crate) fn block_size(&self) -> BlockSize {
        self.0.block_size
    }

    #[inline]
    pub(crate) fn inner(&self) -> &Self {
        self.0.inner.as_ref().unwrap_or(self)
    }

    #[inline]
    pub(crate) fn was_at_dirty_limit(&self) -> bool {
        self.0.shared.is_at_dirty_limit.load(Relaxed)
    }

    pub(crate) fn owes_zeros(&self) -> bool {
        self.0.shared.owes_zeros.load(Relaxed)
    }

    /// It changes whenever a device that has been opened is invalidated.
    pub(crate) fn invalidated_at(&self, device: DeviceId) -> JobId {
        self.with(|pool| pool.device(device).invalidated_at)
    }

    pub(crate) fn io(&self) -> &dyn BlockIo {
        &*self.0.shared.io
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        &self.0.shared.runtime
    }

    pub(crate) fn downgrade(&self) -> WeakCache {
        WeakCache(Arc::downgrade(&self.inner().0))
    }

    /// A device's own space and its size, which the first call asks the device for.
    pub(crate) fn open(&self, device: DeviceId) -> Result<(SpaceId, Geometry), Error> {
        let known = self.with(|pool| pool.find_device(device).map(|d| (d.space, d.geometry)));
        if let Some(known) = known {
            return Ok(known);
        }
        let geometry = self.io().geometry(device).ok_or(IoError::NoDevice)?;
        Ok((
            self.with(|pool| pool.add_device(device, geometry)),
            geometry,
        ))
    }

    /// Runs `action` under the lock, then sends the requests and wake-ups that it caused.
    pub(crate) fn with<T>(&self, action: impl FnOnce(&mut Pool) -> T) -> T {
        self.before_completions(|pool| {
            let mailroom = &self.0.shared.mailroom;
            mailroom.deliver(|errand, buffer, result| pool.complete(errand, buffer, result));
            action(pool)
        })
    }

    /// [`with`](Self::with), without first telling the pool of the requests that have ended.
    pub(crate) fn before_completions<T>(&self, action: impl FnOnce(&mut Pool) -> T) -> T {
        let shared = &*self.0.shared;
        let mut pool = shared.pool.0.lock();
        pool.learn_of_hits();
        let value = action(&mut pool);
        let outbox = shared.publish(&mut pool);
        drop(pool);
        self.send(outbox);
        value
    }

    fn send(&self, outbox: Outbox) {
        let Shared { io, mailroom, .. } = &*self.0.shared;
        let mut queues = outbox.queues;
        while queues != 0 {
            mailroom.queue(queues.trailing_zeros() as usize).wake_all();
            queues &= queues - 1;
        }
        if outbox.wake_flushers {
            mailroom.flusher_alarm.wake_all();
        }
        for mut transfer in outbox.transfers {
            let page_operations = transfer.page_operations.take();
            let request = mailroom.request(transfer);
            match page_operations {
                Some((own, index)) => operations::start(self.runtime(), own, index, request),
                None => io.submit(request),
            }
        }
        if outbox.grow_by > 0 {
            let memory = io.allocate(outbox.grow_by * PAGE_SIZE);
            self.with(|pool| pool.grow_buffers(memory));
        }
    }

    /// Runs `step` until it no longer asks to sleep. It keeps its place in line meanwhile.
    pub(crate) async fn run<T, E>(
        &self,
        mut step: impl FnMut(&mut Pool) -> Result<T, Blocked<E>>,
    ) -> Result<T, E> {
        let mailroom = &self.0.shared.mailroom;
        let (cache, turn) = (self, Turn::default());
        let mut waiter = Waiter { cache, turn };
        loop {
            let next = self.with(|pool| {
                pool.begin_step(&waiter.turn);
                let next = match step(pool) {
                    Ok(value) => Break(Ok(value)),
                    Err(Blocked::Failed(error)) => Break(Err(error)),
                    Err(Blocked::Sleep(channel)) => Continue((channel, None)),
                    Err(Blocked::Yield(channel, until)) => Continue((channel, Some(until))),
                };
                match next {
                    Break(_) => pool.leave_line(&mut waiter.turn),
                    Continue(_) => pool.stay_in_line(&mut waiter.turn),
                }
                // Listening under the lock, so that no wake-up from the pool is missed.
                next.map_continue(|(channel, until)| {
                    pool.expect_sleeper(channel);
                    (mailroom.queue(channel.queue()).listen(), until)
                })
            });
            match next {
                Break(outcome) => return outcome,
                // A completion takes no lock, so its wake-up may have come before the listener.
                Continue(_) if mailroom.has_letters() => {}
                Continue((wake_up, None)) => wake_up.await,
                Continue((wake_up, Some(until))) => {
                    // Boxed, since it is rare and would make every call's future larger.
                    let _ = Box::pin(self.runtime().timeout_at(until, wake_up)).await;
                }
            }
        }
    }

    /// [`run`](Self::run), for a step that cannot fail.
    pub(crate) async fn wait<T>(
        &self,
        step: impl FnMut(&mut Pool) -> Result<T, Blocked<Infallible>>,
    ) -> T {
        let Ok(value) = self.run(step).await;
        value
    }
}

impl WeakCache {
    pub(crate) fn upgrade(&self) -> Option<Cache> {
        self.0.upgrade().map(Cache)
    }
}

impl Shared {
    /// Shows the pool's state to those who do without its lock.
    fn publish(&self, pool: &mut Pool) -> Outbox {
        for (copy, value) in [
            (&self.is_at_dirty_limit, pool.is_at_dirty_limit()),
            (&self.owes_zeros, pool.owes_zeros()),
        ] {
            if copy.load(Relaxed) != value {
                copy.store(value, Relaxed);
            }
        }
        pool.leave()
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("settings", self.settings())
            .finish_non_exhaustive()
    }
}

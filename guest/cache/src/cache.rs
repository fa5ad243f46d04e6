//! The handle, and the bridge between the pool's steps and tasks that sleep.

use alloc::format;
use alloc::sync::{Arc, Weak};
use core::convert::Infallible;
use core::ops::ControlFlow::{Break, Continue};
use core::{fmt, mem};

use headcrash_rt::block::{BlockIo, Completer, Completion, DeviceId, Geometry, IoError, Request};
use headcrash_rt::{DmaBuffer, Runtime, SpinLock, WaitQueue};

use crate::pool::{Blocked, Channel, Outbox, Pool, SpaceId};
use crate::{Error, PAGE_SIZE, Settings, SettingsError, Stats, Writes, flushers};

/// A buffer and page cache over a set of block devices. Clones share it.
///
/// Dropping the last handle ends its flushers and writes nothing: [`sync`](Self::sync) first.
#[derive(Clone)]
pub struct Cache(Arc<Shared>);

/// A handle that does not keep the cache alive.
#[derive(Clone)]
pub(crate) struct WeakCache(Weak<Shared>);

struct Shared {
    this: WeakCache,
    io: Arc<dyn BlockIo>,
    runtime: Runtime,
    settings: Settings,
    pool: SpinLock<Pool>,
    queues: [WaitQueue; Channel::QUEUES],
    flusher_alarm: Arc<WaitQueue>,
}

impl Cache {
    /// A cache whose pool comes from [`BlockIo::allocate`]. No page of it is touched until used.
    pub fn new(
        io: Arc<dyn BlockIo>,
        runtime: Runtime,
        settings: Settings,
    ) -> Result<Self, SettingsError> {
        settings.check()?;
        let memory = settings.pages.checked_mul(PAGE_SIZE);
        let memory = memory.and_then(|len| io.allocate(len)).ok_or_else(|| {
            let kib = settings.pages * (PAGE_SIZE >> 10);
            SettingsError(format!(
                "there is no room for a cache of {kib}K: set a smaller cache=, or add memory"
            ))
        })?;
        let cache = Self(Arc::new_cyclic(|this| Shared {
            this: WeakCache(this.clone()),
            pool: SpinLock::new(Pool::new(settings.clone(), runtime.clone(), memory)),
            io,
            runtime,
            settings,
            queues: [const { WaitQueue::new() }; Channel::QUEUES],
            flusher_alarm: Arc::default(),
        }));
        if cache.settings().writes == Writes::Flushers {
            flushers::start(&cache, cache.0.flusher_alarm.clone());
        }
        Ok(cache)
    }

    /// The settings that it was made with.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// The counters.
    pub fn stats(&self) -> Stats {
        self.with(|pool| pool.stats)
    }

    /// Frees every page that is clean and not in use.
    pub fn drop_caches(&self) {
        self.with(Pool::free_clean_pages);
    }

    pub(crate) fn io(&self) -> &dyn BlockIo {
        &*self.0.io
    }

    pub(crate) fn runtime(&self) -> &Runtime {
        &self.0.runtime
    }

    pub(crate) fn downgrade(&self) -> WeakCache {
        WeakCache(Arc::downgrade(&self.0))
    }

    /// A device's own space and its size, which the first call asks the device for.
    pub(crate) fn open(&self, device: DeviceId) -> Result<(SpaceId, Geometry), Error> {
        let known = self.with(|pool| pool.find_device(device).map(|d| (d.space, d.geometry)));
        known.map_or_else(|| self.measure(device), Ok)
    }

    pub(crate) fn measure(&self, device: DeviceId) -> Result<(SpaceId, Geometry), Error> {
        let geometry = self.io().geometry(device).ok_or(IoError::NoDevice)?;
        Ok((
            self.with(|pool| pool.add_device(device, geometry)),
            geometry,
        ))
    }

    /// Runs `action` under the lock, then sends the requests and wake-ups that it caused.
    pub(crate) fn with<T>(&self, action: impl FnOnce(&mut Pool) -> T) -> T {
        let mut pool = self.0.pool.lock();
        let value = action(&mut pool);
        let outbox = mem::take(&mut pool.outbox);
        drop(pool);
        self.send(outbox);
        value
    }

    fn send(&self, outbox: Outbox) {
        let mut queues = outbox.queues;
        while queues != 0 {
            self.0.queues[queues.trailing_zeros() as usize].wake_all();
            queues &= queues - 1;
        }
        if outbox.wake_flushers {
            self.0.flusher_alarm.wake_all();
        }
        for transfer in outbox.transfers {
            self.0.io.submit(Request {
                device: transfer.device,
                op: transfer.op,
                position: transfer.position,
                buffer: transfer.buffer,
                urgency: transfer.urgency,
                completion: Completion {
                    completer: self.0.clone(),
                    token: transfer.token,
                },
            });
        }
    }

    /// Runs `step` until it no longer asks to sleep.
    pub(crate) async fn run<T, E>(
        &self,
        mut step: impl FnMut(&mut Pool) -> Result<T, Blocked<E>>,
    ) -> Result<T, E> {
        loop {
            let next = self.with(|pool| match step(pool) {
                Ok(value) => Break(Ok(value)),
                Err(Blocked::Failed(error)) => Break(Err(error)),
                // Listening under the lock, so that no wake-up is missed.
                Err(Blocked::Sleep(channel)) => {
                    pool.expect_sleeper(channel);
                    Continue(self.0.queues[channel.queue()].listen())
                }
            });
            match next {
                Break(outcome) => return outcome,
                Continue(wake_up) => wake_up.await,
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

impl Completer for Shared {
    fn complete(&self, token: u64, buffer: DmaBuffer, result: Result<(), IoError>) {
        let cache = self
            .this
            .upgrade()
            .expect("a request keeps its cache alive");
        cache.with(|pool| pool.complete(token, buffer, result));
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.flusher_alarm.wake_all();
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("settings", self.settings())
            .finish_non_exhaustive()
    }
}

//! Spreading work over threads and machines.

use std::fmt;
use std::io::{ErrorKind, Write};
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use headcrash_runner::{Io, Report, Run, Status};
use serde::{Serialize, Serializer};
use tempfile::TempDir;

use crate::Error;
use crate::cleanup::Cleanup;

/// While a guest or a check runs, the request to stop is polled this often.
pub(crate) const STOP_POLL: Duration = Duration::from_millis(20);

/// One of N parts of the work, written `I/N` and counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    index: u64,
    count: u64,
}

impl Shard {
    /// All of the work.
    pub const WHOLE: Self = Self { index: 1, count: 1 };

    pub(crate) fn takes(self, item: u64) -> bool {
        item % self.count == self.index - 1
    }

    /// This shard's items of a list that all shards have.
    pub(crate) fn share_of<T: Clone>(self, items: &[T]) -> Vec<T> {
        let ours = (0..).zip(items).filter(|&(index, _)| self.takes(index));
        ours.map(|(_, item)| item.clone()).collect()
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text
            .split_once('/')
            .map(|(index, count)| (index.trim().parse(), count.trim().parse()));
        match numbers {
            Some((Ok(index), Ok(count))) if (1..=count).contains(&index) => {
                Ok(Self { index, count })
            }
            _ => Err("expected I/N with I from 1 to N, such as 2/4"),
        }
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.index, self.count)
    }
}

impl Serialize for Shard {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// How far the work is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// States checked, or runs made.
    pub done: usize,
    /// How many states or runs have failed.
    pub failed: usize,
    /// How many states or runs this shard has.
    pub total: usize,
    /// How long the rest will take, if the work knows better than its rate so far tells.
    pub time_left: Option<Duration>,
    /// Whether the work has ended, even if some of it is left.
    pub is_over: bool,
}

/// How to carry work out. Start from the default and set fields.
pub struct Control {
    /// How many trials or checks run at once. The default is the number of CPUs.
    pub jobs: NonZeroUsize,
    /// The part of the work to do.
    pub shard: Shard,
    /// Whether runs may start from a checkpoint of an earlier one, which is the default.
    pub uses_checkpoints: bool,
    /// Setting it ends the work early, with a report of what was done.
    pub stop: Arc<AtomicBool>,
    /// Called at the start, after each item, and at the end.
    pub progress: Box<dyn Fn(Progress) + Send + Sync>,
    /// Takes a note that cannot wait for the report, such as that a run does not seem to end.
    pub note: Box<dyn Fn(&str) + Send + Sync>,
    /// The temporary folder and its watchdog, made when they are first needed.
    cleanup: Arc<OnceLock<Cleanup>>,
}

impl Default for Control {
    fn default() -> Self {
        Self {
            jobs: std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN),
            shard: Shard::WHOLE,
            uses_checkpoints: true,
            stop: Arc::default(),
            progress: Box::new(|_| ()),
            note: Box::new(|_| ()),
            cleanup: Arc::default(),
        }
    }
}

impl Control {
    pub(crate) fn cleanup(&self) -> Result<&Cleanup, Error> {
        if self.cleanup.get().is_none() {
            // If two threads get here at once, the slower one's is dropped.
            let _ = self.cleanup.set(Cleanup::new()?);
        }
        Ok(self.cleanup.get().expect("it was just set"))
    }

    /// A private folder in `$TMPDIR`. It goes when it is dropped, or when the process is killed.
    #[doc(hidden)]
    pub fn workspace(&self) -> Result<TempDir, Error> {
        let folder = self.cleanup()?.folder();
        Ok(tempfile::Builder::new().prefix("").tempdir_in(folder)?)
    }

    /// Fails if `$TMPDIR` is full. Call it after a failure, since a full folder would explain that.
    pub(crate) fn ensure_room(&self) -> Result<(), Error> {
        let probe = tempfile::tempfile().and_then(|mut file| file.write_all(&[1; 64 << 10]));
        match probe.map_err(|error| (error.kind(), error)) {
            Err((ErrorKind::StorageFull | ErrorKind::QuotaExceeded, error)) => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(crate) fn go_on(&self) -> Result<(), Error> {
        if self.stop.load(Ordering::Relaxed) {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }

    /// A control that stops with this one, and shows nothing.
    pub(crate) fn without_progress(&self) -> Control {
        Control {
            jobs: self.jobs,
            shard: self.shard,
            uses_checkpoints: self.uses_checkpoints,
            stop: self.stop.clone(),
            cleanup: self.cleanup.clone(),
            ..Control::default()
        }
    }

    /// Calls `work` with a control that also stops at `deadline`. Such a control shows no progress.
    pub(crate) fn until<T>(
        &self,
        deadline: Option<Instant>,
        work: impl FnOnce(&Control) -> T,
    ) -> T {
        let Some(deadline) = deadline else {
            return work(self);
        };
        let inner = Control {
            stop: Arc::default(),
            ..self.without_progress()
        };
        let watch = || {
            let is_over = Instant::now() >= deadline || self.go_on().is_err();
            inner.stop.fetch_or(is_over, Ordering::Relaxed);
        };
        watch();
        with_ticks(watch, || work(&inner))
    }

    /// Calls `serve` on `count` threads, and waits for all. An interruption is no error.
    fn on_threads(count: usize, serve: impl Fn() -> Result<(), Error> + Sync) -> Result<(), Error> {
        let serve = || match serve() {
            Err(Error::Interrupted) => Ok(()),
            result => result,
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..count).map(|_| scope.spawn(serve)).collect();
            threads.into_iter().try_for_each(|thread| {
                thread
                    .join()
                    .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }

    /// Runs a guest on this thread, and ends it early if the work is stopped.
    /// Meanwhile another thread calls `on_tick` often.
    pub(crate) fn execute(
        &self,
        run: &Run,
        io: Io,
        mut on_tick: impl FnMut() + Send,
    ) -> Result<Report, Error> {
        const SIGINT: u8 = 2;
        let stop = io.stop.clone();
        let tick = move || {
            if self.go_on().is_err() {
                stop.request(SIGINT);
            }
            on_tick();
        };
        let report = with_ticks(tick, || run.execute_with(io));
        if !(report.as_ref()).is_ok_and(|it| it.verdict.status != Status::CouldNotRun) {
            self.ensure_room()?;
        }
        let report = report?;
        self.go_on().map(|()| report)
    }

    /// Does `work` on each item. Each thread has a worker of its own, which meets its items in
    /// order. An item that an interruption leaves undone has no result.
    pub(crate) fn map<T: Sync, W, R: Send>(
        &self,
        items: &[T],
        new_worker: impl Fn() -> Result<W, Error> + Sync,
        work: impl Fn(&mut W, &T) -> Result<R, Error> + Sync,
        is_failure: impl Fn(&R) -> bool + Sync,
    ) -> Result<Vec<Option<R>>, Error> {
        let next = AtomicUsize::new(0);
        let progress = Progress {
            total: items.len(),
            ..Progress::default()
        };
        (self.progress)(progress);
        let shared = Mutex::new((progress, items.iter().map(|_| None).collect::<Vec<_>>()));
        let serve = || {
            let mut worker = new_worker()?;
            loop {
                self.go_on()?;
                let index = next.fetch_add(1, Ordering::Relaxed);
                let Some(item) = items.get(index) else {
                    return Ok(());
                };
                let result = work(&mut worker, item)?;
                let (progress, results) = &mut *lock(&shared);
                progress.done += 1;
                progress.failed += usize::from(is_failure(&result));
                results[index] = Some(result);
                (self.progress)(*progress);
            }
        };
        let served = Self::on_threads(self.jobs.get().min(items.len()), || {
            serve().inspect_err(|_| next.store(items.len(), Ordering::Relaxed))
        });
        let (progress, results) = shared.into_inner().unwrap_or_else(PoisonError::into_inner);
        (self.progress)(Progress {
            is_over: true,
            ..progress
        });
        served.map(|()| results)
    }
}

/// A thread's panic is raised again when it is joined, so a poisoned lock needs no handling.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Does `work` on this thread, while another calls `tick` often.
fn with_ticks<T>(mut tick: impl FnMut() + Send, work: impl FnOnce() -> T) -> T {
    let (working, ended) = mpsc::channel::<()>();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while ended.recv_timeout(STOP_POLL) == Err(RecvTimeoutError::Timeout) {
                tick();
            }
        });
        // Even a panic drops the sender, and so ends the ticking thread.
        let _working = working;
        work()
    })
}

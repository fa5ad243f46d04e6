//! The flushers, after Linux 2.6's `pdflush`: a crew of tasks that grows and shrinks with its work.
//!
//! A foreman posts the jobs, and a recruiter hires. While nothing is dirty, none of them has a timer.

use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_rt::block::DeviceId;
use headcrash_rt::{Listener, Runtime, SpinLock, WaitQueue};

use crate::cache::WeakCache;
use crate::{Cache, Flushers, OnLocked, WritebackControl};

/// The pages that a background job starts before it looks again at how much is dirty.
const BATCH_PAGES: usize = 1024;
/// Pages age in whole milliseconds, so more frequent rounds would find nothing new. And a foreman
/// whose next round is always due would never sleep, nor let another task run.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Job {
    /// Too much of the pool is dirty.
    Background(DeviceId),
    /// It is time for the superblock and old pages: `kupdate`.
    Periodic(DeviceId),
}

struct Crew {
    cache: WeakCache,
    runtime: Runtime,
    settings: Flushers,
    roster: SpinLock<Roster>,
    /// Wakes the foreman. The cache rings it when pages get dirty, and when it is dropped.
    alarm: Arc<WaitQueue>,
    /// Wakes idle flushers.
    posted: WaitQueue,
    /// Wakes the recruiter. Were that the foreman, it would post again at once a job that can do
    /// nothing yet, and the two would spin.
    all_busy: WaitQueue,
}

#[derive(Default)]
struct Roster {
    flushers: usize,
    waiting: VecDeque<Job>,
    running: Vec<Job>,
    /// When the last idle flusher took a job.
    all_busy_since: Option<Duration>,
    /// When a flusher last finished a job or left.
    idle_since: Duration,
}

pub(crate) fn start(cache: &Cache, alarm: Arc<WaitQueue>) {
    let crew = Arc::new(Crew {
        cache: cache.downgrade(),
        runtime: cache.runtime().clone(),
        settings: cache.settings().flushers,
        roster: SpinLock::default(),
        alarm,
        posted: WaitQueue::new(),
        all_busy: WaitQueue::new(),
    });
    for _ in 0..crew.settings.min {
        crew.hire(cache);
    }
    cache.runtime().spawn(crew.clone().foreman());
    cache.runtime().spawn(crew.recruiter());
}

impl Crew {
    async fn foreman(self: Arc<Self>) {
        let mut next_round = None;
        loop {
            let alarm = self.alarm.listen();
            let Some(cache) = self.cache.upgrade() else {
                break;
            };
            self.post_jobs(&cache, &mut next_round);
            drop(cache);
            self.sleep(alarm, next_round).await;
        }
        self.posted.wake_all();
        self.all_busy.wake_all();
    }

    async fn recruiter(self: Arc<Self>) {
        loop {
            let all_busy = self.all_busy.listen();
            let Some(cache) = self.cache.upgrade() else {
                return;
            };
            let next_hire = self.hire_if_overworked(&cache);
            drop(cache);
            self.sleep(all_busy, next_hire).await;
        }
    }

    fn post_jobs(&self, cache: &Cache, next_round: &mut Option<Duration>) {
        let now = self.runtime.now();
        let round_is_due = next_round.take_if(|round| *round <= now).is_some();
        let (mut jobs, mut anything_dirty) = (Vec::new(), false);
        cache.with(|pool| {
            for device in pool.device_ids() {
                let has_pages = pool.has_dirty_pages(device);
                if has_pages && pool.needs_background_writes() {
                    jobs.push(Job::Background(device));
                }
                let owes_zeros = !pool.inodes_owed_zeros(device).is_empty();
                if has_pages || owes_zeros || pool.device(device).superblock.is_owed() {
                    anything_dirty = true;
                    jobs.extend(round_is_due.then_some(Job::Periodic(device)));
                }
            }
        });
        if anything_dirty {
            let interval = self.settings.interval.max(SHORTEST_INTERVAL);
            next_round.get_or_insert(now.saturating_add(interval));
        }
        let mut roster = self.roster.lock();
        jobs.retain(|job| !roster.waiting.contains(job) && !roster.running.contains(job));
        roster.waiting.extend(&jobs);
        drop(roster);
        if !jobs.is_empty() {
            self.posted.wake_all();
        }
    }

    /// Returns when to look again.
    fn hire_if_overworked(self: &Arc<Self>, cache: &Cache) -> Option<Duration> {
        let roster = self.roster.lock();
        let has_room = roster.flushers < self.settings.max;
        let since = roster.all_busy_since.filter(|_| has_room)?;
        drop(roster);
        let due = since.saturating_add(self.settings.patience);
        if self.runtime.now() < due {
            return Some(due);
        }
        self.hire(cache);
        cache.with(|pool| pool.stats.flushers_added += 1);
        None
    }

    fn hire(self: &Arc<Self>, cache: &Cache) {
        let mut roster = self.roster.lock();
        roster.flushers += 1;
        roster.all_busy_since = None;
        roster.idle_since = self.runtime.now();
        drop(roster);
        cache.with(|pool| pool.stats.flushers += 1);
        self.runtime.spawn(self.clone().flusher());
    }

    async fn flusher(self: Arc<Self>) {
        loop {
            let posted = self.posted.listen();
            let Some(cache) = self.cache.upgrade() else {
                return;
            };
            if let Some(job) = self.take_job() {
                self.work(&cache, job).await;
                self.finish(job);
                continue;
            }
            let deadline = match self.leave_if_idle() {
                Ok(()) => {
                    return cache.with(|pool| {
                        pool.stats.flushers -= 1;
                        pool.stats.flushers_retired += 1;
                    });
                }
                Err(deadline) => deadline,
            };
            drop(cache);
            self.sleep(posted, deadline).await;
        }
    }

    fn take_job(&self) -> Option<Job> {
        let mut roster = self.roster.lock();
        let job = roster.waiting.pop_front()?;
        roster.running.push(job);
        if roster.running.len() == roster.flushers {
            roster.all_busy_since = Some(self.runtime.now());
            drop(roster);
            self.all_busy.wake_all();
        }
        Some(job)
    }

    fn finish(&self, job: Job) {
        let mut roster = self.roster.lock();
        if roster.running.len() == roster.flushers {
            roster.idle_since = self.runtime.now();
        }
        roster.running.retain(|&other| other != job);
        if roster.waiting.is_empty() {
            roster.all_busy_since = None;
        }
    }

    /// Takes the caller off the roster, or returns when it should look again.
    fn leave_if_idle(&self) -> Result<(), Option<Duration>> {
        let (now, mut roster) = (self.runtime.now(), self.roster.lock());
        let due = roster.idle_since.saturating_add(self.settings.patience);
        if roster.flushers <= self.settings.min {
            return Err(None);
        }
        if now < due || !roster.waiting.is_empty() {
            return Err(Some(due));
        }
        roster.flushers -= 1;
        roster.idle_since = now;
        Ok(())
    }

    async fn work(&self, cache: &Cache, job: Job) {
        let write = async |control| {
            let report = cache.writeback(control).await;
            cache.with(|pool| pool.stats.flusher_pages += report.started as u64);
            report
        };
        match job {
            Job::Periodic(device) => {
                // What fails here stays owed, and the next sync reports why.
                let _ = cache.write_super(device).await;
                let _ = cache.pay_zeros(device, OnLocked::Skip).await;
                let control = WritebackControl {
                    device: Some(device),
                    older_than: Some(self.settings.expire),
                    on_locked: OnLocked::Defer,
                    ..WritebackControl::default()
                };
                write(control).await;
            }
            Job::Background(device) => {
                let control = WritebackControl {
                    device: Some(device),
                    budget: Some(BATCH_PAGES),
                    non_blocking: true,
                    ..WritebackControl::default()
                };
                while cache.with(|pool| pool.needs_background_writes()) {
                    let report = write(control).await;
                    if report.congested {
                        cache.wait_for_room(device).await;
                    } else if report.started == 0 {
                        break;
                    }
                }
            }
        }
    }

    async fn sleep(&self, wake_up: Listener<'_>, deadline: Option<Duration>) {
        match deadline {
            Some(deadline) => self
                .runtime
                .timeout_at(deadline, wake_up)
                .await
                .unwrap_or(()),
            None => wake_up.await,
        }
    }
}

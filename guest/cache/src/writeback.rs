//! Starting the writes of dirty pages, and making writers wait for them.

use core::time::Duration;

use headcrash_rt::block::{DeviceId, Urgency};

use crate::Cache;
use crate::pool::{Blocked, Channel, Pool, Selection, Target};
use crate::sectors::Sectors;

/// What write-back does about a dirty page that is locked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnLocked {
    /// Waits for it: Linux's `WB_SYNC_ALL`.
    Wait,
    /// Has it written when it is unlocked: `WB_SYNC_HOLD`.
    Defer,
    /// Leaves it dirty: `WB_SYNC_NONE`.
    #[default]
    Skip,
}

/// Which pages [`Cache::writeback`] writes. The default is all that are dirty and unlocked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WritebackControl {
    /// Only those of this device and its files.
    pub device: Option<DeviceId>,
    /// Only those that have been dirty this long. With an age, failed writes are retried too.
    pub older_than: Option<Duration>,
    /// No more than this many.
    pub budget: Option<usize>,
    /// Stops, and does not wait, when a device is congested: an eighth of the pool is on its way.
    pub non_blocking: bool,
    /// What to do about those that are locked.
    pub on_locked: OnLocked,
}

/// What [`Cache::writeback`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WritebackReport {
    /// Pages whose writes it started.
    pub started: usize,
    /// Locked pages that it skipped or deferred.
    pub locked: usize,
    /// Whether it left pages of a congested device.
    pub congested: bool,
}

impl Cache {
    /// Starts writes, without waiting for them to end. The next sync reports their errors.
    pub async fn writeback(&self, control: WritebackControl) -> WritebackReport {
        let mut report = WritebackReport::default();
        let mut selection = Selection {
            older_than: control.older_than.unwrap_or_default(),
            budget: control.budget.unwrap_or(usize::MAX),
            stuck: control.older_than.is_some(),
            writing: false,
        };
        for device in self.with(|pool| pool.device_ids()) {
            if control.device.is_some_and(|wanted| wanted != device) {
                continue;
            }
            let congested = || self.with(|p| p.device(device).writing) >= self.congestion_limit();
            if control.non_blocking && congested() {
                report.congested |= self.with(|pool| pool.has_dirty_pages(device));
                continue;
            }
            for mut target in self.with(|pool| pool.select(&[device], selection)) {
                if congested() {
                    if control.non_blocking {
                        report.congested = true;
                        break;
                    }
                    self.wait_for_room(device).await;
                }
                let started = self.start(&mut target, control.on_locked, Urgency::DelayedWrite);
                report.started += usize::from(started.await);
                report.locked += usize::from(!target.sectors.is_empty());
                selection.budget -= 1;
            }
        }
        report
    }

    /// Starts a target's writes, and leaves in it the dirty sectors that were locked.
    /// Returns whether it started any.
    pub(crate) async fn start(
        &self,
        target: &mut Target,
        on_locked: OnLocked,
        urgency: Urgency,
    ) -> bool {
        let mut started = false;
        let step = |pool: &mut Pool| loop {
            if !pool.is_current(target) {
                target.sectors = Sectors::empty();
                return Ok(());
            }
            started |= pool.write(target.frame, target.sectors, urgency);
            target.sectors &= pool.frame(target.frame).dirty;
            match (on_locked, target.sectors.each().next()) {
                // One at a time, since they need not all be unlocked at once.
                (OnLocked::Wait, Some(sector)) => {
                    pool.wait_unlocked(target.frame, Sectors::one(sector))?;
                    continue;
                }
                (OnLocked::Defer, Some(_)) => pool.defer(target.frame),
                (OnLocked::Skip, _) | (_, None) => {}
            }
            return Ok(());
        };
        self.wait(step).await;
        started
    }

    fn congestion_limit(&self) -> usize {
        self.settings().pages.div_ceil(8)
    }

    /// Waits until a congested device has room for a batch, not merely for a page. If other tasks
    /// keep filling it, this waits only for as many writes as were under way.
    pub(crate) async fn wait_for_room(&self, device: DeviceId) {
        let mut enough = None;
        let step = |pool: &mut Pool| {
            let device = pool.device(device);
            let enough = *enough.get_or_insert(device.pages_written + device.writing as u64);
            if device.writing > self.congestion_limit() / 2 && device.pages_written < enough {
                return Err(Blocked::Sleep(Channel::Written));
            }
            Ok(())
        };
        self.wait(step).await;
    }

    /// Holds a writer back while the pool is at its hard limit of dirty pages. If other tasks keep
    /// it there, the writer waits only for as many writes as there were such pages.
    ///
    /// The writer starts writes itself and waits only for devices: a flusher, or the holder of a
    /// locked page, might be waiting for the writer.
    pub(crate) async fn throttle(&self) {
        let mut enough = None;
        let mut must_wait = |pool: &mut Pool| {
            let enough = *enough.get_or_insert(pool.pages_written_after_backlog());
            pool.is_at_dirty_limit() && pool.pages_written < enough
        };
        while self.was_at_dirty_limit() && self.with(&mut must_wait) {
            if self.with(|pool| pool.needs_background_writes()) {
                let control = WritebackControl {
                    non_blocking: true,
                    budget: Some(self.congestion_limit()),
                    ..WritebackControl::default()
                };
                if self.writeback(control).await.started > 0 {
                    continue;
                }
            }
            let mut slept = false;
            let step = |pool: &mut Pool| {
                if slept || !pool.is_writing() {
                    return Ok(());
                }
                slept = true;
                pool.stats.throttle_waits += 1;
                Err(Blocked::Sleep(Channel::Written))
            };
            self.wait(step).await;
            if !slept {
                break;
            }
        }
    }
}

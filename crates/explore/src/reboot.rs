//! The check for a file system that recovers when it is mounted: boot the guest again.

use std::panic::AssertUnwindSafe;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use headcrash_runner::{Backtrace, Checkpoints, Purpose, Run, Start};

use crate::{Control, Error, Exit, Finished, Subject, files, rerun};

/// A guest that must pass on the disks.
#[derive(Clone, Debug)]
pub(crate) struct Reboot {
    run: Arc<AssertUnwindSafe<Run>>,
    shared_boot: Option<Arc<SharedBoot>>,
}

/// The part of a boot that comes before the guest uses its disks, and is the same on all of them.
#[derive(Debug)]
struct SharedBoot {
    checkpoints: Checkpoints,
    is_begun: AtomicBool,
    was_used: AtomicBool,
}

impl Reboot {
    /// `run` without its faults, and without the files that it would write.
    pub(crate) fn new(run: &Run) -> Self {
        let mut run = run.clone();
        run.forget_output_files();
        (run.rules, run.plans, run.start_at) = Default::default();
        Self {
            run: Arc::new(AssertUnwindSafe(run)),
            shared_boot: None,
        }
    }

    /// Makes later runs start from a checkpoint of the first. The disks must keep their sizes.
    pub(crate) fn share_boot(&mut self) {
        self.shared_boot = Some(Arc::new(SharedBoot {
            checkpoints: Checkpoints::new(Purpose::OtherContent),
            is_begun: false.into(),
            was_used: false.into(),
        }));
    }

    pub(crate) fn has_used_checkpoint(&self) -> bool {
        (self.shared_boot.as_ref()).is_some_and(|boot| boot.was_used.load(Ordering::Relaxed))
    }

    pub(crate) fn on(&self, images: &[impl AsRef<Path>], snapshots: bool) -> Run {
        let mut run = self.run.0.clone();
        for (disk, image) in run.disks.iter_mut().zip(images) {
            rerun::replace_image(disk, image.as_ref(), snapshots && !disk.read_only);
        }
        run
    }

    /// Runs `run`, which came from [`on`](Self::on). Returns `None` if it passes.
    pub(crate) fn failure(
        &self,
        run: &Run,
        subject: &Subject,
        console: &Path,
        control: &Control,
    ) -> Result<Option<Finished>, Error> {
        let start = match &self.shared_boot {
            Some(boot) if boot.is_begun.swap(true, Ordering::Relaxed) => {
                Start::Resuming(boot.checkpoints.clone())
            }
            Some(boot) => Start::Saving(boot.checkpoints.clone()),
            None => Start::Boot,
        };
        let places = (console, subject.temporary);
        let (report, _) = rerun::quietly(run, (None, start), places, control, || ())?;
        if let Some(boot) = &self.shared_boot {
            boot.was_used
                .fetch_or(report.was_resumed, Ordering::Relaxed);
        }
        if report.passed() {
            return Ok(None);
        }
        let printed = files::tail(console)?;
        let reason = report.verdict.reason.lines().next().unwrap_or_default();
        let places = report.backtraces.iter().flat_map(Backtrace::lines);
        let places = String::from_iter(places.map(|line| format!("headcrash: {line}\n")));
        Ok(Some(Finished {
            exit: Exit::Reboot(report.verdict.status.code()),
            output: format!("{}\nheadcrash: {reason}\n{places}", printed.trim_end())
                .trim_start()
                .into(),
        }))
    }
}

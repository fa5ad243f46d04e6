//! The check for a file system that recovers when it is mounted: boot the guest again.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use headcrash_runner::{Backtrace, Run, Status};
use tempfile::TempDir;

use crate::executor::{Executor, RebootSettings, replace_image};
use crate::judge::Outcome;
use crate::text::tail;
use crate::trial::Trial;
use crate::{Control, Error, Exit, Finished};

/// A guest that must pass on the disks.
#[derive(Clone)]
pub(crate) struct Reboot {
    run: Arc<AssertUnwindSafe<Run>>,
    /// What the boots of one exploration share. Without it, each boot stands alone.
    shared: Option<Arc<AssertUnwindSafe<Boots>>>,
}

struct Boots {
    executor: Executor,
    has_used_checkpoint: AtomicBool,
}

impl Reboot {
    /// `run` without its faults, and without the files that it would write.
    pub(crate) fn new(run: &Run) -> Self {
        let mut run = run.clone();
        run.forget_output_files();
        (run.rules, run.plans, run.start_at) = Default::default();
        Self {
            run: Arc::new(AssertUnwindSafe(run)),
            shared: None,
        }
    }

    /// Makes later boots share a checkpoint and their confirmations. The disks must keep their sizes.
    pub(crate) fn share(&mut self, settings: &RebootSettings) {
        self.shared = Some(Arc::new(AssertUnwindSafe(Boots {
            executor: Executor::for_reboots(&self.run, settings),
            has_used_checkpoint: false.into(),
        })));
    }

    pub(crate) fn is_shared(&self) -> bool {
        self.shared.is_some()
    }

    pub(crate) fn has_used_checkpoint(&self) -> bool {
        (self.shared.as_ref()).is_some_and(|it| it.has_used_checkpoint.load(Ordering::Relaxed))
    }

    /// The run with which a user boots the guest on these images.
    pub(crate) fn on(&self, images: &[impl AsRef<Path>], snapshots: bool) -> Run {
        let mut run = self.run.0.clone();
        for (disk, image) in run.disks.iter_mut().zip(images) {
            replace_image(disk, image.as_ref(), snapshots);
        }
        run
    }

    /// Boots the guest on copies of `images`. If it passes, returns the folder with its console and
    /// the disks that it has left, if those are kept.
    pub(crate) fn boot(
        &self,
        images: &[PathBuf],
        control: &Control,
    ) -> Result<Result<Option<TempDir>, Finished>, Error> {
        let boots = self
            .shared
            .as_ref()
            .expect("a reboot is shared before it runs");
        let trial = Trial {
            images: images.to_vec(),
            ..Trial::default()
        };
        let decision = boots.executor.decide(&trial, control)?;
        let attempt = &decision.attempt;
        (boots.has_used_checkpoint).fetch_or(attempt.taken.checkpoint, Ordering::Relaxed);
        let (status, reason) = match decision.verdict.outcome {
            Outcome::Passed => return Ok(Ok(decision.attempt.folder)),
            // Its confirmation was cut short.
            Outcome::Unclear => return Err(Error::Interrupted),
            _ if attempt.evidence.has_passed => (Status::Crashed, "its screen showed a panic"),
            _ => (attempt.report.verdict.status, attempt.reason()),
        };
        let places = attempt.report.backtraces.iter().flat_map(Backtrace::lines);
        let places = String::from_iter(places.map(|line| format!("headcrash: {line}\n")));
        let printed = tail(&attempt.report.console);
        let output = format!("{}\nheadcrash: {reason}\n{places}", printed.trim_end());
        Ok(Err(Finished {
            exit: Exit::Reboot(status.code()),
            output: output.trim_start().into(),
        }))
    }
}

impl fmt::Debug for Reboot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Reboot").field(&self.run.0).finish()
    }
}

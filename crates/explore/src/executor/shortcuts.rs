//! Checkpoints and skipped idle time: which runs take them, and when they are not to be believed.
//!
//! Where a guest's `rdtsc` follows neither, its clock is *in doubt*. Then the runs that others are
//! judged by wait in real time.

use std::fs::File;
use std::os::unix::fs::FileTypeExt;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use headcrash_runner::{Checkpoints, Purpose, Report, Run, Start};

use crate::work::lock;

/// A busy host can keep a guest waiting this long, so a shorter skip shows it nothing new.
const HARMLESS_SKIP: Duration = Duration::from_millis(20);

/// How a run starts, and whether it may skip idle time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    /// The user's own run, with their input and files. It takes the checkpoints.
    First { has_live_input: bool },
    /// A boot that takes the checkpoints.
    Saving,
    /// With every shortcut.
    Quick,
    /// From a real boot.
    Real,
}

impl Mode {
    /// The mode of the first run, which reads `input`.
    pub(super) fn first(input: Option<&File>) -> Self {
        let kind = input
            .and_then(|file| file.metadata().ok())
            .map(|it| it.file_type());
        Self::First {
            has_live_input: kind.is_some_and(|kind| kind.is_fifo() || kind.is_socket()),
        }
    }
}

pub(super) struct Shortcuts {
    checkpoints: Option<Checkpoints>,
    skips_idle: AtomicBool,
    /// The proof that a guest is stuck needs no clock, so it is never in doubt.
    pub(super) ends_when_stuck: bool,
    pub(super) is_clock_in_doubt: bool,
    /// What the user should know about the shortcuts.
    notes: Mutex<Vec<String>>,
}

/// The shortcuts that a run took.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Taken {
    /// It started from a checkpoint.
    pub(crate) checkpoint: bool,
    /// It skipped time that its guest may not have seen pass.
    pub(crate) doubtful_skip: bool,
}

impl Taken {
    pub(crate) fn any(self) -> bool {
        self.checkpoint || self.doubtful_skip
    }
}

impl Shortcuts {
    /// Takes `--skip-idle` from `run`, whose printed commands are to wait in real time.
    pub(super) fn new(run: &mut Run, skips_idle: bool, checkpoints: Option<Purpose>) -> Self {
        let skips_idle = std::mem::take(&mut run.skip_idle) || skips_idle;
        Self {
            checkpoints: checkpoints.map(Checkpoints::new),
            skips_idle: skips_idle.into(),
            ends_when_stuck: skips_idle,
            is_clock_in_doubt: run.is_clock_in_doubt(),
            notes: Mutex::default(),
        }
    }

    pub(super) fn skips_idle(&self, mode: Mode) -> bool {
        let may_skip = match mode {
            Mode::Quick => true,
            // Live input comes by the host's clock.
            Mode::First { has_live_input } => !has_live_input && !self.is_clock_in_doubt,
            Mode::Saving | Mode::Real => !self.is_clock_in_doubt,
        };
        may_skip && self.skips_idle.load(Ordering::Relaxed)
    }

    pub(super) fn start(&self, mode: Mode) -> Start {
        let checkpoints = self.checkpoints.clone();
        match mode {
            Mode::First { .. } | Mode::Saving => checkpoints.map_or(Start::Boot, Start::Saving),
            Mode::Quick => checkpoints.map_or(Start::Boot, Start::Resuming),
            Mode::Real => Start::Boot,
        }
    }

    /// Takes the checkpoints again if live input has made those of the first run useless.
    /// `save_again` makes a run in [`Mode::Saving`], and says whether it passed.
    pub(super) fn renew_checkpoints<E>(
        &self,
        save_again: impl FnOnce() -> Result<bool, E>,
    ) -> Result<(), E> {
        let Some(checkpoints) = &self.checkpoints else {
            return Ok(());
        };
        if checkpoints.are_spoilt() && !save_again()? {
            checkpoints.clear();
        }
        if let Some(problem) = checkpoints.problem() {
            self.note(&format!(
                "some runs had to boot, or to start from an early checkpoint: {problem}"
            ));
        }
        Ok(())
    }

    /// The shortcuts that a run took. If its checkpoint could not be restored, no later run takes one.
    pub(super) fn taken_by(&self, report: &Report) -> Taken {
        if report.was_resumed && report.ending.is_none() && self.drop_checkpoints() {
            self.note(&format!("every run had to boot: {}", report.verdict.reason));
        }
        // A guest that never saw the time pass can run out of it.
        let least = if report.passed() {
            HARMLESS_SKIP
        } else {
            Duration::ZERO
        };
        let doubtful_skip = self.is_clock_in_doubt && report.skipped > least;
        if doubtful_skip {
            self.note(
                "this host's KVM cannot move rdtsc, so a guest that tells the time by it does not see \
                 skipped time; results were confirmed in real time, and --no-skip-idle skips none",
            );
        }
        Taken {
            checkpoint: report.was_resumed,
            doubtful_skip,
        }
    }

    /// A run with these shortcuts has been shown wrong, so no later run takes the likelier cause.
    pub(super) fn distrust(&self, taken: Taken) {
        if taken.doubtful_skip {
            if self.skips_idle.swap(false, Ordering::Relaxed) {
                self.note("a run ended otherwise in real time, so no later run skipped any");
            }
        } else if self.drop_checkpoints() {
            self.note(
                "a run from a checkpoint failed before its fault, and not so from a real boot, \
                 so every later run booted",
            );
        }
    }

    /// Returns whether there were any checkpoints.
    fn drop_checkpoints(&self) -> bool {
        self.checkpoints.as_ref().is_some_and(Checkpoints::clear)
    }

    fn note(&self, note: &str) {
        let mut notes = lock(&self.notes);
        if !notes.iter().any(|known| known == note) {
            notes.push(note.into());
        }
    }

    pub(super) fn notes(&self) -> Vec<String> {
        lock(&self.notes).clone()
    }
}

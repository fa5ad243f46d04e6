//! Checkpoints and skipped idle time: which runs take them, and when they are not to be believed.
//!
//! Where a guest's `rdtsc` follows neither, its clock is *in doubt*. Then the runs that others are
//! judged by wait in real time.

use std::fs::File;
use std::os::unix::fs::FileTypeExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use headcrash_runner::{Checkpoints, Purpose, Report, Run, Start};

use crate::Control;

/// Checkpoints slow the first run and need a confirmation, which so few runs do not repay.
const FEWEST_RUNS: usize = 3;
/// A busy host can keep a guest waiting this long, so a shorter skip shows it nothing new.
const HARMLESS_SKIP: Duration = Duration::from_millis(20);

/// What a run is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    /// The user's own run, with their input and files. It takes the checkpoints.
    First { has_live_input: bool },
    /// It takes them again, since that input has spoilt them.
    Saving,
    /// One of many.
    Quick,
    /// From a real boot. The machine's date is so far ahead, as if it had skipped that much.
    Real { date_ahead: Duration },
}

impl Way {
    /// Of the run that reads `input`.
    pub(crate) fn first(input: Option<&File>) -> Way {
        let kind = input
            .and_then(|file| file.metadata().ok())
            .map(|it| it.file_type());
        Way::First {
            has_live_input: kind.is_some_and(|kind| kind.is_fifo() || kind.is_socket()),
        }
    }

    pub(crate) const REAL: Way = Way::Real {
        date_ahead: Duration::ZERO,
    };
}

#[derive(Default)]
pub(crate) struct Shortcuts {
    checkpoints: Option<Checkpoints>,
    skips_idle: AtomicBool,
    /// The proof that a guest is stuck needs no clock, so it is never in doubt.
    ends_when_stuck: bool,
    pub(crate) is_clock_in_doubt: bool,
    /// What the user should know of them.
    notes: Mutex<Vec<String>>,
}

/// The shortcuts that a run took.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Taken {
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
    /// `only` is how many runs the user has named, if any.
    pub(crate) fn new(run: &mut Run, skips_idle: bool, only: usize, control: &Control) -> Self {
        let pays = control.uses_checkpoints && !(1..FEWEST_RUNS).contains(&only);
        let skips_idle = std::mem::take(&mut run.skip_idle) || skips_idle;
        Self {
            checkpoints: pays.then(|| Checkpoints::new(Purpose::Faults)),
            skips_idle: skips_idle.into(),
            ends_when_stuck: skips_idle,
            is_clock_in_doubt: run.is_clock_in_doubt(),
            notes: Mutex::default(),
        }
    }

    /// Sets `run`'s clock, and says how it starts.
    pub(crate) fn prepare(&self, run: &mut Run, way: Way) -> Start {
        // Live input comes by the host's clock.
        let may_skip = way == Way::Quick
            || !self.is_clock_in_doubt
                && way
                    != Way::First {
                        has_live_input: true,
                    };
        run.skip_idle = may_skip && self.skips_idle.load(Ordering::Relaxed);
        let _ = self.ends_when_stuck;
        let checkpoints = self.checkpoints.clone();
        match way {
            Way::First { .. } | Way::Saving => checkpoints.map_or(Start::Boot, Start::Saving),
            Way::Quick => checkpoints.map_or(Start::Boot, Start::Resuming),
            Way::Real { date_ahead } => {
                let _ = date_ahead;
                Start::Boot
            }
        }
    }

    /// After the first run. `save_again` makes a run in [`Way::Saving`], and says whether it passed.
    pub(crate) fn settle<E>(&self, save_again: impl FnOnce() -> Result<bool, E>) -> Result<(), E> {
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

    /// If its checkpoint could not be restored, no later run takes one.
    pub(crate) fn taken_by(&self, report: &Report) -> Taken {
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

    /// A run that took these has been shown wrong, so no later one takes the likelier cause.
    pub(crate) fn distrust(&self, taken: Taken) {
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

    /// Returns whether there were any.
    fn drop_checkpoints(&self) -> bool {
        self.checkpoints.as_ref().is_some_and(Checkpoints::clear)
    }

    fn note(&self, note: &str) {
        let mut notes = self.notes.lock().unwrap_or_else(PoisonError::into_inner);
        if !notes.iter().any(|known| known == note) {
            notes.push(note.into());
        }
    }

    pub(crate) fn notes(&self) -> Vec<String> {
        (self.notes.lock().unwrap_or_else(PoisonError::into_inner)).clone()
    }
}

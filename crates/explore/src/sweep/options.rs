//! What to sweep.

use std::fs::File;
use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;

use headcrash_faults::Rule;

use super::faults::Pattern;
use crate::{Check, Waiver};

/// What to sweep. Start from the default and set fields.
#[derive(Clone, Debug)]
pub struct Options {
    /// The faults to try.
    pub patterns: Vec<Pattern>,
    /// If not empty, try just these rules instead.
    pub only: Vec<Rule>,
    /// Try a sample of at most this many of the faults.
    pub max_runs: Option<NonZeroUsize>,
    /// Jump the clock while the guest sleeps, which is the default.
    pub skip_idle: bool,
    /// How many commands in a row each fault strikes. The default is one.
    pub burst: NonZeroU64,
    /// The time limit of each run. The default follows from the clean run and the fault.
    pub timeout: Option<Duration>,
    /// Judges the disks after each run, unless it crashed, hung or gave an exit code of failure.
    pub check: Option<Check>,
    /// Run the check after an exit code of failure too.
    pub check_errors: bool,
    /// Count a reported error as a failure.
    pub fail_on_error: bool,
    /// What does not fail the sweep.
    pub waived: Vec<Waiver>,
    /// A pipe or file for the clean run of [`sweep_run`](super::sweep_run) to read. Every other run
    /// is given what the guest read of it.
    pub input: Option<Arc<File>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            patterns: Vec::new(),
            only: Vec::new(),
            max_runs: None,
            skip_idle: true,
            burst: NonZeroU64::MIN,
            timeout: None,
            check: None,
            check_errors: false,
            fail_on_error: false,
            waived: Vec::new(),
            input: None,
        }
    }
}

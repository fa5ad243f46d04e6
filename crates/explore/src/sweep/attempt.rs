//! One run of a sweep, however its guest is run.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use headcrash_devices::Finding;
use headcrash_faults::{Op, Rule};

use super::report::Outcome;
use crate::shortcuts::{Taken, Way};
use crate::silence::Remains;
use crate::{Control, Error, Finished};

/// How many commands of each class each disk was given.
pub type Commands = BTreeMap<(usize, Op), u64>;

/// What one run is to do.
#[derive(Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Comes after the guest's other rules. The clean run has none.
    pub fault: Option<&'a Rule>,
    /// For each disk, a raw copy to use in its place. The others must be left as they are.
    pub copies: &'a [Option<PathBuf>],
    /// When to give up on the guest.
    pub timeout: Option<Duration>,
    /// An empty directory for the run's own files.
    pub directory: &'a Path,
    pub(super) way: Way,
}

/// What a finished run has to say beyond its exit status.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observed {
    /// The requested fault struck.
    pub fired: bool,
    /// Strict mode is on, and found a mistake.
    pub broke_protocol: bool,
    /// How long the run took by the guest's clock, which may be simulated and run ahead.
    pub guest_time: Duration,
    /// Needed only of the clean run.
    pub commands: Commands,
    /// The requested fault struck a command that the BIOS had issued.
    pub in_firmware: bool,
    /// The driver's mistakes, advice included.
    pub findings: Vec<Finding>,
}

/// A finished run.
pub(super) struct Attempt {
    /// The status of `headcrash run`, and what it says on standard error.
    pub(super) finished: Finished,
    pub(super) observed: Observed,
    /// `None` if the guest is run in a way that does not tell.
    pub(super) remains: Option<Remains>,
    pub(super) taken: Taken,
    pub(super) skipped: Duration,
}

/// A way to run one guest again and again.
pub(super) trait Rerun: Sync {
    /// Runs the guest, with its console in the file.
    fn attempt(
        &self,
        request: &Request,
        console: &Path,
        control: &Control,
    ) -> Result<Attempt, Error>;

    /// The command with which a user repeats a run.
    fn repeat(&self, fault: Option<&Rule>, timeout: Option<Duration>, outcome: Outcome) -> String;
}

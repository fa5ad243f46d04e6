//! Recording a run of a guest, and exploring that.

use std::path::Path;

use headcrash_runner::{Io, Run, Status};

use super::explorer::explore;
use super::options::Options;
use super::recording::Recording;
use super::report::Report;
use crate::{Check, Control, Error, Source};

/// Makes `run` once, and runs `check` on the states that a power cut during it could leave.
///
/// The images are left as they are. The write log is kept if the run names a file for it.
pub fn explore_run(
    run: &Run,
    check: &Check,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    check.ensure_it_sees_the_state(run, check.reboots())?;
    // Keeps writers off the images between the run and the checks.
    let _locked = run.on_snapshots().open_disks()?;
    let workspace = control.workspace()?;
    let log = run.record.clone().unwrap_or(workspace.path().join("log"));
    let recorded = record(run, &log, Io::default(), control)?;
    if recorded.verdict.status == Status::CouldNotRun {
        return Err(Error::GuestCannotRun(recorded.verdict.reason));
    }
    let mut options = options.clone();
    options.start_at = options.start_at.or(run.start_at.clone());
    options.run_time = recorded.elapsed;
    let recording = Recording::of_run(&log, run, control)?;
    explore(&recording, check, &options, control)
}

/// Makes `run` on snapshots of its images, with its writes in `log`.
pub fn record(
    run: &Run,
    log: &Path,
    io: Io,
    control: &Control,
) -> Result<headcrash_runner::Report, Error> {
    let mut run = run.on_snapshots();
    run.record = Some(log.into());
    control.execute(&run, io, || ())
}

impl Recording {
    /// Like [`open`](Self::open), on the disks of `run`.
    pub fn of_run(log: &Path, run: &Run, control: &Control) -> Result<Self, Error> {
        let sources = Source::of_disks(run).into_iter().map(|(source, _)| source);
        let mut recording = Self::open(log, &Vec::from_iter(sources), control)?;
        recording.lacks_cache = run.disks.iter().map(|disk| disk.cache == Some(0)).collect();
        Ok(recording)
    }
}

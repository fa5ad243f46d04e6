//! Checking the chosen states, and describing those that fail.

use std::sync::OnceLock;

use super::bench::Bench;
use super::failure::Failure;
use super::options::Options;
use super::plan::{self, Candidate};
use super::recording::Recording;
use super::report::{Checked, Report};
use super::shrink;
use crate::{Check, Control, Error, check};

/// How many failures are shrunk and described. The others are listed.
const DESCRIBED_FAILURES: usize = 3;
/// The longest name of a state that the list of all states carries.
const LISTED_NAME_BYTES: usize = 1024;

/// Runs `check` on crash states of `recording`, and shrinks the simplest failures.
pub fn explore(
    recording: &Recording,
    check: &Check,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    let (mut candidates, coverage) = plan::plan(recording, options, control)?;
    let mut numbers = 0..;
    candidates.retain(|_| {
        numbers
            .next()
            .is_some_and(|number| control.shard.takes(number))
    });

    let explorer = Explorer {
        recording,
        check,
        options,
        control,
        untouched: OnceLock::new(),
    };
    let results = control.map(
        &candidates,
        || explorer.bench(),
        |bench, candidate| explorer.check(bench, candidate),
        |checked| checked.failure.is_some(),
    )?;
    let mut report = Report::new(
        recording.totals(),
        options,
        control.shard,
        coverage,
        candidates.len(),
    );
    let done = candidates
        .iter()
        .zip(results)
        .filter_map(|(candidate, result)| Some((candidate, result?)));
    let (candidates, states): (Vec<_>, Vec<_>) = done.unzip();
    report.states = states;
    match explorer.describe_failures(&candidates, &mut report) {
        Ok(()) | Err(Error::Interrupted) => {}
        Err(error) => return Err(error),
    }
    report.interrupted = control.go_on().is_err();
    report.passed = !report.interrupted && report.failed_states().next().is_none();
    Ok(report)
}

struct Explorer<'a> {
    recording: &'a Recording,
    check: &'a Check,
    options: &'a Options,
    control: &'a Control,
    /// The check's verdict on the untouched disks, which is sought only after a failure.
    untouched: OnceLock<crate::Finished>,
}

impl Explorer<'_> {
    fn bench(&self) -> Result<Bench<'_>, Error> {
        let disks = self.recording.bases().len();
        Bench::new(
            self.recording,
            |disk| self.check.names(disk, disks),
            self.control,
        )
    }

    fn check(&self, bench: &mut Bench, candidate: &Candidate) -> Result<Checked, Error> {
        let state = candidate
            .selection
            .state(bench.go_to(candidate.cut)?, self.options.torn);
        bench.show(&state)?;
        let finished = bench.run(self.check)?;
        if check::did_not_start(&finished) && check::did_not_start(self.untouched()?) {
            return Err(check::cannot_run(&finished));
        }
        Ok(Checked {
            digest: format!("{:016x}", candidate.digest),
            state: Some(state.to_string()).filter(|name| name.len() <= LISTED_NAME_BYTES),
            lost: state.lost_changes().count(),
            failure: (!finished.succeeded()).then_some(finished),
            shrunk_to: None,
        })
    }

    fn untouched(&self) -> Result<&crate::Finished, Error> {
        if let Some(known) = self.untouched.get() {
            return Ok(known);
        }
        let finished = self.bench()?.run(self.check)?;
        Ok(self.untouched.get_or_init(|| finished))
    }

    /// Shrinks the failures that lose least. One that loses all that a shrunk one does, at the
    /// same moment, is put down to the same cause.
    fn describe_failures(
        &self,
        candidates: &[&Candidate],
        report: &mut Report,
    ) -> Result<(), Error> {
        while report.failures.len() < DESCRIBED_FAILURES {
            let failed =
                candidates
                    .iter()
                    .zip(&report.states)
                    .filter_map(|(candidate, checked)| {
                        let finished = checked
                            .failure
                            .clone()
                            .filter(|_| checked.shrunk_to.is_none())?;
                        Some((checked.lost, candidate, finished))
                    });
            let Some((_, chosen, finished)) = failed.min_by_key(|(lost, ..)| *lost) else {
                break;
            };
            let mut bench = self.bench()?;
            let state = chosen
                .selection
                .state(bench.go_to(chosen.cut)?, self.options.torn);
            let shrunk =
                shrink::shrink(&mut bench, self.check, state, finished, self.options.torn)?;
            let known = report
                .failures
                .iter()
                .position(|known| known.state == shrunk.state);
            for (candidate, checked) in candidates.iter().zip(&mut report.states) {
                let is_open = checked.failure.is_some() && checked.shrunk_to.is_none();
                if is_open && candidate.cut == chosen.cut {
                    let state = candidate
                        .selection
                        .state(bench.timeline(), self.options.torn);
                    if state.loses_all_of(&shrunk.state) {
                        checked.shrunk_to = known.or(Some(report.failures.len()));
                    }
                }
            }
            if known.is_none() {
                report.failures.push(Failure::new(shrunk, &bench)?);
            }
        }
        if !report.failures.is_empty() {
            report.fails_untouched = !self.untouched()?.succeeded();
        }
        Ok(())
    }
}

//! Checking the chosen states, and describing those that fail.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use super::bench::Bench;
use super::failure::Failure;
use super::options::Options;
use super::plan::{self, Candidate};
use super::recording::Recording;
use super::report::{Checked, NeverFlushed, Report};
use super::shrink;
use super::state::State;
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
    let quick = check.with_shortcuts(control);
    let mut explorer = Explorer::new(recording, &quick, options, control);
    let (mut report, mut described) = explorer.check_and_describe()?;
    if described.is_ok() && quick.has_used_checkpoint() {
        let real = Explorer::new(recording, check, options, control);
        match real.fails_too(&report.failures) {
            Ok(false) => {
                (control.note)(
                    "a state failed from a checkpoint and not from a real boot, so all are checked again",
                );
                explorer = real;
                (report, described) = explorer.check_and_describe()?;
            }
            result => described = result.map(drop),
        }
    }
    report.from_checkpoint = explorer.check.has_used_checkpoint();
    let described = described.and_then(|()| explorer.blame_missing_flushes(&mut report));
    match described {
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

impl<'a> Explorer<'a> {
    fn new(
        recording: &'a Recording,
        check: &'a Check,
        options: &'a Options,
        control: &'a Control,
    ) -> Self {
        Self {
            recording,
            check,
            options,
            control,
            untouched: OnceLock::new(),
        }
    }

    /// The report, and how describing its failures went.
    fn check_and_describe(&self) -> Result<(Report, Result<(), Error>), Error> {
        let (candidates, mut report) = self.check_all()?;
        let described = (self.ensure_check_judges(&report))
            .and_then(|()| self.describe_failures(&candidates, &mut report));
        Ok((report, described))
    }

    /// Refuses a command that has failed every state, and fails the disks from before and after the
    /// run with the same status.
    fn ensure_check_judges(&self, report: &Report) -> Result<(), Error> {
        if report.states.is_empty() || report.failed_states().count() < report.states.len() {
            return Ok(());
        }
        let untouched = self.untouched()?;
        if untouched.succeeded() || !untouched.has_status() {
            return Ok(());
        }
        let mut bench = self.bench()?;
        let end = bench.go_to(u64::MAX)?.cut();
        bench.show(&State::new(end, Vec::new()))?;
        let finished = bench.run(self.check)?;
        match finished.exit == untouched.exit {
            true => Err(check::cannot_judge(&finished)),
            false => Ok(()),
        }
    }

    /// Whether this check fails each of those states.
    fn fails_too(&self, failures: &[Failure]) -> Result<bool, Error> {
        for Failure { state, .. } in failures {
            let mut bench = self.bench()?;
            bench.go_to(state.cut())?;
            bench.show(state)?;
            if bench.run(self.check)?.succeeded() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Returns the states that were checked, in the order in which the report has them.
    fn check_all(&self) -> Result<(Vec<Candidate>, Report), Error> {
        let Self {
            recording,
            options,
            control,
            ..
        } = *self;
        let (candidates, coverage) = plan::plan(recording, options, control)?;
        let ours = (0..)
            .zip(candidates)
            .filter(|(number, _)| control.shard.takes(*number));
        let candidates = Vec::from_iter(ours.map(|(_, candidate)| candidate));
        let results = control.map(
            &candidates,
            || self.bench(),
            |bench, candidate| self.check(bench, candidate),
            |checked| checked.failure.is_some(),
        )?;
        let totals = recording.totals();
        let mut report = Report::new(totals, options, control.shard, coverage, candidates.len());
        let done = (candidates.into_iter().zip(results))
            .filter_map(|(candidate, result)| Some((candidate, result?)));
        let (candidates, states) = done.unzip();
        report.states = states;
        Ok((candidates, report))
    }

    /// If a failure loses writes of a disk that was never flushed, finds out whether that is all.
    fn blame_missing_flushes(&self, report: &mut Report) -> Result<(), Error> {
        let lost = report.failures.iter().flat_map(|failure| &failure.lost);
        let disks = lost.map(|lost| lost.disk);
        let disks =
            BTreeSet::from_iter(disks.filter(|&disk| self.recording.was_never_flushed(disk)));
        if disks.is_empty() || self.options.in_order || report.fails_untouched {
            return Ok(());
        }
        (self.control.note)("the guest never flushes, so its in-order states are checked too");
        let mut options = self.options.clone();
        options.in_order = true;
        let explorer = Explorer::new(self.recording, self.check, &options, self.control);
        let (_, in_order) = explorer.check_all()?;
        self.control.go_on()?;
        report.never_flushed = Some(NeverFlushed {
            disks: disks.into_iter().collect(),
            in_order_checked: in_order.states.len(),
            in_order_failed: in_order.failed_states().count(),
            in_order_exhaustive: in_order.states.len() == in_order.coverage.chosen
                && in_order.coverage.exhaustive,
        });
        Ok(())
    }

    fn bench(&self) -> Result<Bench<'_>, Error> {
        let disks = self.recording.bases().len();
        Bench::new(
            self.recording,
            self.options.in_order,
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
            return Err(check::cannot_judge(&finished));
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
        candidates: &[Candidate],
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
                    if shrunk.accounts_for(&state) {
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

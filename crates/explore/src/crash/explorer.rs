//! Checking the chosen states, and describing those that fail.

use std::collections::BTreeSet;
use std::sync::OnceLock;

use headcrash_runner::Status;

use super::builder::StateBuilder;
use super::candidate::Candidate;
use super::failure::Failure;
use super::options::Options;
use super::plan;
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
///
/// A run that passed and wrote nothing gives [`Error::NothingWritten`], since it tests nothing.
pub fn explore(
    recording: &Recording,
    check: &Check,
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    let output = match check.reboots() {
        true => recording.console(control)?,
        false => String::new(),
    };
    let check = check.for_recording(options.run_time, &output, control);
    let explorer = Explorer::new(recording, &check, options, control);
    let (candidates, mut report) = explorer.check_all()?;
    let described = (explorer.ensure_check_judges(&report))
        .and_then(|()| explorer.describe_failures(&candidates, &mut report));
    report.from_checkpoint = explorer.check.has_used_checkpoint();
    let described = described.and_then(|()| explorer.blame_missing_flushes(&mut report));
    match described {
        Ok(()) | Err(Error::Interrupted) => {}
        Err(error) => return Err(error),
    }
    report.interrupted = control.go_on().is_err();
    report.failed_run_status = recording.failed_status().map(Status::code);
    if report.shard_states == 0 && report.failed_run_status.is_none() && !report.interrupted {
        return Err(Error::nothing_tried(&[], control.shard));
    }
    let tally = report.tally();
    (report.passed, report.complete) = (tally.has_passed(), tally.is_complete());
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
        let mut builder = self.builder()?;
        let end = builder.go_to(u64::MAX)?.cut();
        builder.build(&State::new(end, None, Vec::new()))?;
        let finished = builder.run(self.check)?;
        match finished.exit == untouched.exit {
            true => Err(check::cannot_judge(&finished)),
            false => Ok(()),
        }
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
            || self.builder(),
            |builder, candidate| self.check(builder, candidate),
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

    /// If a failure loses writes of a disk that was never flushed, checks whether the guest would
    /// pass on a drive with no write cache.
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

    fn builder(&self) -> Result<StateBuilder<'_>, Error> {
        let disks = self.recording.bases().len();
        StateBuilder::new(
            self.recording,
            self.options.in_order,
            |disk| self.check.names(disk, disks),
            self.control,
        )
    }

    /// Checks a state throughout its spans.
    fn check(&self, builder: &mut StateBuilder, candidate: &Candidate) -> Result<Checked, Error> {
        let latest = candidate.latest();
        let mut state = latest.state(builder.go_to(latest.cut)?, *latest.span.end());
        builder.build(&state)?;
        let consoles = candidate.consoles(&builder.console().line_ends);
        let (console, failure) = builder.find_failure(self.check, &consoles)?.unzip();
        if let Some(finished) = &failure
            && check::did_not_start(finished)
            && check::did_not_start(self.untouched()?)
        {
            return Err(check::cannot_judge(finished));
        }
        let console = console.unwrap_or(consoles[0]);
        if console != consoles[0] {
            state = self.state_at(builder, candidate, console)?;
        }
        Ok(Checked {
            digest: format!("{:016x}", candidate.digest),
            state: Some(state.to_string()).filter(|name| name.len() <= LISTED_NAME_BYTES),
            lost: state.lost_changes().count(),
            failure,
            shrunk_to: None,
            console,
        })
    }

    /// The state that `candidate` is while the console has this length.
    fn state_at(
        &self,
        builder: &StateBuilder,
        candidate: &Candidate,
        console: u64,
    ) -> Result<State, Error> {
        let occurrence = candidate.at(console);
        if occurrence.cut == builder.timeline().cut() {
            return Ok(occurrence.state(builder.timeline(), console));
        }
        // `builder` cannot go back to an earlier crash point.
        let in_order = self.options.in_order;
        let mut earlier = StateBuilder::new(self.recording, in_order, |_| false, self.control)?;
        Ok(occurrence.state(earlier.go_to(occurrence.cut)?, console))
    }

    fn untouched(&self) -> Result<&crate::Finished, Error> {
        if let Some(known) = self.untouched.get() {
            return Ok(known);
        }
        let finished = self.builder()?.run(self.check)?;
        Ok(self.untouched.get_or_init(|| finished))
    }

    /// Shrinks the failures that lose least, those of whole writes first. A state that loses all
    /// that a shrunk one does, at the same crash point, is put down to the same cause.
    fn describe_failures(
        &self,
        candidates: &[Candidate],
        report: &mut Report,
    ) -> Result<(), Error> {
        while report.failures.len() < DESCRIBED_FAILURES {
            let open = (report.states.iter().enumerate()).filter_map(|(index, checked)| {
                let finished = checked
                    .failure
                    .as_ref()
                    .filter(|_| checked.shrunk_to.is_none())?;
                Some((
                    index,
                    candidates[index].at(checked.console),
                    checked,
                    finished,
                ))
            });
            let simplest = open.min_by_key(|(_, it, checked, _)| (it.torn, checked.lost));
            let Some((index, chosen, checked, finished)) = simplest else {
                break;
            };
            let mut builder = self.builder()?;
            let state = chosen.state(builder.go_to(chosen.cut)?, checked.console);
            let shrunk = shrink::shrink(&mut builder, self.check, state, finished.clone())?;
            let known = (report.failures.iter()).position(|known| known.state == shrunk.state);
            let number = known.or(Some(report.failures.len()));
            report.states[index].shrunk_to = number;
            for (candidate, checked) in candidates.iter().zip(&mut report.states) {
                let other = candidate.at(checked.console);
                if checked.failure.is_some()
                    && checked.shrunk_to.is_none()
                    && other.cut == chosen.cut
                    && shrunk.accounts_for(&other.state(builder.timeline(), checked.console))
                {
                    checked.shrunk_to = number;
                }
            }
            if known.is_none() {
                report.failures.push(Failure::new(shrunk, &builder)?);
            }
        }
        if !report.failures.is_empty() {
            report.fails_untouched = !self.untouched()?.succeeded();
        }
        Ok(())
    }
}

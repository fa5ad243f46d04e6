//! Makes the planned trials, and narrows each failure down to its cause.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use headcrash_devices::Bus;
use headcrash_faults::Kind;

use super::describe::Describer;
use super::estimate::Estimate;
use super::plan::Step;
use super::results::{ProblemTrials, Results};
use super::{duplicates, races};
use crate::executor::Decision;
use crate::judge::Outcome;
use crate::trial::{Topic, Trial};
use crate::waiver::Waivers;
use crate::work::lock;
use crate::{Control, Error};

pub(super) struct Trials<'a> {
    audit: &'a Describer<'a>,
    /// By disk.
    buses: Vec<Bus>,
    pub(super) results: Mutex<Results>,
    /// The trials of quirks that have not simply passed, which later mixes leave out.
    suspects: Mutex<Vec<Trial>>,
    estimate: Mutex<Estimate>,
    control: &'a Control,
}

impl<'a> Trials<'a> {
    pub(super) fn new(
        audit: &'a Describer<'a>,
        rounds: &[Vec<Step>],
        control: &'a Control,
    ) -> Self {
        let (run, steps) = (audit.executor.run(), rounds.iter().flatten());
        Self {
            audit,
            buses: Vec::from_iter(run.disks.iter().chain(&run.cdroms).map(|it| it.bus)),
            results: Results::new(steps.clone().flat_map(Step::topics)).into(),
            suspects: Mutex::default(),
            estimate: Estimate::new(steps, audit.clean.run_time, control.jobs).into(),
            control,
        }
    }

    /// Starts steps until `last_start`, and works on them until `deadline`. Returns those that it
    /// did not start.
    pub(super) fn make(
        &self,
        steps: Vec<Step>,
        last_start: Option<Instant>,
        deadline: Option<Instant>,
    ) -> Result<Vec<Step>, Error> {
        self.show_progress(false);
        let made = self.control.until(deadline, |control| {
            let make = |(): &mut (), step: &Step| {
                let started = Instant::now();
                if last_start.is_some_and(|time| started > time) {
                    return Ok(false);
                }
                self.make_step(step, control)?;
                lock(&self.estimate).note_done(step, started.elapsed());
                self.show_progress(false);
                Ok(true)
            };
            self.control
                .without_progress()
                .map(&steps, || Ok(()), make, |_| false)
        })?;
        let mut left = Vec::new();
        for (step, made) in steps.into_iter().zip(made) {
            match made {
                Some(true) => {}
                Some(false) => left.push(step),
                None => lock(&self.results).list_unmade(&step.trial(), "there was no time for it"),
            }
        }
        Ok(left)
    }

    /// Runs each problem's trial some more times, to see whether it is a race.
    pub(super) fn measure_rates(&self, deadline: Option<Instant>) -> Result<(), Error> {
        let problems = &mut lock(&self.results).problems;
        let rates = self.control.until(deadline, |control| {
            let measure = |(): &mut (), problem: &ProblemTrials| {
                races::rate(self.audit.executor, &problem.example, control)
            };
            self.control
                .without_progress()
                .map(problems, || Ok(()), measure, |_| false)
        })?;
        for (problem, rate) in problems.iter_mut().zip(rates) {
            problem.rate = rate.flatten();
            if problem.rate.is_some_and(|it| it.failed > 1) {
                problem.example.repeats = Some(true);
            }
        }
        Ok(())
    }

    pub(super) fn show_progress(&self, is_over: bool) {
        let mut progress = lock(&self.results).progress();
        (progress.time_left, progress.is_over) = (lock(&self.estimate).time_left(), is_over);
        (self.control.progress)(progress);
    }

    fn make_step(&self, step: &Step, control: &Control) -> Result<(), Error> {
        match step {
            Step::Trial(topic, trial) => {
                let options = self.audit.options;
                let may_spare = !options.is_exhaustive && !options.only.contains(trial);
                if may_spare && lock(&self.results).spare(*topic, self.bus_of(trial)) {
                    lock(&self.results).list_unmade(trial, "its problem had been found");
                    return Ok(());
                }
                for turn in 0..options.repeats.get() {
                    let first = self.audit.executor.probe(trial, control)?;
                    if self.conclude(first, (turn == 0).then_some(*topic), control)? {
                        break;
                    }
                }
            }
            Step::Machine(trials) => _ = self.search(trials, false, true, control)?,
            Step::Mix(trials) => {
                let mut trials = trials.clone();
                trials.retain(|it| !self.is_suspect(it));
                self.search(&trials, false, false, control)?;
                lock(&self.results).count_made(Topic::Mix);
            }
        }
        Ok(())
    }

    fn is_suspect(&self, trial: &Trial) -> bool {
        let has = |suspect: &Trial| suspect.quirks.iter().all(|it| trial.quirks.contains(it));
        lock(&self.suspects).iter().any(has)
    }

    fn bus_of(&self, trial: &Trial) -> Option<Bus> {
        self.buses.get(trial.rule.as_ref()?.disk()?).copied()
    }

    /// Makes trials of quirks together, and then by halves if that fails. Returns whether it has
    /// found what fails. `must_fail` saves a run: the other half of a failure has passed.
    fn search(
        &self,
        trials: &[Trial],
        must_fail: bool,
        counts: bool,
        control: &Control,
    ) -> Result<bool, Error> {
        let probe = || self.audit.executor.probe(&Trial::mix(trials), control);
        let has_passed = |decision: &Decision| decision.verdict.outcome == Outcome::Passed;
        let failure = match trials {
            [] => return Ok(false),
            [trial] => {
                let first = probe()?;
                let is_cause = !has_passed(&first);
                self.conclude(first, counts.then(|| trial.topic()), control)?;
                return Ok(is_cause);
            }
            _ if must_fail => None,
            _ => Some(probe()?),
        };
        if let Some(run) = &failure {
            let remark = (!has_passed(run)).then_some("its halves were tried next");
            lock(&self.results).list(run, remark);
        }
        if failure.as_ref().is_some_and(has_passed) {
            let counted = trials.iter().filter(|_| counts);
            counted.for_each(|it| lock(&self.results).count_made(it.topic()));
            return Ok(false);
        }
        let (left, right) = trials.split_at(trials.len() / 2);
        let mut is_found = false;
        let searched =
            [(left, false), (right, true)]
                .into_iter()
                .try_for_each(|(half, is_last)| {
                    is_found |= self.search(half, is_last && !is_found, counts, control)?;
                    Ok(())
                });
        match (searched, failure) {
            // The quirks fail only together, or there is no time to tell them apart.
            (Ok(()) | Err(Error::Interrupted), Some(failure)) if !is_found => {
                self.conclude(failure, None, control).map(|_| true)
            }
            (Err(Error::Interrupted), _) if is_found => Ok(true),
            (searched, _) => searched.map(|()| is_found),
        }
    }

    /// Confirms the first run of a trial, and records the result. It counts under `topic`.
    /// Returns whether it shows a problem.
    fn conclude(
        &self,
        first: Decision,
        topic: Option<Topic>,
        control: &Control,
    ) -> Result<bool, Error> {
        let trial = &first.attempt.evidence.trial;
        if first.verdict.outcome != Outcome::Passed && matches!(trial.topic(), Topic::Quirk(_)) {
            lock(&self.suspects).push(trial.clone());
        }
        let first = ProblemTrials::of(first, &self.buses);
        let is_known = duplicates::is_known(&first, &lock(&self.results).problems);
        let mut decision = match is_known {
            true => first.example,
            false => self.audit.executor.decide_from(first.example, control)?,
        };
        if decision.repeats == Some(true) {
            decision = self.simplify(decision, control)?;
        }
        let (evidence, outcome) = (&decision.attempt.evidence, decision.verdict.outcome);
        if outcome.is_problem() && evidence.trial.topic() == Topic::Mix {
            let last = evidence.trial.quirks.last().copied();
            lock(&self.suspects).push(Trial::of_quirks(last.into_iter().collect()));
        }
        let mut results = lock(&self.results);
        if let Some(topic) = topic.filter(|_| outcome != Outcome::NotReached) {
            results.count_made(topic);
        }
        // The guest gave other commands this time, and the fault is not its to answer for.
        let is_in_firmware = evidence.struck().is_some_and(|it| it.in_firmware);
        let excuse = if is_in_firmware && self.audit.options.only.is_empty() {
            Some("the fault struck the firmware")
        } else {
            Waivers(&self.audit.options.waived)
                .cover(&decision)
                .then_some("waived by --allow")
        };
        results.list(&decision, excuse);
        if excuse.is_some() {
            return Ok(false);
        }
        results.undecided.extend(self.audit.undecided(&decision));
        if outcome.is_problem() {
            results.add_problem(ProblemTrials::of(decision, &self.buses));
        }
        Ok(outcome.is_problem())
    }

    /// Looks for a smaller cause of a problem. If the time runs out, the cause stays as it is.
    fn simplify(&self, mut best: Decision, control: &Control) -> Result<Decision, Error> {
        let keep_if_wrong =
            |trial: &Trial, best: &mut Decision| match self.audit.executor.probe(trial, control) {
                Ok(smaller) if smaller.verdict.outcome.is_problem() => {
                    (best.attempt, best.verdict) = (smaller.attempt, smaller.verdict);
                    Ok(true)
                }
                Ok(_) | Err(Error::Interrupted) => Ok(false),
                Err(error) => Err(error),
            };
        // A stray interrupt holds its command up for a moment, which may be all that matters.
        if best.attempt.evidence.trial.topic() == Topic::StrayInterrupt {
            let time = Duration::from_millis(1);
            keep_if_wrong(
                &best.attempt.evidence.trial.with_kind(Kind::Delay { time }),
                &mut best,
            )?;
        }
        // Quirks are left out by halves, then by quarters, and at last one at a time.
        let mut step = best.attempt.evidence.trial.quirks.len().div_ceil(2);
        while step > 0 {
            let mut start = 0;
            while let mut smaller = best.attempt.evidence.trial.clone()
                && start < smaller.quirks.len()
            {
                smaller
                    .quirks
                    .drain(start..(start + step).min(smaller.quirks.len()));
                if smaller.is_unchanged() || !keep_if_wrong(&smaller, &mut best)? {
                    start += step;
                }
            }
            step /= 2;
        }
        Ok(best)
    }
}

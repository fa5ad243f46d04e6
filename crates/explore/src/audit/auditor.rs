//! An audit from its clean run to its report.

use std::io::Write;
use std::num::NonZeroU64;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use headcrash_devices::Bus;
use headcrash_faults::{Kind, Op};
use headcrash_runner::Run;
use headcrash_runner::files::OutputFile;
use headcrash_text::printable_lines;

use super::describe::{Describer, last_lines};
use super::options::Options;
use super::plan::Plan;
use super::power;
use super::report::{CleanRun, Report};
use super::results::{ProblemKey, Results};
use crate::executor::{Attempt, Decision, Executor, Settings};
use crate::judge::{Evidence, Outcome, is_harmful};
use crate::text::milliseconds;
use crate::trial::{Topic, Trial};
use crate::waiver::Waivers;
use crate::work::lock;
use crate::{Control, Error};

/// Of the budget, the trials get this much before the crash states get their turn.
const SHARE_BEFORE_CRASH_STATES: f64 = 0.55;
/// Without `--timeout`, the clean run may take this long, or the budget if that is longer.
const CLEAN_LIMIT: Duration = Duration::from_secs(120);

/// Makes `run` as it is, and then on other hardware, with other timing, and with errors.
///
/// The images are left as they are. The run's output files are those of the first run.
pub fn audit_run(run: &Run, options: &Options, control: &Control) -> Result<Report, Error> {
    let started = Instant::now();
    // Keeps writers off the images between one run and the next.
    let _locked = run.on_snapshots().open_disks()?;
    (options.check.iter()).try_for_each(|check| check.ensure_it_sees_the_state(run, true))?;
    let settings = Settings {
        // After a reboot, a check may expect what only recovery brings about.
        check: options.check.clone().filter(|_| options.reboot.is_none()),
        checks_errors: false,
        skips_idle: options.skip_idle,
        named_trials: options.only.len(),
        burst: NonZeroU64::MIN,
        input: options.input.clone(),
        clean_limit: Some(CLEAN_LIMIT.max(options.budget.unwrap_or_default())),
        deadline: options.budget.map(|budget| started + budget),
        is_traced: true,
    };
    let (executor, clean) =
        Executor::start(run, settings, control).map_err(|error| match error {
            Error::Interrupted if control.go_on().is_ok() => Error::CheckOverBudget,
            other => other,
        })?;
    if let Some(path) = &run.trace {
        OutputFile::create(path)?.finish(|file| file.write_all(clean.attempt.trace.as_bytes()))?;
    }
    let has_passed = matches!(
        clean.verdict.outcome,
        Outcome::Passed | Outcome::FailedCheck
    );
    // A run that fails is refused, unless a mistake of its driver's may be why.
    if !has_passed && !clean.attempt.evidence.findings.iter().any(is_harmful) {
        return Err(Error::NothingToAudit(account_of(&clean.attempt)));
    }

    let describer = Describer {
        executor: &executor,
        options,
        clean: &clean.attempt,
    };
    let mut report = blank_report(&describer, control);
    if has_passed {
        let auditor = Auditor {
            describer: &describer,
            buses: Vec::from_iter(run.disks.iter().chain(&run.cdroms).map(|it| it.bus)),
            results: Mutex::default(),
            control,
        };
        auditor.try_everything(started, &mut report)?;
    } else {
        let reason = &clean.attempt.report.verdict.reason;
        (report.notes).push(format!(
            "the clean run fails, so nothing else was tried: {reason}"
        ));
    }
    report.problems.extend(describer.problems_of_clean_run());
    report.notes.extend(executor.notes());
    report.interrupted = control.go_on().is_err();
    report.elapsed_ms = milliseconds(started.elapsed());
    if clean.attempt.evidence.of_guest().next().is_none()
        && options.only.is_empty()
        && report.problems.is_empty()
    {
        return Err(Error::NothingTried("the guest's own drivers gave no command; give it a workload that reads or writes a disk".into()));
    }
    report.conclude()
}

/// The end of a run's console, and what `headcrash run` would say of it.
fn account_of(run: &Attempt) -> String {
    let console = last_lines(&run.report.console)
        .into_iter()
        .map(|line| format!("| {line}"));
    let summary = run.report.summary();
    let remarks = (run.report.observed.remarks.iter()).filter(|it| !summary.contains(it));
    let lines = console.chain(remarks.cloned()).chain(summary.clone());
    printable_lines(&Vec::from_iter(lines.map(|line| format!("  {line}"))).join("\n"))
}

fn blank_report(describer: &Describer, control: &Control) -> Report {
    let Describer {
        executor,
        options,
        clean,
    } = *describer;
    let (run, evidence) = (executor.run(), &clean.evidence);
    let firmware_commands = evidence.commands.iter().filter(|it| it.in_firmware).count();
    let mut strict = run.on_snapshots();
    strict.strict = true;
    let clean_run = CleanRun {
        command: strict.command_line("run").to_string(),
        elapsed_ms: milliseconds(clean.run_time),
        commands: evidence.commands.len() - firmware_commands,
        firmware_commands,
    };
    let mut report = Report::new(clean_run, options.budget, control.shard);
    report.advice = Vec::from_iter(
        evidence
            .findings
            .iter()
            .filter(|it| !is_harmful(it))
            .cloned(),
    );
    report
        .waived
        .extend(options.waived.iter().map(|it| it.name()));
    report.waived.extend(run.allowed.iter().map(|it| it.name()));
    report.notes.clone_from(&clean.report.observed.remarks);
    if options.check.is_none() && options.reboot.is_none() {
        let disks = (0..run.disks.len()).filter(|&disk| never_flushes(evidence, disk));
        report.notes.extend(disks.map(|disk| {
            format!("the guest writes to disk {disk} and never flushes it; --reboot or --check shows what a power cut would leave")
        }));
    }
    report
}

/// Whether the guest has written to a disk, and made none of that durable.
fn never_flushes(run: &Evidence, disk: usize) -> bool {
    let commands = || run.of_guest().filter(move |command| command.disk == disk);
    commands().any(|it| it.op == Op::Write) && !commands().any(|it| it.op == Op::Flush || it.fua)
}

struct Auditor<'a> {
    describer: &'a Describer<'a>,
    /// By disk.
    buses: Vec<Bus>,
    results: Mutex<Results>,
    control: &'a Control,
}

impl Auditor<'_> {
    fn try_everything(&self, started: Instant, report: &mut Report) -> Result<(), Error> {
        let Describer {
            executor,
            options,
            clean,
        } = *self.describer;
        let deadline = |share| options.budget.map(|it| started + it.mul_f64(share));
        let plan = Plan::new(executor.run(), options, clean, self.control.shard);
        let topics = plan.trials.iter().map(Trial::topic);
        (topics.chain(plan.mixes.iter().map(|_| Topic::Mix)))
            .for_each(|it| lock(&self.results).plan(it));

        let (mut left, mut crash_states) = (plan.trials.clone(), None);
        if power::is_wanted(self.describer) {
            left = self.make(left, None, deadline(SHARE_BEFORE_CRASH_STATES))?;
            crash_states = power::explore(self.describer, deadline(1.0), self.control)?;
        }
        self.make(left, None, deadline(1.0))?;
        let mixes = plan
            .mixes
            .iter()
            .map(|&seed| plan.mix(seed, |it| lock(&self.results).doubts(it)));
        self.make(mixes.collect(), Some(Topic::Mix), deadline(1.0))?;

        let mut results = lock(&self.results);
        report.coverage = results.coverage();
        report.problems = self.describer.problems(&results);
        report.undecided = std::mem::take(&mut results.undecided);
        if let Some((area, problem)) = crash_states {
            report.coverage.push(area);
            report.problems.extend(problem);
        }
        Ok(())
    }

    /// Makes trials until the deadline, and returns those that are left. They count under `topic`,
    /// or else each under its own.
    fn make(
        &self,
        trials: Vec<Trial>,
        topic: Option<Topic>,
        deadline: Option<Instant>,
    ) -> Result<Vec<Trial>, Error> {
        let made = self.control.until(deadline, |control| {
            let make = |(): &mut (), trial: &Trial| {
                self.make_one(trial, topic.unwrap_or(trial.topic()), control)
            };
            self.control
                .map(&trials, || Ok(()), make, |&has_failed| has_failed)
        })?;
        let left = trials
            .into_iter()
            .zip(made)
            .filter(|(_, made)| made.is_none());
        Ok(left.map(|(trial, _)| trial).collect())
    }

    /// Returns whether the trial shows a problem.
    fn make_one(&self, trial: &Trial, topic: Topic, control: &Control) -> Result<bool, Error> {
        let mut decision = self.describer.executor.decide(trial, control)?;
        if decision.repeats == Some(true) {
            decision = self.simplify(decision, control)?;
        }
        let mut results = lock(&self.results);
        let outcome = decision.verdict.outcome;
        if outcome != Outcome::NotReached {
            results.count_made(topic);
        }
        // The guest gave other commands this time, and the fault is not its to answer for.
        let is_in_firmware = decision
            .attempt
            .evidence
            .struck()
            .is_some_and(|it| it.in_firmware);
        if is_in_firmware && self.describer.options.only.is_empty()
            || Waivers(&self.describer.options.waived).cover(&decision)
        {
            return Ok(false);
        }
        results
            .undecided
            .extend(self.describer.undecided(&decision));
        if outcome.is_problem() {
            results.add_problem(ProblemKey::of(&decision, &self.buses), decision);
        }
        Ok(outcome.is_problem())
    }

    /// Looks for a smaller cause of a problem. If the time runs out, the cause stays as it is.
    fn simplify(&self, mut best: Decision, control: &Control) -> Result<Decision, Error> {
        let keep_if_wrong = |trial: &Trial, best: &mut Decision| match self
            .describer
            .executor
            .probe(trial, control)
        {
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
        let mut step = best.attempt.evidence.trial.quirks.len() / 2;
        while step > 0 {
            let mut start = 0;
            while let mut smaller = best.attempt.evidence.trial.clone()
                && start < smaller.quirks.len()
            {
                smaller
                    .quirks
                    .drain(start..(start + step).min(smaller.quirks.len()));
                if smaller.quirks.is_empty() || !keep_if_wrong(&smaller, &mut best)? {
                    start += step;
                }
            }
            step /= 2;
        }
        Ok(best)
    }
}

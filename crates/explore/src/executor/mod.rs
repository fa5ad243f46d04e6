//! The executor: it runs a trial until the judge can decide it, for `sweep`, `audit` and `--reboot`.
//!
//! It alone knows of time limits, shortcuts, second tries and confirmation.
//!
//! - `launcher` makes one run, with the `limits` and `shortcuts` that it is given.
//! - `twins` keeps the further runs that the judge asks for.
//! - `confirm` repeats a trial from a real boot.

mod confirm;
mod launcher;
mod limits;
mod panics;
mod shortcuts;
mod twins;

use std::fs::File;
use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use headcrash_faults::Op;
use headcrash_runner::{Purpose, Run};

use crate::judge::{self, End, Evidence, Outcome, Verdict};
use crate::trial::Trial;
use crate::{Check, Control, Error, Source};
use confirm::Groups;
pub(crate) use launcher::{Attempt, replace_image};
use launcher::{CleanRun, Launcher};
use limits::{Limit, Limits};
use shortcuts::Mode;
use twins::Twins;

/// Checkpoints slow the first run and need a confirmation, which so few trials do not repay.
const FEWEST_TRIALS: usize = 3;
/// How often a run is made again, if its fault never struck or it was to be clean and failed.
const RETRIES: usize = 3;

/// How a command wants its trials made.
pub(crate) struct Settings {
    /// Judges the disks that a trial leaves.
    pub(crate) check: Option<Check>,
    /// Whether the check also runs after an exit code of failure.
    pub(crate) checks_errors: bool,
    pub(crate) skips_idle: bool,
    /// How many trials the user has named. With none, the command has a plan of its own.
    pub(crate) named_trials: usize,
    /// How many commands in a row each fault strikes.
    pub(crate) burst: NonZeroU64,
    /// A pipe or file for the clean run to read.
    pub(crate) input: Option<Arc<File>>,
    /// The clean run's time limit, if the user gave none.
    pub(crate) clean_limit: Option<Duration>,
    /// When the budget ends.
    pub(crate) deadline: Option<Instant>,
    /// Whether each run keeps its trace.
    pub(crate) is_traced: bool,
}

/// How boots on crash states are made.
pub(crate) struct RebootSettings<'a> {
    /// How long the recorded run took, or zero if that is not known.
    pub(crate) usual: Duration,
    /// What the recorded run printed.
    pub(crate) output: &'a str,
    /// Without `--timeout`, a boot has at least this long before it is called hung.
    pub(crate) least_limit: Duration,
    /// Whether a check needs the disks that the guest leaves.
    pub(crate) keeps_disks: bool,
    pub(crate) uses_checkpoints: bool,
}

/// A trial that has been judged.
pub(crate) struct Decision {
    pub(crate) attempt: Attempt,
    pub(crate) verdict: Verdict,
    /// Whether a problem showed again in a second run. `None` if this trial had no second run.
    pub(crate) repeats: Option<bool>,
    /// The outcome with shortcuts, if a real boot ended otherwise and took its place.
    pub(crate) refuted: Option<Outcome>,
}

impl Decision {
    fn new(attempt: Attempt, verdict: Verdict) -> Self {
        Self {
            attempt,
            verdict,
            repeats: None,
            refuted: None,
        }
    }

    fn is_stuck(&self) -> bool {
        self.attempt.report.observed.is_stuck
    }

    pub(crate) fn shows_in_plain_run(&self) -> bool {
        shows_in_plain_run(&self.attempt, &self.verdict)
    }

    /// Why the trial was not decided, if it was not.
    pub(crate) fn doubt(&self) -> Option<String> {
        match self.verdict.outcome {
            Outcome::Unclear => self.verdict.reason.clone(),
            Outcome::NotReached if self.attempt.evidence.has_passed => {
                Some("the guest gave too few commands, so the fault never struck".into())
            }
            Outcome::NotReached => Some(format!(
                "the run ended before its fault had struck: {}",
                self.attempt.reason()
            )),
            _ => None,
        }
    }
}

/// Whether `headcrash run --strict` of the trial fails for this very problem.
pub(crate) fn shows_in_plain_run(attempt: &Attempt, verdict: &Verdict) -> bool {
    match verdict.outcome {
        Outcome::BrokeProtocol => verdict.findings.iter().any(|finding| !finding.advice),
        Outcome::Crashed | Outcome::Hung | Outcome::Failed => !attempt.evidence.has_passed,
        _ => false,
    }
}

impl Attempt {
    /// Why the run ended, in one line.
    pub(crate) fn reason(&self) -> &str {
        self.report
            .verdict
            .reason
            .lines()
            .next()
            .unwrap_or_default()
    }
}

pub(crate) struct Executor {
    launcher: Launcher,
    limits: Limits,
    /// What each trial is compared with. A boot on a crash state has nothing, and must just pass.
    clean: Option<Evidence>,
    /// How many commands a fault strikes, if it may move to an earlier one.
    movable_burst: Option<NonZeroU64>,
    twins: Twins,
    groups: Groups,
    /// Whether some run has taken the checkpoints, or is taking them.
    has_saved: AtomicBool,
    /// Whether some run has started from one.
    has_resumed: AtomicBool,
    /// Each run shares this lock. One that must have the host to itself takes it alone.
    host: RwLock<()>,
}

impl Executor {
    /// Makes the clean run, which alone writes the run's output files.
    pub(crate) fn start(
        run: &Run,
        settings: Settings,
        control: &Control,
    ) -> Result<(Self, Decision), Error> {
        let pays = control.uses_checkpoints && !(1..FEWEST_TRIALS).contains(&settings.named_trials);
        let mut launcher = Launcher::new(run, settings.skips_idle, pays.then_some(Purpose::Faults));
        // The judge weighs findings itself, and needs to know how the guest ended too.
        launcher.run.strict = false;
        (launcher.check, launcher.checks_errors) = (settings.check, settings.checks_errors);
        (launcher.deadline, launcher.is_traced) = (settings.deadline, settings.is_traced);

        let input = settings.input.map(|file| file.try_clone()).transpose()?;
        let (unchanged, mode) = (Trial::default(), Mode::first(input.as_ref()));
        let limit = Limit::of_clean_run(run, settings.clean_limit);
        let mut clean = launcher.launch(&unchanged, (limit, mode), input, control)?;
        if let Some((check, failure)) = launcher.check.as_ref().zip(clean.failed_check.as_ref())
            && (!clean.evidence.findings.iter().any(judge::is_harmful)
                || crate::check::did_not_start(failure))
        {
            let disks = Source::of_disks(run);
            launcher::within(launcher.deadline, control, |it| {
                check.ensure_it_judges(failure, &disks, it)
            })?;
        }
        let never_fired = clean.report.rules_never_fired();
        clean.report.observed.remarks.extend(never_fired);
        launcher.run.forget_output_files();
        launcher
            .run
            .steps
            .extend_from_slice(&clean.report.piped_input);
        // A check that fails anyway can tell nothing of a trial.
        launcher.check.take_if(|_| clean.failed_check.is_some());

        let usual = clean
            .report
            .elapsed
            .max(clean.run_time.saturating_sub(clean.report.observed.stolen));
        let limits = Limits::new(run, usual, &clean.evidence, settings.burst.get());
        if clean.evidence.has_passed {
            launcher.shortcuts.renew_checkpoints(|| {
                let again = (limits.last(&unchanged), Mode::Saving);
                let again = launcher.launch(&unchanged, again, None, control);
                again.map(|it| it.evidence.has_passed)
            })?;
        }
        launcher.panic_texts = panics::panic_texts(&clean.evidence.output);
        launcher.clean = Some(CleanRun {
            fingerprints: std::mem::take(&mut clean.fingerprints),
            has_ended_itself: clean.evidence.has_ended_itself(),
        });
        let mut executor = Self::new(launcher, limits);
        executor.clean = Some(clean.evidence.clone());
        executor.movable_burst = (settings.named_trials == 0).then_some(settings.burst);
        executor.has_saved = true.into();
        let verdict = judge::judge_alone(&clean.evidence);
        Ok((executor, Decision::new(clean, verdict)))
    }

    /// An executor of boots on crash states.
    pub(crate) fn for_reboots(run: &Run, settings: &RebootSettings) -> Self {
        let checkpoints = settings.uses_checkpoints.then_some(Purpose::OtherContent);
        let mut launcher = Launcher::new(run, false, checkpoints);
        launcher.shortcuts.ends_when_stuck = true;
        launcher.keeps_disks = settings.keeps_disks;
        let command_line = run.append.as_deref().unwrap_or_default();
        launcher.panic_texts = panics::panic_texts(&[settings.output, command_line].join("\n"));
        let mut limits = Limits::new(run, settings.usual, &Evidence::default(), 1);
        limits.least_last = settings.least_limit;
        Self::new(launcher, limits)
    }

    fn new(launcher: Launcher, limits: Limits) -> Self {
        Self {
            launcher,
            limits,
            clean: None,
            movable_burst: None,
            twins: Twins::default(),
            groups: Groups::default(),
            has_saved: false.into(),
            has_resumed: false.into(),
            host: RwLock::default(),
        }
    }

    /// Makes a trial, and confirms its verdict where that is needed.
    pub(crate) fn decide(&self, trial: &Trial, control: &Control) -> Result<Decision, Error> {
        self.decide_from(self.probe(trial, control)?, control)
    }

    /// The same for a trial that has been [probed](Self::probe).
    pub(crate) fn decide_from(
        &self,
        mut decision: Decision,
        control: &Control,
    ) -> Result<Decision, Error> {
        let trial = &decision.attempt.evidence.trial.clone();
        for _ in 0..RETRIES {
            if decision.verdict.outcome != Outcome::NotReached {
                break;
            }
            let (first, limit) = (&decision.attempt, self.limits.first(trial));
            decision = if first.taken.any() && !first.evidence.has_passed {
                // It failed before its fault, so a shortcut may have misled it.
                let real = self.try_once(trial, (limit, Mode::Real), false, control)?;
                let evidence = &real.attempt.evidence;
                if evidence.struck().is_some() || evidence.end != first.evidence.end {
                    self.launcher.shortcuts.distrust(first.taken);
                }
                real
            } else if let Some(moved) = self.at_last_command(trial, &first.evidence) {
                self.probe(&moved, control)?
            } else {
                break;
            };
        }
        self.confirm(decision, control)
    }

    /// Makes a trial once, with no confirmation.
    pub(crate) fn probe(&self, trial: &Trial, control: &Control) -> Result<Decision, Error> {
        self.try_once(
            trial,
            (self.limits.first(trial), Mode::Quick),
            false,
            control,
        )
    }

    /// The same from a real boot, as a printed command makes it.
    pub(crate) fn probe_from_boot(
        &self,
        trial: &Trial,
        control: &Control,
    ) -> Result<Decision, Error> {
        self.try_once(
            trial,
            (self.limits.first(trial), Mode::Real),
            false,
            control,
        )
    }

    /// A guest's commands can vary from run to run. A planned fault at a command that this run did
    /// not give moves to the last one that it gave.
    fn at_last_command(&self, trial: &Trial, run: &Evidence) -> Option<Trial> {
        let (rule, burst) = (trial.rule.as_ref()?, self.movable_burst?);
        let (disk, op) = (
            rule.disk()?,
            Op::ALL.into_iter().find(|&op| rule.selects(op))?,
        );
        let alike = run
            .commands
            .iter()
            .filter(|it| (it.disk, it.op) == (disk, op));
        let last = NonZeroU64::new(alike.filter_map(|it| it.nth).max()?)?;
        rule.narrowed(disk, op, last, burst).map(Trial::of_rule)
    }

    fn try_once(
        &self,
        trial: &Trial,
        how: (Limit, Mode),
        is_alone: bool,
        control: &Control,
    ) -> Result<Decision, Error> {
        let attempt = self.launch(trial, how, is_alone, control)?;
        let Some(clean) = &self.clean else {
            let verdict = judge::judge_alone(&attempt.evidence);
            if verdict.outcome == Outcome::Passed {
                self.limits.allow_for(attempt.report.elapsed);
            }
            return Ok(Decision::new(attempt, verdict));
        };
        if trial.is_unchanged() && attempt.evidence.has_passed {
            self.twins.get(trial, || Ok(attempt.evidence.clone()))?;
        }
        let mut twins: Vec<Arc<Evidence>> = Vec::new();
        loop {
            let known = Vec::from_iter(twins.iter().map(|twin| &**twin));
            match judge::judge(&attempt.evidence, clean, &known) {
                Ok(verdict) => return Ok(Decision::new(attempt, verdict)),
                // The trial is its own first twin.
                Err(twin) if *twin == trial.twin() => twins.push(Arc::new(Evidence {
                    trial: *twin,
                    ..attempt.evidence.clone()
                })),
                Err(twin) => twins.push(self.twins.get(&twin, || self.run_twin(&twin, control))?),
            }
        }
    }

    fn run_twin(&self, twin: &Trial, control: &Control) -> Result<Evidence, Error> {
        let run = || self.launch(twin, (self.limits.first(twin), Mode::Quick), false, control);
        let mut evidence = run()?.evidence;
        for _ in 1..RETRIES {
            if twin.is_unchanged() && !evidence.has_passed {
                evidence = run()?.evidence;
            }
        }
        Ok(evidence)
    }

    fn launch(
        &self,
        trial: &Trial,
        (limit, mode): (Limit, Mode),
        is_alone: bool,
        control: &Control,
    ) -> Result<Attempt, Error> {
        let mode = match mode {
            Mode::Quick if trial.needs_boot() => Mode::Real,
            Mode::Quick if !self.has_saved.swap(true, Ordering::Relaxed) => Mode::Saving,
            mode => mode,
        };
        let _alone = is_alone.then(|| self.host.write().unwrap_or_else(PoisonError::into_inner));
        let _shared = (!is_alone).then(|| self.host.read().unwrap_or_else(PoisonError::into_inner));
        let launch = |limit| self.launcher.launch(trial, (limit, mode), None, control);
        let is_tight = mode == Mode::Quick && self.has_resumed.load(Ordering::Relaxed);
        let tight = is_tight.then(|| self.limits.first_from_checkpoint(trial));
        let tight = tight.filter(|it| it.time < limit.time);
        let attempt = launch(tight.unwrap_or(limit))?;
        let (has_resumed, evidence) = (attempt.taken.checkpoint, &attempt.evidence);
        self.has_resumed.fetch_or(has_resumed, Ordering::Relaxed);
        // The tight limit is too short if the run had to repeat much of the clean one.
        let was_early = !has_resumed || trial.rule.is_some() && evidence.struck().is_none();
        match was_early && tight.is_some() && matches!(evidence.end, End::Timeout(_)) {
            true => launch(limit),
            false => Ok(attempt),
        }
    }

    /// The user's run, with what it read from a pipe, and without its output files.
    pub(crate) fn run(&self) -> &Run {
        &self.launcher.run
    }

    /// The run that repeats an attempt. Of the texts of a panic, it has only the one that showed.
    pub(crate) fn repeat_of(&self, attempt: &Attempt) -> Run {
        let mut run = self.launcher.run_of(&attempt.evidence.trial, attempt.limit);
        let shown = attempt.evidence.panic.iter();
        (run.crash_on).extend(
            shown
                .filter(|it| self.launcher.panic_texts.contains(it))
                .cloned(),
        );
        run
    }

    /// The second clean run, if one has been made.
    pub(crate) fn second_clean_run(&self) -> Option<Arc<Evidence>> {
        self.twins.second_clean_run()
    }

    /// What the user should know about the shortcuts.
    pub(crate) fn notes(&self) -> Vec<String> {
        self.launcher.shortcuts.notes()
    }
}

//! The crash states of an audit: as many as its time allows.

use std::fs;
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use headcrash_runner::{Io, Run};
use headcrash_text::counted;

use super::bench::Evidence;
use super::describe::{add_check, last_lines};
use super::judge::Symptom;
use super::options::Options;
use super::report::{Area, Problem};
use super::topic::Topic;
use super::{lessons, traffic};
use crate::crash::{self, Recording};
use crate::{Check, Control, Error};

/// The first pass over the states gets this part of the time. Shrinking and repeating get the rest.
const PARTS: usize = 4;
const CAUSE: &str = "power-cut";
const FEWEST_STATES: usize = 8;
/// A reboot that takes this many times as long as the clean run, and this much more, has hung.
const SLOWDOWN: u32 = 5;
const GRACE: Duration = Duration::from_secs(5);

pub(super) struct PowerCuts<'a> {
    /// As the user gave it, with what it read from a pipe.
    run: Run,
    options: &'a Options,
    reboot: Option<Run>,
    check: Check,
    /// What checking one state is likely to take.
    cost: Duration,
}

impl<'a> PowerCuts<'a> {
    /// `None` if nothing can judge a state.
    pub(super) fn new(
        run: &Run,
        options: &'a Options,
        clean: &Evidence,
        panic_texts: &[String],
    ) -> Option<Self> {
        let mut run = run.clone();
        run.strict = false;
        let reboot = options.reboot.clone().map(|mut reboot| {
            run.crash_on.extend_from_slice(panic_texts);
            reboot.crash_on.extend_from_slice(panic_texts);
            // It types what the workload does, a pipe's input included, unless it has its own.
            if run.steps.starts_with(&reboot.steps)
                && run.steps.len() == reboot.steps.len() + clean.report.piped_input.len()
            {
                reboot.steps.clone_from(&run.steps);
            }
            reboot.timeout = reboot.timeout.or(Some(clean.run_time * SLOWDOWN + GRACE));
            (reboot.strict, reboot.skip_idle) = (false, false);
            reboot
        });
        let check = match (options.check.clone(), &reboot) {
            (Some(check), Some(reboot)) => check.after_reboot(reboot),
            (None, Some(reboot)) => Check::reboot(reboot),
            (check, None) => check?,
        };
        let cost = match reboot {
            Some(_) => clean.cost + clean.report.skipped,
            None => (clean.cost + clean.report.skipped).saturating_sub(clean.report.elapsed),
        };
        let is_wanted = !run.disks.is_empty()
            && options.only.is_empty()
            && !options.waives_name(Topic::CrashStates.name())
            && !options.waives_name(CAUSE);
        is_wanted.then_some(Self {
            run,
            options,
            reboot,
            check,
            cost,
        })
    }

    /// How many states a first pass checks, with time left for what follows a failure.
    pub(super) fn first_sample(&self, deadline: Instant, control: &Control) -> usize {
        (self.affordable(deadline, control) / PARTS).max(FEWEST_STATES)
    }

    /// How many a second pass checks with the time that nothing else needs, if that is more.
    pub(super) fn wider_sample(
        &self,
        first: &Area,
        deadline: Instant,
        control: &Control,
    ) -> Option<usize> {
        let states = self.affordable(deadline, control) * (PARTS - 1) / PARTS;
        Some(states.min(most_states())).filter(|&states| first.is_sample && states > first.planned)
    }

    fn affordable(&self, deadline: Instant, control: &Control) -> usize {
        let time = deadline.saturating_duration_since(Instant::now());
        let each_job = time.as_micros() / self.cost.as_micros().max(1);
        usize::try_from(each_job.min(u32::MAX.into())).unwrap_or(0) * control.jobs.get()
    }

    /// Checks up to `states`. `control` stops at `deadline`.
    pub(super) fn explore(
        &mut self,
        states: usize,
        deadline: Instant,
        control: &Control,
    ) -> Result<(Area, Option<Problem>), Error> {
        let (started, states) = (Instant::now(), states.min(most_states()));
        let mut options = crash::Options::default();
        options.max_states = NonZeroUsize::new(states).unwrap_or(options.max_states);
        (options.seed, options.start_at) = (self.run.seed, self.run.start_at.clone());

        let mut area = Area::new(Topic::CrashStates.area(), 0, states);
        let Some((report, trace)) = self.record_and_check(&options, control)? else {
            return Ok((area, None));
        };
        (area.tried, area.planned) = (report.states.len(), report.shard_states);
        // With checkpoints, a reboot costs less than the clean run did.
        let spent = started.elapsed() * control.jobs.get() as u32;
        self.cost = self
            .cost
            .min(spent.checked_div(area.tried as u32).unwrap_or(self.cost));
        area.is_sample = !report.coverage.exhaustive;
        let Some(mut problem) = self.problem(&report, &options, &trace) else {
            return Ok((area, None));
        };
        if Instant::now() + started.elapsed() < deadline
            && let Some((second, _)) = self.record_and_check(&options, control)?
        {
            let has_failed = second.failed_states().next().is_some();
            problem.repeats = (has_failed || !second.interrupted).then_some(has_failed);
        }
        Ok((area, Some(problem)))
    }

    /// The report and the recorded run's trace. `None` if the time ran out before any state.
    fn record_and_check(
        &self,
        options: &crash::Options,
        control: &Control,
    ) -> Result<Option<(crash::Report, String)>, Error> {
        let workspace = control.workspace()?;
        let [log, trace] = ["log", "trace"].map(|name| workspace.path().join(name));
        let mut run = self.run.clone();
        run.trace = Some(trace.clone());
        let explore = || {
            crash::record(&run, &log, Io::default(), control)?;
            let recording = Recording::of_run(&log, &run, control)?;
            crash::explore(&recording, &self.check, options, control)
        };
        match explore() {
            Ok(report) => Ok(Some((report, fs::read_to_string(trace)?))),
            Err(Error::Interrupted) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn problem(
        &self,
        report: &crash::Report,
        options: &crash::Options,
        trace: &str,
    ) -> Option<Problem> {
        let mut check = report.failed_states().next()?.failure.as_ref()?;
        let failed = report.failed_states().count();
        let mut guest = vec![format!(
            "{failed} of {} failed",
            counted(report.states.len(), "state")
        )];
        if let Some(simplest) = report.failures.first() {
            let cut = counted(simplest.state.cut(), "command");
            guest.push(match &simplest.lost[..] {
                [] => format!("the simplest is a cut after {cut} that loses no write"),
                [lost] => format!("the simplest is a cut after {cut} that loses {lost}"),
                [first, rest @ ..] => format!(
                    "the simplest is a cut after {cut} that loses {first}, and {} more",
                    rest.len()
                ),
            });
            check = &simplest.check;
        }
        if let Some(cause) = &report.never_flushed {
            let (failed, checked) = (
                cause.in_order_failed,
                counted(cause.in_order_checked, "state"),
            );
            guest.push(format!("the guest never flushes; on a drive with no write cache, {failed} of {checked} fail"));
        }
        if report.fails_untouched {
            guest.push(
                "the check fails on the untouched disks too, so it may be the check that is wrong"
                    .into(),
            );
        }
        guest.push(check.exit.of_check());

        let mut line = self.run.command_line("crash");
        line.option("--max-states", options.max_states.to_string());
        add_check(self.options.check.as_ref(), &mut line);
        (self.reboot.iter()).for_each(|reboot| self.run.add_reboot_options(reboot, &mut line));
        let (topic, symptom) = (Topic::CrashStates, Symptom::FailedCheck);
        let lesson = lessons::of_topic(topic, &[]);
        Some(Problem {
            name: topic.name().into(),
            title: format!("{}, the guest {symptom}", lessons::occasion(topic)),
            symptom,
            causes: vec![CAUSE.into()],
            trials: failed,
            repeats: None,
            guest,
            quote: last_lines(&check.output),
            hardware: lesson.hardware,
            remedy: lesson.remedy,
            command: line.to_string(),
            debug_command: None,
            allow: vec![topic.name()],
            findings: Vec::new(),
            backtraces: Vec::new(),
            console: (report.failures.first())
                .map(|it| it.console.clone())
                .unwrap_or_default(),
            trace: traffic::abridge(trace),
            topic,
        })
    }
}

fn most_states() -> usize {
    crash::Options::default().max_states.get()
}

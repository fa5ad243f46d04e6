//! An audit from its clean run to its report.

use std::io::Write;
use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use headcrash_runner::Run;
use headcrash_runner::files::OutputFile;
use headcrash_text::printable_lines;

use super::describe::{Describer, last_lines};
use super::options::Options;
use super::report::{CleanRun, Report};
use super::trials::Trials;
use super::{plan, power};
use crate::executor::{Attempt, Executor, Settings};
use crate::judge::{Outcome, is_harmful};
use crate::text::milliseconds;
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
        named_trials: if options.only_classes.is_empty() {
            options.only.len()
        } else {
            0
        },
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
        try_everything(&describer, started, control, &mut report)?;
    } else {
        let reason = &clean.attempt.report.verdict.reason;
        (report.notes).push(format!(
            "the clean run fails, so nothing else was tried: {reason}"
        ));
    }
    let of_clean_run = describer.problems_of_clean_run(&report.problems);
    report.problems.extend(of_clean_run);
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
    let remarks = clean.report.observed.remarks.iter();
    (report.notes).extend(remarks.map(|it| it.trim_start_matches("note: ").to_owned()));
    report.notes.extend(power::notes(describer));
    report
}

fn try_everything(
    audit: &Describer,
    started: Instant,
    control: &Control,
    report: &mut Report,
) -> Result<(), Error> {
    let options = audit.options;
    let deadline = |share| options.budget.map(|it| started + it.mul_f64(share));
    let mut rounds = plan::rounds(audit.executor.run(), options, audit.clean, control.shard);
    let trials = Trials::new(audit, &rounds, control);
    let mut crash_states = None;
    if power::is_wanted(audit) {
        let first = std::mem::take(&mut rounds[0]);
        rounds[0] = trials.make(first, deadline(SHARE_BEFORE_CRASH_STATES), deadline(1.0))?;
        crash_states = power::explore(audit, deadline(1.0), control)?;
    }
    for round in rounds {
        trials.make(round, None, deadline(1.0))?;
    }
    trials.measure_rates(deadline(1.0))?;
    trials.show_progress(true);

    let mut results = lock(&trials.results);
    report.coverage = results.coverage();
    report.problems = audit.problems(&results);
    report.trials = std::mem::take(&mut results.trials);
    report.undecided = std::mem::take(&mut results.undecided);
    if let Some((area, problem)) = crash_states {
        report.coverage.push(area);
        report.problems.extend(problem);
    }
    Ok(())
}

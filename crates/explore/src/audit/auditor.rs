//! An audit from its clean run to its report.

use std::io::Write;
use std::time::Instant;

use headcrash_runner::files::OutputFile;
use headcrash_runner::{Run, Status};
use headcrash_text::printable_lines;

use super::bench::{Bench, Evidence};
use super::describe::{Describer, last_lines};
use super::examiner::Examiner;
use super::judge::{Judge, is_harmful};
use super::options::Options;
use super::plan::Plan;
use super::power::PowerCuts;
use super::report::{Area, CleanRun, FORMAT, Problem, Report, VERSION};
use super::schedule::Schedule;
use super::trial::Trial;
use super::words;
use crate::shortcuts::{Shortcuts, Way};
use crate::text::milliseconds;
use crate::{Control, Error, Source, check};

/// Of the budget, the trials get this much before the crash states get their turn.
const SHARE_BEFORE_CRASH_STATES: f64 = 0.55;

/// Makes `run` as it is, and then on other hardware, with other timing, and with errors.
///
/// The images are left as they are. The run's output files are those of the first run.
pub fn audit_run(run: &Run, options: &Options, control: &Control) -> Result<Report, Error> {
    let started = Instant::now();
    // Keeps writers off the images between one run and the next.
    let _locked = run.on_snapshots().open_disks()?;
    let disks = Source::of_disks(run);
    let mut run = run.clone();
    let mut bench = Bench {
        shortcuts: Shortcuts::new(&mut run, options.skip_idle, options.only.len(), control),
        run,
        disks: &disks,
        // After a reboot, a check may expect what only recovery brings about.
        check: options.check.as_ref().filter(|_| options.reboot.is_none()),
        deadline: started + options.budget,
    };
    let blame_budget = |error| match error {
        Error::Interrupted if control.go_on().is_ok() => Error::CheckOverBudget,
        other => other,
    };
    let clean = make_clean_run(&bench, options, control).map_err(blame_budget)?;
    bench.run.forget_output_files();
    bench.run.steps.extend_from_slice(&clean.report.piped_input);
    if clean.status() == Status::Passed {
        bench.shortcuts.settle(|| {
            let again = bench.attempt(&Trial::default(), clean.limit, Way::Saving, control);
            again
                .map(|again| again.status() == Status::Passed)
                .map_err(blame_budget)
        })?;
    }
    let run = bench.run.clone();
    let panic_texts = words::panic_texts(&clean.text());
    bench.run.crash_on.extend_from_slice(&panic_texts);

    let judge = Judge {
        clean: &clean,
        disks: &disks,
        panic_texts: &panic_texts,
    };
    let mut report = blank_report(&run, &clean, options, control);
    // A check that fails anyway can tell nothing of a trial.
    bench.check = bench.check.filter(|_| clean.check.is_none());
    let describer = Describer {
        run: &run,
        options,
        bench: &bench,
        judge: &judge,
    };
    if clean.status() == Status::Passed {
        let power_cuts =
            PowerCuts::new(&run, options, &clean, &panic_texts).filter(|_| clean.check.is_none());
        try_everything(&describer, power_cuts, started, &mut report, control)?;
    } else {
        report.problems = describer.problems_of_clean_run(|_| None);
        report.notes.push(format!(
            "the clean run fails, so nothing else was tried: {}",
            clean.report.verdict.reason
        ));
    }

    report.notes.extend(bench.shortcuts.notes());
    (report.problems).sort_by_key(Problem::rank);
    report.interrupted = control.go_on().is_err();
    report.passed = report.problems.is_empty() && !report.interrupted;
    report.elapsed_ms = milliseconds(started.elapsed());
    Ok(report)
}

/// A run that fails is refused, unless a mistake of its driver's may be why.
fn make_clean_run(bench: &Bench, options: &Options, control: &Control) -> Result<Evidence, Error> {
    let limit = (bench.run.timeout).unwrap_or(options.budget.max(Options::default().budget));
    let input = options
        .input
        .as_ref()
        .map(|file| file.try_clone())
        .transpose()?;
    let way = Way::first(input.as_ref());
    let clean = bench.attempt_with(&Trial::default(), limit, way, input, control)?;
    if let Some(path) = &bench.run.trace {
        OutputFile::create(path)?.finish(|file| file.write_all(clean.trace.as_bytes()))?;
    }
    let has_mistake = clean.report.findings.iter().any(is_harmful);
    if let Some((check, failure)) = bench.check.zip(clean.check.as_ref())
        && (!has_mistake || check::did_not_start(failure))
    {
        bench.within_budget(control, |it| {
            check.ensure_it_judges(failure, bench.disks, it)
        })?;
    }
    if clean.status() == Status::Passed || has_mistake {
        return Ok(clean);
    }
    let console = last_lines(&clean.remains.console)
        .into_iter()
        .map(|line| format!("| {line}"));
    let messages = clean
        .messages
        .lines()
        .map(|it| it.trim_start_matches("headcrash: "));
    let messages = messages
        .filter(|line| !line.starts_with("to repeat"))
        .map(String::from);
    let lines = Vec::from_iter(console.chain(messages).map(|line| format!("  {line}")));
    Err(Error::NothingToAudit(printable_lines(&lines.join("\n"))))
}

fn blank_report(run: &Run, clean: &Evidence, options: &Options, control: &Control) -> Report {
    let commands = &clean.traffic.0;
    let firmware_commands = commands
        .iter()
        .filter(|command| command.in_firmware)
        .count();
    let findings = &clean.report.findings;
    let messages = clean.messages.lines().filter_map(|line| {
        let message = line.strip_prefix("headcrash: ")?;
        (message.strip_prefix("warning: ")).or(message.strip_prefix("note: "))
    });
    let is_finding = |message: &&str| findings.iter().any(|it| message.ends_with(it.rule));
    let mut notes = Vec::from_iter(messages.filter(|it| !is_finding(it)).map(String::from));
    if commands.len() == firmware_commands {
        notes.push("the guest's own drivers gave no command, so no fault could strike one".into());
    }
    if options.check.is_none() && options.reboot.is_none() {
        let disks = (0..run.disks.len()).filter(|&disk| clean.traffic.never_flushes(disk));
        notes.extend(disks.map(|disk| {
            format!("the guest writes to disk {disk} and never flushes it; --reboot or --check shows what a power cut would leave")
        }));
    }
    let mut strict = run.on_snapshots();
    strict.strict = true;
    let allowed = run.allowed.iter().map(|mistake| mistake.name());
    Report {
        format: FORMAT,
        version: VERSION,
        passed: false,
        interrupted: false,
        shard: control.shard,
        budget_ms: milliseconds(options.budget),
        elapsed_ms: 0,
        clean: CleanRun {
            command: strict.command_line("run").to_string(),
            elapsed_ms: milliseconds(clean.run_time),
            commands: commands.len() - firmware_commands,
            firmware_commands,
        },
        problems: Vec::new(),
        advice: findings
            .iter()
            .filter(|it| !is_harmful(it))
            .cloned()
            .collect(),
        waived: options
            .waived
            .iter()
            .map(|it| it.name())
            .chain(allowed)
            .collect(),
        coverage: Vec::new(),
        notes,
    }
}

fn try_everything(
    describer: &Describer,
    mut power_cuts: Option<PowerCuts>,
    started: Instant,
    report: &mut Report,
    control: &Control,
) -> Result<(), Error> {
    let Describer {
        run,
        options,
        bench,
        judge,
    } = *describer;
    let deadline = bench.deadline;
    let examiner = Examiner::new(bench, judge);
    let plan = Plan::new(run, options, judge.clean, control.shard);
    let schedule = Schedule::new(&examiner, plan, options, control);

    let explore = |power_cuts: &mut PowerCuts, states| {
        control.until(deadline, |it| power_cuts.explore(states, deadline, it))
    };
    let mut crash_states: Option<(Area, Option<Problem>)> = None;
    if let Some(power_cuts) = &mut power_cuts {
        schedule.work_until(started + options.budget.mul_f64(SHARE_BEFORE_CRASH_STATES))?;
        let states = power_cuts.first_sample(deadline, control);
        crash_states = Some(explore(power_cuts, states)?);
    }
    schedule.work_until(deadline)?;
    if let (Some(power_cuts), Some((first, None))) = (&mut power_cuts, &crash_states)
        && let Some(states) = power_cuts.wider_sample(first, deadline, control)
    {
        let (area, problem) = explore(power_cuts, states)?;
        if problem.is_some() || area.tried > first.tried {
            crash_states = Some((area, problem));
        }
    }

    let books = schedule.finish();
    report.coverage = books.coverage();
    report.problems = describer.problems_of_clean_run(|mistake| examiner.repeats(mistake));
    report.problems.extend(describer.problems(&books.ledger));
    if let Some((area, problem)) = crash_states {
        report.coverage.push(area);
        report.problems.extend(problem);
    }
    let undecided = books.undecided.iter().map(|trial| {
        format!("{trial} was not judged: the guest's work grows with its disk, and it was still at it when its time was up")
    });
    report.notes.extend(undecided);
    Ok(())
}

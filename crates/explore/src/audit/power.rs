//! The crash states of an audit.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use headcrash_devices::CommandRecord;
use headcrash_faults::Op;
use headcrash_runner::{Io, Run};
use headcrash_text::counted;

use super::describe::{Describer, last_lines, trace_around_fault};
use super::report::{Area, Problem};
use super::{lessons, remedy};
use crate::crash::{self, Recording};
use crate::judge::{Outcome, Sectors};
use crate::trial::Topic;
use crate::waiver::Waivers;
use crate::{Check, Control, Error};

/// The states get this part of the time that is left. Shrinking and the other trials get the rest.
const PARTS: u32 = 3;
const FEWEST_STATES: u128 = 8;
const CAUSE: &str = "power-cut";

/// Whether something can judge a state, and the user has not left the states out.
pub(super) fn is_wanted(audit: &Describer) -> bool {
    has_judge(audit) && audit.clean.failed_check.is_none() && !is_left_out(audit)
}

fn has_judge(audit: &Describer) -> bool {
    let (options, disks) = (audit.options, audit.executor.run().disks.len());
    options
        .check
        .as_ref()
        .is_some_and(|it| it.names_a_disk(disks))
        || options.reboot.is_some()
}

fn is_left_out(audit: &Describer) -> bool {
    let waivers = Waivers(&audit.options.waived);
    !audit.options.plans(Topic::CrashStates)
        || waivers.has(Topic::CrashStates.name())
        || waivers.has(CAUSE)
}

/// What the user should know of a guest that writes, if nothing can judge its crash states.
pub(super) fn notes(audit: &Describer) -> Vec<String> {
    let gives = |disk, is_wanted: fn(&CommandRecord) -> bool| {
        (audit.clean.evidence.of_guest()).any(|it| it.disk == disk && is_wanted(it))
    };
    let disks = 0..audit.executor.run().disks.len();
    let written = Vec::from_iter(disks.filter(|&disk| gives(disk, |it| it.op == Op::Write)));
    if written.is_empty() || has_judge(audit) || is_left_out(audit) {
        return Vec::new();
    }
    let unflushed = written
        .into_iter()
        .filter(|&disk| !gives(disk, |it| it.op == Op::Flush || it.fua));
    let untried = "power cuts were not tried; give --reboot, or --check with a command that judges the disk {}";
    let notes =
        unflushed.map(|disk| format!("the guest writes to disk {disk} and never flushes it"));
    notes.chain([untried.into()]).collect()
}

/// Checks the states, or a sample that fits before the deadline.
pub(super) fn explore(
    audit: &Describer,
    deadline: Option<Instant>,
    control: &Control,
) -> Result<Option<(Area, Option<Problem>)>, Error> {
    let (run, reboot) = (audit.executor.run(), reboot(audit));
    let check = match (audit.options.check.clone(), &reboot) {
        (Some(check), Some(reboot)) => check.after_reboot(reboot),
        (None, Some(reboot)) => Check::reboot(reboot),
        (check, None) => check.expect("states are wanted only with a check or a reboot"),
    };
    let mut options = crash::Options {
        seed: run.seed,
        start_at: run.start_at.clone(),
        run_time: audit.clean.report.elapsed,
        ..crash::Options::default()
    };
    if let Some(deadline) = deadline {
        let boot = audit.clean.run_time + audit.clean.report.skipped;
        let cost = audit.clean.check_time
            + if reboot.is_some() {
                boot
            } else {
                Duration::ZERO
            };
        let time = deadline.saturating_duration_since(Instant::now()) / PARTS;
        let states = time.as_micros() * control.jobs.get() as u128 / cost.as_micros().max(1);
        let states = usize::try_from(states.max(FEWEST_STATES))
            .ok()
            .and_then(NonZeroUsize::new);
        options.max_states = options.max_states.min(states.unwrap_or(NonZeroUsize::MAX));
    }

    let workspace = control.workspace()?;
    let log = workspace.path().join("log");
    let record_and_check = || {
        let explored = control.until(deadline, |control| {
            crash::record(run, &log, Io::default(), control)?;
            let recording = Recording::of_run(&log, run, control)?;
            let report = crash::explore(&recording, &check, &options, control)?;
            let simplest = report.failures.first();
            let around = simplest
                .map(|it| crash::writes_around(it, &recording))
                .transpose()?;
            Ok((report, around.flatten()))
        });
        match explored {
            Err(Error::Interrupted) => Ok(None),
            other => other.map(Some),
        }
    };
    let mut area = Area::new(Topic::CrashStates.area(), 0, options.max_states.get());
    let (report, around) = match record_and_check() {
        // There is no state, or another shard has the few that there are.
        Err(Error::NothingWritten(_) | Error::NothingTried(_)) => return Ok(None),
        Ok(None) => return Ok(Some((area, None))),
        Ok(Some(report)) => report,
        Err(error) => return Err(error),
    };
    (area.tried, area.planned) = (report.states.len(), report.shard_states);
    area.is_sample = !report.coverage.exhaustive;
    let Some(mut problem) = problem(audit, &report, around, &options, reboot.as_ref()) else {
        return Ok(Some((area, None)));
    };
    if let Some((second, _)) = record_and_check()? {
        let has_failed = second.failed_states().next().is_some();
        problem.repeats = (has_failed || !second.interrupted).then_some(has_failed);
    }
    Ok(Some((area, Some(problem))))
}

/// The user's reboot. It types what the workload does, a pipe's input included, unless it has
/// input of its own.
fn reboot(audit: &Describer) -> Option<Run> {
    let (run, mut reboot) = (audit.executor.run(), audit.options.reboot.clone()?);
    let piped = audit.clean.report.piped_input.len();
    if run.steps.starts_with(&reboot.steps) && run.steps.len() == reboot.steps.len() + piped {
        reboot.steps.clone_from(&run.steps);
    }
    reboot.strict = false;
    Some(reboot)
}

/// `around` has the two writes whose order explains the simplest failure, if that does.
fn problem(
    audit: &Describer,
    report: &crash::Report,
    around: Option<[Sectors; 2]>,
    options: &crash::Options,
    reboot: Option<&Run>,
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
        if let Some([last, next]) = around {
            guest.push(format!(
                "the order is at fault: LBA {} of disk {} is stored, and LBA {} of disk {}, which the guest writes next, is not",
                last.lba, last.disk, next.lba, next.disk
            ));
        }
        check = &simplest.check;
    }
    if let Some(cause) = &report.never_flushed {
        let (failed, checked) = (
            cause.in_order_failed,
            counted(cause.in_order_checked, "state"),
        );
        guest.push(format!(
            "the guest never flushes; on a drive with no write cache, {failed} of {checked} fail"
        ));
    }
    if report.fails_untouched {
        guest.push(
            "the check fails on the untouched disks too, so it may be the check that is wrong"
                .into(),
        );
    }
    guest.push(check.exit.of_check());

    let mut line = audit.executor.run().command_line("crash");
    line.option("--max-states", options.max_states.to_string());
    (audit.options.check.iter()).for_each(|check| check.add_options(&mut line));
    (reboot.iter()).for_each(|reboot| audit.executor.run().add_reboot_options(reboot, &mut line));
    let (topic, symptom) = (Topic::CrashStates, Outcome::FailedCheck);
    let simplest = report.failures.first().filter(|_| !report.fails_untouched);
    Some(Problem {
        name: topic.name().into(),
        title: format!(
            "{}, the guest {}",
            lessons::occasion(topic),
            symptom.in_present()
        ),
        symptom,
        causes: vec![CAUSE.into()],
        trials: failed,
        also: Vec::new(),
        rate: None,
        repeats: None,
        guest,
        quote: last_lines(&check.output),
        hardware: lessons::hardware(topic, &[]),
        remedy: simplest
            .and_then(|it| remedy::of_crash_state(it, around.is_some()))
            .unwrap_or_default(),
        command: line.to_string(),
        debug_command: None,
        allow: vec![topic.name()],
        findings: Vec::new(),
        backtraces: Vec::new(),
        console: (report.failures.first())
            .map(|it| it.console.clone())
            .unwrap_or_default(),
        controller: None,
        trace: trace_around_fault(audit.clean),
        topic,
    })
}

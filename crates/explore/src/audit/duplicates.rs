//! Finds the problems that are one bug, which trials of several names have shown.

use std::time::Duration;

use headcrash_devices::{CauseKind, CommandRecord, CommandResult, Finding, Mistake, Quirk};
use headcrash_faults::Op;

use super::results::ProblemTrials;
use crate::executor::Decision;
use crate::judge::Outcome;
use crate::trial::Topic;

/// A shorter run is always repeated, so that the order of the trials does not decide a bug's name.
const CHEAP_RUN: Duration = Duration::from_secs(1);

/// Topics that the same code of a driver's has to cope with.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Family {
    Errors,
    Waits,
}

/// Each group is one bug, and its first problem shows that best.
pub(super) fn group(problems: &[ProblemTrials]) -> Vec<Vec<&ProblemTrials>> {
    let mut problems = Vec::from_iter(problems);
    let all = problems.clone();
    problems.sort_by_key(|problem| {
        let is_implied = all.iter().any(|other| implies(other, problem));
        let is_sure = problem.example.repeats == Some(true) || problem.topic() == Topic::Unchanged;
        (
            is_implied,
            !is_sure,
            problem.example.verdict.outcome,
            problem.topic(),
        )
    });
    let mut groups: Vec<Vec<&ProblemTrials>> = Vec::new();
    for problem in problems {
        let is_its_bug =
            |known: &&ProblemTrials| implies(known, problem) || look_alike(known, problem);
        match groups.iter_mut().find(|group| group.iter().any(is_its_bug)) {
            Some(group) => group.push(problem),
            None => groups.push(vec![problem]),
        }
    }
    groups
}

/// Whether a first run shows a bug that is confirmed already, so that it needs no second.
pub(super) fn is_known(first: &ProblemTrials, problems: &[ProblemTrials]) -> bool {
    let outcome = |it: &ProblemTrials| it.example.verdict.outcome;
    problems.iter().any(|known| {
        known.example.repeats == Some(true)
            && known.example.attempt.run_time > CHEAP_RUN
            && outcome(known) == outcome(first)
            && (implies(known, first) || look_alike(known, first))
    })
}

/// Whether a driver with the `mild` problem is bound to fail the `harsh` trial too.
fn implies(mild: &ProblemTrials, harsh: &ProblemTrials) -> bool {
    use Quirk::*;
    let is_milder = match (mild.topic(), harsh.topic()) {
        (Topic::SlowCommand, Topic::SpinUp)
        | (Topic::Error(Op::Flush), Topic::LostCache)
        | (Topic::Error(Op::Read | Op::Write), Topic::LostLink) => true,
        // It cannot see the error of a command that it does not wait for.
        (Topic::SlowCommand, Topic::Error(op)) => {
            let run = &mild.example.attempt.evidence;
            let is_unawaited =
                |it: &CommandRecord| (it.op, it.result) == (op, CommandResult::Unfinished);
            run.has_passed
                && run.struck().is_some_and(is_unawaited)
                && harsh.example.verdict.outcome == Outcome::Swallowed
        }
        (Topic::Quirk(mild), Topic::Quirk(harsh)) => {
            matches!(
                (mild, harsh),
                (LargeDisk, HugeDisk)
                    | (FloatingFf, Floating7f)
                    | (SlowLink, SlowReady | Tfd7f)
                    | (FewSlots | NoSncq, OneSlot)
            ) || harsh.needs() == Some(mild)
        }
        _ => false,
    };
    is_milder && mild.bus == harsh.bus
}

/// Whether it is the race of `PxSACT |= bit` or `PxCI |= bit`, which is one bug in any trial.
pub(super) fn is_write_back(mistake: Mistake) -> bool {
    matches!(
        mistake,
        Mistake::SactWithoutCommand | Mistake::CiWrittenBack
    )
}

/// The example's findings of that race. If the clean run has them too, they count only where chance
/// or a bit with no command has brought the problem about.
pub(super) fn write_backs(problem: &ProblemTrials) -> impl Iterator<Item = &Finding> {
    let Decision {
        attempt, verdict, ..
    } = &problem.example;
    let cause = (attempt.report.controller.as_ref()).and_then(|it| Some(it.cause.as_ref()?.kind));
    let findings = match problem.is_race() || cause == Some(CauseKind::BitWithoutCommand) {
        true => &attempt.evidence.findings,
        false => &verdict.findings,
    };
    findings.iter().filter(|it| is_write_back(it.mistake))
}

fn look_alike(a: &ProblemTrials, b: &ProblemTrials) -> bool {
    if write_backs(a).next().and(write_backs(b).next()).is_some() {
        return true;
    }
    // A race shows under any trial that happens to meet it.
    let is_chance = |it: &ProblemTrials| it.is_race() || it.topic() == Topic::Unchanged;
    let are_kin = is_chance(a)
        || is_chance(b)
        || family(a.topic()).is_some_and(|it| family(b.topic()) == Some(it));
    match (mistake(a), mistake(b)) {
        (Some(ours), Some(theirs)) if are_kin => ours.0 == theirs.0,
        // To miss an error and to miss a wait are two bugs, unless both come between two blocks.
        (Some(ours), Some(theirs)) => {
            let mut struck = [a, b]
                .into_iter()
                .flat_map(|it| it.example.attempt.evidence.struck());
            let is_between_blocks = struck.any(|it| it.error_lba > it.lba);
            ours == theirs && (ours.0 != Mistake::DataWithoutDrq || is_between_blocks)
        }
        _ => are_kin && ending(a).is_some_and(|it| ending(b) == Some(it)),
    }
}

fn family(topic: Topic) -> Option<Family> {
    use Quirk::*;
    match topic {
        Topic::Error(_) | Topic::LostLink | Topic::LostCache => Some(Family::Errors),
        Topic::SlowCommand
        | Topic::SpinUp
        | Topic::Quirk(SlowSectors | SlowLink | SlowReady | SlowDrq | OutOfOrder) => {
            Some(Family::Waits)
        }
        _ => None,
    }
}

/// The first mistake that the trial brought about: its name, its instruction, and what was done.
fn mistake(problem: &ProblemTrials) -> Option<(Mistake, Option<u64>, String)> {
    let finding = problem.example.verdict.first_mistake()?;
    Some((
        finding.mistake,
        finding.location,
        without_numbers(&finding.what),
    ))
}

/// How the guest came to an end, if that was a hang, a crash or a failure.
fn ending(problem: &ProblemTrials) -> Option<(Outcome, String)> {
    let (attempt, outcome) = (&problem.example.attempt, problem.example.verdict.outcome);
    let evidence = &attempt.evidence;
    let mut lines = evidence
        .output
        .lines()
        .filter(|line| !line.trim().is_empty());
    let words = match (outcome, &evidence.panic) {
        (Outcome::Crashed, Some(panic)) => lines.find(|line| line.contains(panic))?.into(),
        (Outcome::Crashed, None) => return Some((outcome, attempt.reason().into())),
        (Outcome::Hung, _) => {
            let controller = attempt.report.controller.as_ref();
            let cause = controller.and_then(|it| Some(it.cause.as_ref()?.kind));
            format!("{:?} {:?} {cause:?}", problem.bus, evidence.end)
        }
        (Outcome::Failed, _) => lines.next_back().unwrap_or_default().into(),
        _ => return None,
    };
    Some((outcome, without_numbers(&words)))
}

/// Sectors, tags and times differ from one trial to the next.
fn without_numbers(text: &str) -> String {
    let words = text.split(|it: char| !it.is_alphanumeric());
    Vec::from_iter(words.filter(|word| !word.chars().any(|it| it.is_ascii_digit()))).join(" ")
}

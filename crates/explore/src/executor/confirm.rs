//! Runs a trial again from a real boot, before its verdict is believed.
//!
//! Trials with the same verdict form a group, and one real run speaks for its whole group.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::shortcuts::Mode;
use super::{Decision, Executor};
use crate::judge::{Outcome, Verdict};
use crate::trial::Topic;
use crate::work::lock;
use crate::{Control, Error};

/// A host that keeps a guest waiting this long can make its own timeouts fire.
const DISTURBANCE: Duration = Duration::from_millis(10);

#[derive(PartialEq, Eq, Hash)]
struct Group {
    outcome: Outcome,
    is_in_firmware: bool,
    /// For a problem, what the trial is about and the disk that was struck.
    cause: Option<(Topic, Option<usize>)>,
    /// A mix's quirks. After a doubtful skip, the kind of fault: missed time can turn one kind into
    /// a pass, and not another.
    detail: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Standing {
    #[default]
    Untried,
    Confirmed,
    /// A real run has ended otherwise, so each trial of the group gets its own.
    Refuted,
}

#[derive(Default)]
pub(super) struct Groups(Mutex<HashMap<Group, Arc<Mutex<Standing>>>>);

impl Groups {
    /// `None` if the decision needs no second run.
    fn of(&self, decision: &Decision) -> Option<Arc<Mutex<Standing>>> {
        let (outcome, taken) = (decision.verdict.outcome, decision.attempt.taken);
        let evidence = &decision.attempt.evidence;
        let (trial, struck) = (&evidence.trial, evidence.struck());
        let is_needed = match outcome {
            Outcome::NotReached => false,
            Outcome::Passed | Outcome::PowerCut => taken.doubtful_skip,
            Outcome::ReportedError => taken.any(),
            Outcome::Unclear => decision.verdict.difference.is_some() || taken.any(),
            _ => true,
        };
        let kind = trial.rule.as_ref().filter(|_| taken.doubtful_skip);
        let group = Group {
            outcome,
            is_in_firmware: struck.is_some_and(|it| it.in_firmware),
            cause: (outcome <= Outcome::Unclear).then(|| (trial.topic(), struck.map(|it| it.disk))),
            detail: match trial.topic() {
                Topic::Mix => Some(trial.to_string()),
                _ => kind.map(|rule| rule.kind().to_string()),
            },
        };
        is_needed.then(|| lock(&self.0).entry(group).or_default().clone())
    }
}

impl Executor {
    pub(super) fn confirm(&self, first: Decision, control: &Control) -> Result<Decision, Error> {
        let Some(group) = self.groups.of(&first) else {
            return Ok(first);
        };
        let mut standing = Some(lock(&group));
        match standing.as_deref() {
            Some(Standing::Confirmed) => return Ok(first),
            Some(Standing::Refuted) => standing = None,
            _ => {}
        }
        let (trial, outcome) = (first.attempt.evidence.trial.clone(), first.verdict.outcome);
        let is_waiting =
            (first.attempt.report.controller.as_ref()).is_some_and(|it| it.cause.is_some());
        let limit = match outcome {
            Outcome::Unclear if is_waiting && !first.is_stuck() => self.limits.last(&trial),
            Outcome::Hung if !first.is_stuck() => self.limits.last(&trial),
            _ => self.limits.first(&trial),
        };
        // Our own other runs must not slow this one as they did the first.
        let was_starved = first.attempt.report.observed.stolen > first.attempt.run_time / 4;
        let is_alone = was_starved && matches!(outcome, Outcome::Failed | Outcome::Crashed);
        let mut second = match self.try_once(&trial, (limit, Mode::Real), is_alone, control) {
            Err(Error::Interrupted) => return Ok(unconfirmed(first)),
            second => second?,
        };
        if second.verdict.outcome == Outcome::NotReached && second.attempt.evidence.has_passed {
            // This boot gave fewer commands, so the group's next trial is confirmed in its place.
            return Ok(first);
        }
        let repeats = second.verdict.outcome == outcome;
        if let Some(mut standing) = standing {
            *standing = if repeats {
                Standing::Confirmed
            } else {
                Standing::Refuted
            };
        }
        if outcome.is_problem() && second.verdict.outcome.is_problem() {
            // A finding that comes and goes is no cause.
            let known = &first.verdict.findings;
            if second.verdict.outcome != Outcome::BrokeProtocol {
                (second.verdict.findings)
                    .retain(|it| known.iter().any(|known| known.mistake == it.mistake));
            }
            second.repeats = Some(true);
        }
        if repeats {
            return Ok(second);
        }
        second.refuted = Some(outcome).filter(|_| first.attempt.taken.any());
        if first.attempt.taken.doubtful_skip {
            self.launcher.shortcuts.distrust(first.attempt.taken);
        }
        match (outcome.is_problem(), second.verdict.outcome) {
            // Only the real run has hung, and it has not had all of its time yet.
            (_, Outcome::Hung) => self.confirm(second, control),
            (false, real) if real.is_problem() => self.confirm(second, control),
            (true, real) if !real.is_problem() => self.weigh(first, second, control),
            _ => Ok(second),
        }
    }

    /// Decides between a run with a problem, and a real run without.
    fn weigh(
        &self,
        mut first: Decision,
        second: Decision,
        control: &Control,
    ) -> Result<Decision, Error> {
        let (attempt, outcome) = (&first.attempt, first.verdict.outcome);
        let was_only_slow = outcome == Outcome::Hung
            && !first.is_stuck()
            && second.attempt.report.elapsed > attempt.report.elapsed / 2;
        // Where `rdtsc` leaps, a shortcut's own failure can come and go too.
        let was_misled = attempt.taken.any() && self.launcher.shortcuts.is_clock_in_doubt;
        if was_only_slow || was_misled {
            return Ok(second);
        }
        let trial = &attempt.evidence.trial;
        let third = match self.try_once(
            trial,
            (self.limits.first(trial), Mode::Quick),
            false,
            control,
        ) {
            Err(Error::Interrupted) => return Ok(unconfirmed(first)),
            third => third?,
        };
        let was_disturbed =
            attempt.report.observed.stolen > DISTURBANCE && outcome != Outcome::FailedCheck;
        match third.verdict.outcome.is_problem() {
            // It fails from the checkpoint each time, and not from a real boot.
            true if attempt.taken.checkpoint => return Ok(second),
            false if was_disturbed => return Ok(second),
            false if first.verdict.difference.is_some() => {
                first.verdict.outcome = Outcome::Unclear;
                first.verdict.reason = Some(format!(
                    "the guest {outcome} in one run of three, so its output may vary by chance; give it a workload that repeats"
                ));
            }
            _ => {}
        }
        first.repeats = Some(false);
        Ok(first)
    }
}

/// What is left of a decision whose second run was cut short. More time must never withdraw a
/// problem, so it stands only if no second run could refute it.
fn unconfirmed(mut first: Decision) -> Decision {
    let (attempt, outcome) = (&first.attempt, first.verdict.outcome);
    let is_sure = !attempt.taken.any()
        && attempt.report.observed.stolen <= DISTURBANCE
        && first.verdict.difference.is_none()
        && (outcome != Outcome::Hung || first.is_stuck());
    if outcome.is_problem() && !is_sure {
        let reason = match outcome {
            Outcome::Hung => "the guest had not ended yet, and there was no time to see whether it is only slow; give a larger --budget".into(),
            _ => format!("the guest {outcome}, and there was no time to confirm that; give a larger --budget"),
        };
        first.verdict = Verdict::because(Outcome::Unclear, reason);
    }
    first
}

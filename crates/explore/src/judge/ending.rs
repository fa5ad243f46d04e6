//! The verdicts that follow from how a run ended.

use super::evidence::{End, Evidence, Stall};
use super::verdict::{Outcome, Verdict};

/// `None` if the run ended in good order, so that its console and its disks must decide.
pub(super) fn judge_ending(run: &Evidence, clean: &Evidence) -> Option<Verdict> {
    // Some guests end with a triple fault once they have passed.
    let crashes_as_usual = clean.end == End::Crash && run.has_passed;
    let outcome = match run.end {
        _ if run.panic.is_some() => Outcome::Crashed,
        End::Crash if !crashes_as_usual => Outcome::Crashed,
        End::Timeout(stall) if !is_an_ending(stall, run, clean) => {
            return Some(judge_stall(stall, run, clean));
        }
        _ if run.passes_check == Some(false) => Outcome::FailedCheck,
        End::PowerCut if run.passes_check.is_some() => Outcome::PowerCut,
        End::PowerCut => {
            let reason = "nothing judged the disks after the power cut; give --check";
            return Some(Verdict::because(Outcome::Unclear, reason));
        }
        _ => return None,
    };
    Some(outcome.into())
}

/// Whether only `--expect` ends the clean run, which so shows nothing of how the guest gives up.
fn has_no_ending(clean: &Evidence) -> bool {
    clean.end == End::Stopped && !clean.has_prompt
}

/// Whether a run timed out only because the guest, which was done, never printed `--expect`.
fn is_an_ending(stall: Stall, run: &Evidence, clean: &Evidence) -> bool {
    match stall {
        Stall::AtPrompt => !clean.has_ended_itself(),
        Stall::Parked => has_no_ending(clean),
        Stall::Unknown => has_no_ending(clean) && run.shows_failure,
        Stall::Polling | Stall::Working => false,
    }
}

fn judge_stall(stall: Stall, run: &Evidence, clean: &Evidence) -> Verdict {
    let has_new_line = || {
        let last = run.output.lines().rfind(|line| !line.trim().is_empty());
        last.is_some_and(|line| !clean.output.contains(line))
    };
    let doubt = match stall {
        Stall::Working if run.trial.grows_disks() => {
            "the guest's work grows with its disk, and it was still at it when its time was up; give it a workload of a fixed size"
        }
        Stall::Unknown if has_no_ending(clean) && run.trial.rule.is_some() && has_new_line() => {
            "the guest printed something new, and then neither showed --expect nor ended; give --prompt, or give --fail-on that text if it means that the guest has given up"
        }
        _ => return Outcome::Hung.into(),
    };
    Verdict::because(Outcome::Unclear, doubt)
}

/// Judges a run that has nothing to be compared with: the clean run, or a boot on a crash state.
pub(crate) fn judge_alone(run: &Evidence) -> Verdict {
    let outcome = match run.end {
        _ if run.panic.is_some() => Outcome::Crashed,
        _ if run.shows_failure => Outcome::ReportedError,
        _ if run.passes_check == Some(false) && run.has_passed => Outcome::FailedCheck,
        _ if run.has_passed => Outcome::Passed,
        End::Crash => Outcome::Crashed,
        End::Timeout(_) => Outcome::Hung,
        End::PowerCut => Outcome::PowerCut,
        End::Success | End::Failure(_) | End::PowerOff | End::Stopped => Outcome::ReportedError,
    };
    outcome.into()
}

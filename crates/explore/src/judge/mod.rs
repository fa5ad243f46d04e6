//! The judge: a pure function from evidence to a verdict, which every command shares.
//!
//! It runs nothing and reads no words. Where a trial's own evidence does not decide, it asks for a
//! *twin*: the same run with one thing changed, such as the data that a read delivers. What changes
//! with it shows what the guest depends on.
//!
//! - `evidence` is what a run did, and `verdict` is the answer.
//! - `ending` judges crashes, hangs and checks, which need no comparison.
//! - `console` and `comparison` find what differs from two clean runs.
//! - `data` looks for wrong data in that, and `work` for work that is missing.
//! - `errors` decides whether the guest reported an error, and whether it recovered.

mod comparison;
mod console;
mod data;
mod ending;
mod errors;
mod evidence;
#[cfg(test)]
mod tests;
mod verdict;
mod work;

use headcrash_devices::{Finding, Mistake};

use crate::trial::{Duty, Trial};
use comparison::{Baseline, Comparison};
pub(crate) use ending::judge_alone;
pub(crate) use evidence::{DiskEvidence, End, Evidence, Stall};
pub(crate) use verdict::Verdict;
pub use verdict::{Difference, Outcome, Sectors};

/// An answer, or the twin that must be run before there can be one.
pub(crate) type Answer<T> = Result<T, Box<Trial>>;

/// Judges `run` against `clean`. `twins` holds the runs that earlier calls have asked for.
pub(crate) fn judge(run: &Evidence, clean: &Evidence, twins: &[&Evidence]) -> Answer<Verdict> {
    if run.trial.rule.is_some() && run.struck().is_none() {
        return Ok(Outcome::NotReached.into());
    }
    let mut findings = run.findings.clone();
    findings.retain(|it| {
        !has(clean, it)
            && run
                .struck()
                .is_none_or(|fault| it.time_ns >= fault.start_ns)
    });
    let is_unchanged = run.trial.is_unchanged();
    if findings.iter().any(is_harmful) && !is_unchanged {
        let second = twin(twins, Trial::default())?;
        findings.retain(|it| !has(second, it));
    }

    let mut verdict = match ending::judge_ending(run, clean) {
        Some(verdict) => verdict,
        None if is_unchanged && (!run.has_passed || run.shows_failure) => Outcome::Failed.into(),
        None if is_unchanged || is_like(run, clean) => Outcome::Passed.into(),
        None => judge_differences(run, clean, twins)?,
    };
    if !verdict.outcome.is_problem() && findings.iter().any(is_harmful) {
        verdict = Outcome::BrokeProtocol.into();
    }
    verdict.findings = findings;
    Ok(verdict)
}

/// Whether a finding is a problem. Two kinds of advice are, since they are sure to do harm.
pub(crate) fn is_harmful(finding: &Finding) -> bool {
    !finding.advice || matches!(finding.mistake, Mistake::EarlyStatus | Mistake::NoRestart)
}

fn has(run: &Evidence, finding: &Finding) -> bool {
    (run.findings.iter()).any(|known| known.mistake == finding.mistake)
}

/// Whether the run left just what the clean one did, and nothing failed for good.
fn is_like(run: &Evidence, clean: &Evidence) -> bool {
    let mut disks = run.disks.iter().zip(&clean.disks);
    (run.end, run.has_passed, &run.output) == (clean.end, clean.has_passed, &clean.output)
        && disks.all(|(ours, usual)| ours.differences.is_empty() && ours.unmended == usual.unmended)
        && work::abandoned_command(run).is_none()
        && work::unused_disk(run, clean).is_none()
}

fn twin<'a>(twins: &[&'a Evidence], trial: Trial) -> Answer<&'a Evidence> {
    let known = twins.iter().find(|twin| twin.trial == trial);
    known.copied().ok_or_else(|| trial.into())
}

/// A trial that has ended in good order, and what it is judged against.
struct Case<'a> {
    run: &'a Evidence,
    clean: &'a Evidence,
    twins: &'a [&'a Evidence],
    baseline: &'a Baseline<'a>,
    /// The run against the baseline.
    change: Comparison<'a>,
}

impl<'a> Case<'a> {
    /// A twin against the baseline.
    fn twin(&self, trial: Trial) -> Answer<Comparison<'a>> {
        Ok(self.baseline.compare(twin(self.twins, trial)?))
    }

    /// Whether the guest gave an exit code that says that it failed.
    fn has_exited_with_failure(&self) -> bool {
        matches!(self.run.end, End::Failure(_)) && self.run.end != self.clean.end
    }
}

fn judge_differences(run: &Evidence, clean: &Evidence, twins: &[&Evidence]) -> Answer<Verdict> {
    let second = twin(twins, Trial::default())?;
    // What a failed run leaves is no measure of what varies.
    let is_steady = second.has_passed;
    let baseline = Baseline::new(clean, if is_steady { second } else { clean });
    let case = Case {
        run,
        clean,
        twins,
        baseline: &baseline,
        change: baseline.compare(run),
    };
    let data = case.trace_data()?;
    let mut verdict = match (data.problem.clone(), run.trial.duty()) {
        (Some(problem), _) => problem,
        (None, Duty::WorkOrReport) => case.judge_error(&data)?,
        (None, _) => case.judge_sound_drives(),
    };
    if !verdict.outcome.is_problem()
        && let Some(doubt) = data.doubt
    {
        verdict = Verdict::because(Outcome::Unclear, doubt);
    }
    if verdict.reason.is_some() {
        if !is_steady {
            let reason = "a second run with nothing changed did not pass, so there is nothing to compare with; mend that first";
            verdict = Verdict::because(Outcome::Unclear, reason);
        }
        verdict.difference = Some(case.change.difference());
    }
    Ok(verdict)
}

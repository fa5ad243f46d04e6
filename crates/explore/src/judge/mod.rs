//! The judge: a pure function from evidence to a verdict, which every command shares.
//!
//! It runs nothing and reads no words. Where a trial's own evidence does not decide, it asks for a
//! *twin*: the same run with one thing changed, such as the data that a read delivers. What changes
//! with it shows what the guest depends on.
//!
//! - `evidence` is what a run did, and `verdict` is the answer.
//! - `ending` judges crashes, hangs and checks, which need no comparison.
//! - `console` and `comparison` find what differs from two clean runs.
//! - `unfilled` and `data` look for wrong data in that, and `work` for work that is missing.
//! - `errors` decides whether the guest reported an error, and whether it recovered.

mod comparison;
mod console;
mod data;
mod ending;
mod errors;
mod evidence;
#[cfg(test)]
mod tests;
mod unfilled;
mod verdict;
mod work;

use headcrash_devices::{Finding, Mistake};

use crate::trial::{Duty, Trial};
use comparison::{Baseline, Comparison, Output};
pub(crate) use ending::judge_alone;
pub(crate) use evidence::{DiskEvidence, End, Evidence, Stall};
pub(crate) use verdict::Verdict;
pub use verdict::{Difference, Outcome, Sectors};

/// An output follows an input only if it repeats in this many runs with each of two inputs. Times and
/// counters can agree by chance in fewer.
const RUNS_PER_INPUT: u8 = 3;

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

    /// Those of `outputs` that follow an input: they repeat with one input, and change with another.
    /// `twin_with` gives the twin for input 1 or 2.
    fn following(
        &self,
        mut outputs: Vec<Output>,
        twin_with: impl Fn(u64) -> Trial,
    ) -> Answer<Vec<Output>> {
        let mut firsts: Vec<Comparison> = Vec::new();
        for (twin_run, input) in (1..=RUNS_PER_INPUT).flat_map(|run| [(run, 1), (run, 2)]) {
            if outputs.is_empty() {
                break;
            }
            let twin = self.twin(Trial {
                twin_run,
                ..twin_with(input)
            })?;
            if let Some(first) = firsts.get(input as usize - 1) {
                outputs.retain(|&it| twin.value(it) == first.value(it));
            } else {
                let is_new = |it| {
                    twin.value(it).is_some()
                        && firsts.iter().all(|first| first.value(it) != twin.value(it))
                };
                outputs.retain(|&it| is_new(it));
                firsts.push(twin);
            }
        }
        Ok(outputs)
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
    let data_use = case.data_use()?;
    let mut verdicts = Vec::from_iter(data_use.verdict.clone());
    if !verdicts.iter().any(|it| it.outcome.is_problem()) {
        verdicts.extend(case.wrong_data()?);
    }
    // Wrong data is the more exact account of whatever else is missing.
    if !verdicts.iter().any(|it| it.outcome.is_problem()) {
        verdicts.push(match run.trial.duty() {
            Duty::WorkOrReport => case.judge_error(&data_use)?,
            Duty::Work | Duty::WorkAlike => case.judge_sound_drives(),
        });
    }
    let worst = verdicts.into_iter().min_by_key(|it| it.outcome);
    let mut verdict = worst.expect("there is always one");
    if verdict.reason.is_some() {
        if !is_steady {
            let reason = "a second run with nothing changed did not pass, so there is nothing to compare with; mend that first";
            verdict = Verdict::because(Outcome::Unclear, reason);
        }
        let mut difference = case.change.difference();
        // Numbers that differ beside a loss are counters, which would only distract.
        if matches!(verdict.outcome, Outcome::Swallowed | Outcome::TrustedFlush)
            && case.change.console.added.is_empty()
            && !case.change.console.has_lost_words
        {
            difference.lines.clear();
        }
        verdict.difference = Some(difference);
    }
    Ok(verdict)
}

//! What a sweep found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fmt;

use headcrash_devices::Finding;
use headcrash_runner::Status;
use headcrash_text::counted;
use serde::Serialize;

use super::faults::Series;
use super::run::Run;
use crate::conclusion::{Tally, failures_among, write_undecided};
use crate::judge::Outcome;
use crate::junit::{self, Case, CaseResult};
use crate::{Error, Shard, Undecided};

/// How many failing runs of one outcome the text gives the command of.
const LISTED_RUNS: usize = 5;

/// What a sweep found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    format: &'static str,
    version: u32,
    /// It is complete, and no run failed.
    pub passed: bool,
    /// Every run of this shard was made and decided.
    pub complete: bool,
    /// It was stopped early.
    pub interrupted: bool,
    shard: Shard,
    /// How many runs this shard has.
    pub shard_runs: usize,
    /// How many commands the clean run gave.
    pub commands: u64,
    /// If the runs are a sample of the faults, what it covers. Otherwise empty.
    pub sample: Vec<Series>,
    /// How many runs had each outcome.
    pub outcomes: BTreeMap<Outcome, usize>,
    /// The run without a fault. If it fails, no other is made.
    pub clean: Run,
    /// The runs with a fault.
    pub runs: Vec<Run>,
    /// Those of the runs that prove nothing.
    pub undecided: Vec<Undecided>,
    /// The warnings and notes of a clean run that passed.
    #[serde(skip)]
    pub remarks: Vec<String>,
}

impl Report {
    pub(super) fn new(clean: Run, commands: u64, shard: Shard) -> Self {
        Self {
            format: "headcrash-sweep",
            version: 1,
            passed: false,
            complete: false,
            interrupted: false,
            shard,
            shard_runs: 0,
            commands,
            sample: Vec::new(),
            outcomes: BTreeMap::new(),
            clean,
            runs: Vec::new(),
            undecided: Vec::new(),
            remarks: Vec::new(),
        }
    }

    /// Sums the runs up. A sweep in which no fault struck is an error.
    pub(super) fn conclude(mut self) -> Result<Self, Error> {
        for run in &self.runs {
            *self.outcomes.entry(run.outcome).or_default() += 1;
            self.undecided.extend(run.is_undecided.then(|| Undecided {
                trial: run.fault.clone().unwrap_or_default(),
                reason: run.reason.clone().unwrap_or_default(),
                quote: Vec::from_iter(run.difference.iter().flat_map(|it| it.lines.clone())),
                command: run.command.clone(),
                has_struck: run.outcome != Outcome::NotReached,
            }));
        }
        let tally = self.tally();
        (self.passed, self.complete) = (
            tally.has_passed(),
            tally.is_complete() && !self.clean.failed,
        );
        let has_struck = self
            .runs
            .iter()
            .any(|run| run.outcome != Outcome::NotReached);
        match has_struck || self.clean.failed || self.interrupted {
            true => Ok(self),
            false => Err(Error::nothing_tried(&self.undecided, self.shard)),
        }
    }

    fn tally(&self) -> Tally {
        Tally {
            has_failed: self.clean.failed || self.runs.iter().any(|run| run.failed),
            not_reached: self.shard_runs - self.runs.len(),
            undecided: self.undecided.len(),
            is_interrupted: self.interrupted,
        }
    }

    /// The status that `headcrash sweep` exits with.
    pub fn status(&self) -> Status {
        self.tally().status()
    }

    /// JUnit XML, with a test case for each run.
    pub fn junit(&self) -> String {
        let case = |run: &Run| Case {
            name: run.fault.clone().unwrap_or("no fault".into()),
            result: match (run.failed, run.is_undecided) {
                (true, _) => CaseResult::Failed {
                    message: run.outcome.to_string(),
                    details: run.to_string(),
                },
                (_, true) => CaseResult::Skipped(run.reason.clone().unwrap_or_default()),
                _ => CaseResult::Passed,
            },
        };
        let cases = [&self.clean]
            .into_iter()
            .chain(&self.runs)
            .map(case)
            .collect();
        junit::document("headcrash.sweep", self.shard, cases, self.interrupted)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.clean.failed {
            write!(f, "{}", self.clean)?;
            return write!(
                f,
                "FAIL: the run without a fault {}, so nothing was swept",
                self.clean.outcome
            );
        }
        let commands = counted(self.commands, "command");
        writeln!(f, "Clean run: {commands} in {} ms", self.clean.elapsed_ms)?;
        for finding in &self.clean.findings {
            writeln!(f, "  {}: {finding}", level(finding))?;
        }
        self.write_sample(f)?;
        writeln!(f)?;
        let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for run in self.runs.iter().filter(|run| !run.is_undecided) {
            groups.entry(run.group()).or_default().push(run);
        }
        // The worst come last, next to the verdict.
        let mut groups = Vec::from_iter(groups);
        groups.sort_by_key(|&((failed, outcome, _), _)| (failed, Reverse(outcome)));
        for ((_, outcome, in_firmware), mut runs) in groups {
            // The example is one that a real boot has shown.
            let real = runs.iter().position(|run| run.is_real);
            runs[..=real.unwrap_or(0)].rotate_right(1);
            let place = if in_firmware {
                " after a fault inside the firmware"
            } else {
                ""
            };
            write!(
                f,
                "{} {outcome}{place}, such as:\n{}",
                counted(runs.len(), "run"),
                runs[0]
            )?;
            if runs[0].failed {
                let mut others = runs.iter().take(LISTED_RUNS).skip(1);
                others.try_for_each(|run| writeln!(f, "  {}", run.command))?;
                if let Some(more @ 1..) = runs.len().checked_sub(LISTED_RUNS) {
                    writeln!(f, "  and {more} more, which --report lists")?;
                }
            } else if outcome <= Outcome::Unclear {
                writeln!(f, "  --allow waives these.")?;
            }
            if in_firmware {
                writeln!(
                    f,
                    "  The BIOS issued these commands, and not the guest's driver. --start-at leaves them out."
                )?;
            }
            self.write_findings(f, &runs)?;
            writeln!(f)?;
        }
        self.write_unconfirmed(f)?;
        write_undecided(f, &self.undecided)?;
        let failed = self.runs.iter().filter(|run| run.failed).count();
        let made = self
            .runs
            .iter()
            .filter(|run| run.outcome != Outcome::NotReached);
        let result = failures_among(
            failed,
            &counted(made.count(), "run"),
            !self.sample.is_empty(),
            self.interrupted,
        );
        f.write_str(&self.tally().last_line(&result, None, self.shard))
    }
}

impl Report {
    fn write_sample(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.sample.is_empty() {
            return Ok(());
        }
        let sum = |count: fn(&Series) -> u64| self.sample.iter().map(count).sum::<u64>();
        let (chosen, all) = (sum(|it| it.chosen), sum(|it| it.commands));
        writeln!(f, "A sample: {chosen} of {all} faults")?;
        for of_kind in self
            .sample
            .chunk_by(|a, b| (&a.kind, a.disk) == (&b.kind, b.disk))
        {
            let share = |it: &Series| format!("{} {} of {}", it.op, it.chosen, it.commands);
            let shares = Vec::from_iter(of_kind.iter().map(share)).join(", ");
            writeln!(
                f,
                "  {} on disk {}: {shares}",
                of_kind[0].kind, of_kind[0].disk
            )?;
        }
        Ok(())
    }

    fn write_unconfirmed(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut changed = (self.runs.iter()).filter_map(|run| Some((run, run.unconfirmed?)));
        let Some((run, first)) = changed.next() else {
            return Ok(());
        };
        let count = counted(1 + changed.count(), "run");
        let fault = run.fault.as_deref().unwrap_or_default();
        writeln!(
            f,
            "{count} ended otherwise when repeated from a real boot, which is what counts."
        )?;
        writeln!(
            f,
            "  With {fault}, the guest first {first}, and then {}.",
            run.outcome
        )?;
        writeln!(
            f,
            "  Its timing may decide; --no-checkpoints --no-skip-idle takes no shortcut.\n"
        )
    }

    /// Each finding of these runs that the clean run did not have, once.
    fn write_findings(&self, f: &mut fmt::Formatter<'_>, runs: &[&Run]) -> fmt::Result {
        let mut written = Vec::from_iter(&self.clean.findings);
        for run in runs {
            for finding in &run.findings {
                let is_same = |other: &Finding| {
                    (other.mistake, other.disk) == (finding.mistake, finding.disk)
                };
                if written.iter().copied().any(is_same) {
                    continue;
                }
                written.push(finding);
                let count = runs
                    .iter()
                    .filter(|run| run.findings.iter().any(is_same))
                    .count();
                let (count, fault) = (
                    counted(count, "run"),
                    run.fault.as_deref().unwrap_or_default(),
                );
                writeln!(
                    f,
                    "  {} in {count}, such as with {fault}:\n    {finding}",
                    level(finding)
                )?;
            }
        }
        Ok(())
    }
}

fn level(finding: &Finding) -> &'static str {
    if finding.advice { "advice" } else { "warning" }
}

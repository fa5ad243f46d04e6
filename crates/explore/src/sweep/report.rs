//! What a sweep found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

use std::collections::BTreeMap;
use std::fmt;

use headcrash_devices::Finding;
use headcrash_text::counted;
use serde::Serialize;

use super::faults::Series;
use crate::junit::{self, Case, CaseResult};
use crate::shortcuts::Taken;
use crate::silence::Difference;
use crate::text::{excerpt, verdict};
use crate::{Finished, Shard};

/// How many failing runs of one outcome the text gives the command of.
const LISTED_RUNS: usize = 5;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outcome {
    /// The guest passed despite the fault, and so did the check.
    Passed,
    /// The guest passed, but gave fewer commands this time, so the fault never struck.
    NotReached,
    /// The guest ended with a failing code.
    ReportedError,
    /// The fault cut the power.
    PowerCut,
    /// The run timed out.
    Hung,
    /// The guest crashed.
    Crashed,
    /// Strict mode found a mistake.
    BrokeProtocol,
    /// The check failed.
    FailedCheck,
    /// A command failed and was never made good. The guest passed with another console.
    Diverged,
    /// The same, but it passed with the clean run's console, and left other data on its disks.
    Swallowed,
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Passed => "passed",
            Self::NotReached => "never reached the fault",
            Self::ReportedError => "reported an error",
            Self::PowerCut => "lost power",
            Self::Hung => "hung",
            Self::Crashed => "crashed",
            Self::BrokeProtocol => "failed --strict",
            Self::FailedCheck => "failed --check",
            Self::Diverged => "diverged",
            Self::Swallowed => "swallowed an error",
        })
    }
}

/// One run of the guest.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    /// The rule that was added. The clean run has none.
    pub fault: Option<String>,
    /// How it ended.
    pub outcome: Outcome,
    /// Whether that fails the sweep.
    pub failed: bool,
    /// How long it took, without the check.
    pub elapsed_ms: u64,
    /// The command that repeats it.
    pub command: String,
    /// After a failure or an error, the last 8 KiB of the console.
    pub console: Option<String>,
    /// After a failure, an error or the clean run, its status and its standard error.
    pub run: Option<Finished>,
    /// The check, if it failed.
    pub check: Option<Finished>,
    /// The fault struck a command that the BIOS had issued, and not the guest's own driver.
    pub in_firmware: bool,
    /// The driver's mistakes, advice included.
    pub findings: Vec<Finding>,
    /// If it swallowed an error or diverged, how.
    pub difference: Option<Difference>,
    /// It started from a checkpoint of the clean run, and not from a real boot.
    pub from_checkpoint: bool,
    /// How much idle time its clock jumped over.
    pub skipped_ms: u64,
    /// How it had ended with a checkpoint or a skip, if its repeat from a real boot ended otherwise.
    pub unconfirmed: Option<Outcome>,
    /// It failed, and then did not, both from a real boot and from its checkpoint.
    pub is_intermittent: bool,
    #[serde(skip)]
    pub(super) taken: Taken,
}

impl Run {
    /// What it is listed under: its outcome, and whether the firmware is to blame.
    pub(super) fn group(&self) -> (Outcome, bool) {
        (
            self.outcome,
            self.in_firmware && self.outcome != Outcome::Passed,
        )
    }
}

/// What a sweep found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    format: &'static str,
    version: u32,
    /// Every run of this shard was made, and none failed.
    pub passed: bool,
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
}

impl Report {
    pub(super) fn new(clean: Run, commands: u64, runs: Vec<Option<Run>>, shard: Shard) -> Self {
        let shard_runs = runs.len();
        let runs: Vec<_> = runs.into_iter().flatten().collect();
        let mut outcomes = BTreeMap::new();
        for run in &runs {
            *outcomes.entry(run.outcome).or_default() += 1;
        }
        let interrupted = runs.len() < shard_runs;
        let passed = !interrupted && !clean.failed && runs.iter().all(|run| !run.failed);
        Self {
            format: "headcrash-sweep",
            version: 1,
            passed,
            interrupted,
            shard,
            shard_runs,
            commands,
            sample: Vec::new(),
            outcomes,
            clean,
            runs,
        }
    }

    /// JUnit XML, with a test case for each run.
    pub fn junit(&self) -> String {
        let case = |run: &Run| Case {
            name: run.fault.clone().unwrap_or("no fault".into()),
            result: match run.outcome {
                outcome if run.failed => CaseResult::Failed {
                    message: outcome.to_string(),
                    details: run.to_string(),
                },
                Outcome::NotReached => CaseResult::Skipped("the fault never struck"),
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

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  {}", self.command)?;
        if self.is_intermittent {
            writeln!(
                f,
                "  this did not repeat in two more runs, so it depends on timing"
            )?;
        }
        if let Some(difference) = &self.difference {
            return difference.fmt(f);
        }
        if !self.failed {
            let last_line = self
                .console
                .as_ref()
                .and_then(|text| text.trim_end().lines().last());
            return excerpt(f, last_line.unwrap_or_default());
        }
        if let Some(check) = &self.check {
            writeln!(f, "  the check {}", check.exit)?;
            return excerpt(f, &check.output);
        }
        excerpt(f, self.console.as_deref().unwrap_or_default())?;
        self.run
            .as_ref()
            .map_or(Ok(()), |run| excerpt(f, &run.output))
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
        for run in &self.runs {
            groups.entry(run.group()).or_default().push(run);
        }
        for ((outcome, in_firmware), mut runs) in groups {
            // The example is one that a real boot has shown.
            let real = runs.iter().position(|run| !run.taken.any());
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
            } else if outcome == Outcome::Swallowed {
                writeln!(f, "  With --strict, these fail the sweep.")?;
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
        let failed = self.runs.iter().filter(|run| run.failed).count();
        let undone = self
            .interrupted
            .then_some(self.shard_runs - self.runs.len());
        verdict(
            f,
            failed,
            &counted(self.runs.len(), "run"),
            undone,
            self.shard,
        )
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

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  {} failed, and was never made good", self.unmended)?;
        if self.lines.is_empty() {
            writeln!(f, "  the guest passed, and printed nothing of it")?;
        } else {
            writeln!(
                f,
                "  the guest passed, and its console differs from the clean run's:"
            )?;
            excerpt(f, &self.lines.join("\n"))?;
        }
        (self.sectors.iter()).try_for_each(|sectors| writeln!(f, "  {sectors}"))
    }
}

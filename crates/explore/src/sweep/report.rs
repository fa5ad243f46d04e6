//! What a sweep found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

use std::collections::BTreeMap;
use std::fmt;

use headcrash_text::counted;
use serde::Serialize;

use crate::junit::{self, Case, CaseResult};
use crate::text::{excerpt, verdict};
use crate::{Finished, Shard};

/// How many failing runs of one outcome the text gives the command of.
const LISTED_RUNS: usize = 5;

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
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
        })
    }
}

/// One run of the guest.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
}

/// What a sweep found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
        writeln!(
            f,
            "Clean run: {} in {} ms\n",
            counted(self.commands, "command"),
            self.clean.elapsed_ms
        )?;
        for (&outcome, &count) in &self.outcomes {
            let mut runs = self.runs.iter().filter(|run| run.outcome == outcome);
            let Some(first) = runs.next() else { continue };
            write!(f, "{} {outcome}, such as:\n{first}", counted(count, "run"))?;
            if first.failed {
                runs.by_ref()
                    .take(LISTED_RUNS - 1)
                    .try_for_each(|run| writeln!(f, "  {}", run.command))?;
                if let more @ 1.. = runs.count() {
                    writeln!(f, "  and {more} more, which --report lists")?;
                }
            }
            writeln!(f)?;
        }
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

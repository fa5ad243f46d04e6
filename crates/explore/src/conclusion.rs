//! The last line and the status of a sweep, an audit or an exploration of crash states.

use std::fmt;

use headcrash_runner::Status;
use headcrash_text::{counted, printable_lines};
use serde::Serialize;

use crate::Shard;
use crate::junit::{Case, CaseResult};

/// How many undecided trials a text lists.
const LISTED: usize = 5;

/// A trial that proves nothing, since its evidence does not decide or its fault never struck.
#[derive(Clone, Debug, Serialize)]
pub struct Undecided {
    /// Its quirks and its rule.
    pub trial: String,
    /// Why it is not decided, and what would decide it.
    pub reason: String,
    /// The lines in which its console differs from the clean run's.
    pub quote: Vec<String>,
    /// A shell command that makes it again.
    pub command: String,
    /// Whether the trial was made, so that its fault struck.
    #[serde(skip)]
    pub(crate) has_struck: bool,
}

impl Undecided {
    pub(crate) fn case(&self) -> Case {
        Case {
            name: self.trial.clone(),
            result: CaseResult::Skipped(self.reason.clone()),
        }
    }
}

/// Writes the first trial of each reason.
pub(crate) fn write_undecided(f: &mut fmt::Formatter<'_>, trials: &[Undecided]) -> fmt::Result {
    let is_first = |&(index, trial): &(usize, &Undecided)| {
        trials[..index].iter().all(|it| it.reason != trial.reason)
    };
    for (_, trial) in trials.iter().enumerate().filter(is_first).take(LISTED) {
        write!(f, "Undecided: {}", trial.trial)?;
        match trials.iter().filter(|it| it.reason == trial.reason).count() - 1 {
            0 => writeln!(f)?,
            more => writeln!(f, ", and {more} more like it")?,
        }
        writeln!(f, "  {}", printable_lines(&trial.reason))?;
        crate::text::excerpt(f, &trial.quote.join("\n"))?;
        writeln!(f, "  {}\n", trial.command)?;
    }
    Ok(())
}

/// How many runs or states failed, for a last line.
pub(crate) fn failures_among(
    failed: usize,
    done: &str,
    is_sample: bool,
    is_interrupted: bool,
) -> String {
    let sample = if is_sample { "a sample of " } else { "" };
    match failed {
        0 if !is_interrupted => format!("{sample}{done}, and none failed"),
        _ => format!("{failed} of {sample}{done} failed"),
    }
}

/// The counts from which every command concludes in the same way.
pub(crate) struct Tally {
    pub(crate) has_failed: bool,
    /// The planned trials that were never made.
    pub(crate) not_reached: usize,
    pub(crate) undecided: usize,
    pub(crate) is_interrupted: bool,
}

impl Tally {
    pub(crate) fn is_complete(&self) -> bool {
        self.not_reached + self.undecided == 0 && !self.is_interrupted
    }

    pub(crate) fn has_passed(&self) -> bool {
        self.is_complete() && !self.has_failed
    }

    pub(crate) fn status(&self) -> Status {
        match (self.has_failed, self.is_complete()) {
            (true, _) => Status::Failed,
            (false, false) => Status::Incomplete,
            (false, true) => Status::Passed,
        }
    }

    /// The last line. `result` says what was found, and `budget` what ended the work early.
    pub(crate) fn last_line(&self, result: &str, budget: Option<String>, shard: Shard) -> String {
        let word = match self.status() {
            _ if self.is_interrupted => "INTERRUPTED",
            Status::Passed => "PASS",
            Status::Incomplete => "INCOMPLETE",
            _ => "FAIL",
        };
        let mut line = format!("{word}: {result}");
        match (self.not_reached, budget) {
            (0, _) => {}
            (left, Some(budget)) if !self.is_interrupted => {
                line += &format!(
                    ", with {left} not reached within the --budget of {budget}; without --budget, all are made"
                );
            }
            (left, _) => line += &format!(", with {left} to go"),
        }
        if self.undecided > 0 {
            let undecided = counted(self.undecided, "trial");
            line += &format!(
                "; {undecided} not decided, and \"Undecided\" above says what would decide"
            );
        }
        if shard != Shard::WHOLE {
            line += &format!(" (shard {shard})");
        }
        line
    }
}

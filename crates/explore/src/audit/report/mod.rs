//! What an audit found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

mod text;

use headcrash_devices::Finding;
use headcrash_runner::Backtrace;
use serde::Serialize;

use super::judge::Symptom;
use super::topic::Topic;
use crate::Shard;
use crate::junit::{self, Case, CaseResult};

pub(super) const FORMAT: &str = "headcrash-audit";
pub(super) const VERSION: u32 = 1;

/// What an audit found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub(super) format: &'static str,
    pub(super) version: u32,
    /// It found no problem, and was not interrupted.
    pub passed: bool,
    /// It was stopped before its budget was spent.
    pub interrupted: bool,
    pub(super) shard: Shard,
    /// How long it was allowed.
    pub budget_ms: u64,
    /// How long it took.
    pub elapsed_ms: u64,
    /// The first run.
    pub clean: CleanRun,
    /// The distinct problems, the worst first.
    pub problems: Vec<Problem>,
    /// The clean run's findings that are no problem by themselves.
    pub advice: Vec<Finding>,
    /// What was left out on request.
    pub waived: Vec<&'static str>,
    /// How much of each kind of trial was reached.
    pub coverage: Vec<Area>,
    /// What else limits the result.
    pub notes: Vec<String>,
}

/// The run that an audit starts from.
#[derive(Clone, Debug, Serialize)]
pub struct CleanRun {
    /// The command that repeats it.
    pub command: String,
    /// How long it took.
    pub elapsed_ms: u64,
    /// How many commands the guest's own drivers gave.
    pub commands: usize,
    /// How many the BIOS gave, which no fault strikes.
    pub firmware_commands: usize,
}

/// Something that will go wrong on real hardware.
#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    /// A quirk, a finding, or a word such as `read-error`. Each bus can have one of a name.
    pub name: String,
    /// One sentence about it.
    pub title: String,
    /// How it shows.
    pub symptom: Symptom,
    /// The fewest quirks and rules that bring it about, and the findings that came with them.
    pub causes: Vec<String>,
    /// How many trials showed it.
    pub trials: usize,
    /// Whether it showed again in a second run. `None` if there was no time for one.
    pub repeats: Option<bool>,
    /// What the guest did, a sentence at a time. A backtrace follows its sentence, on more lines.
    pub guest: Vec<String>,
    /// The lines of the console, or of the check's output, that show it.
    pub quote: Vec<String>,
    /// What real hardware does there.
    pub hardware: String,
    /// What a driver should do.
    pub remedy: &'static str,
    /// A shell command that shows it again, and exits with a status other than zero.
    pub command: String,
    /// One that stops the guest there for GDB, if there is an instruction to stop at.
    pub debug_command: Option<String>,
    /// The values of `--allow` that waive it.
    pub allow: Vec<&'static str>,
    /// The driver's mistakes that the clean run did not make.
    pub findings: Vec<Finding>,
    /// Where the guest issued the faulted command, and where it ended, if it has symbols.
    pub backtraces: Vec<Backtrace>,
    /// The last 8 KiB of the console.
    pub console: String,
    /// The run's trace, or the part of it around the problem. The JSON form leaves it out.
    #[serde(skip)]
    pub trace: String,
    #[serde(skip)]
    pub(super) topic: Topic,
}

/// One kind of trial.
#[derive(Clone, Debug, Serialize)]
pub struct Area {
    /// Such as `quirks` or `errors`.
    pub name: &'static str,
    /// How many were made.
    pub tried: usize,
    /// How many there are.
    pub planned: usize,
    /// Those are only a sample of what is possible.
    pub is_sample: bool,
    /// The quirks and other topics of which no trial was made.
    pub not_reached: Vec<&'static str>,
}

impl Problem {
    /// Wrong data is worst, and next what goes wrong on every machine. What is in doubt comes last.
    pub(super) fn rank(&self) -> impl Ord + use<> {
        let is_loud = self.symptom > Symptom::WrongOutput;
        let needs_a_cause = is_loud && self.topic != Topic::Unchanged;
        (
            self.repeats == Some(false),
            is_loud,
            needs_a_cause,
            self.symptom,
            self.topic,
        )
    }
}

impl Area {
    pub(super) fn new(name: &'static str, tried: usize, planned: usize) -> Self {
        Self {
            name,
            tried,
            planned,
            is_sample: false,
            not_reached: Vec::new(),
        }
    }
}

impl Report {
    /// JUnit XML: a failing case for each problem, and a case for each other kind of trial.
    pub fn junit(&self) -> String {
        let failing = self.problems.iter().map(|problem| Case {
            name: format!("{}: {}", problem.name, problem.title),
            result: CaseResult::Failed {
                message: problem.title.clone(),
                details: problem.to_string(),
            },
        });
        let is_sound = |area: &&Area| (self.problems.iter()).all(|it| it.topic.area() != area.name);
        let others = self.coverage.iter().filter(is_sound).map(|area| Case {
            name: area.name.into(),
            result: match area.tried {
                0 => CaseResult::Skipped("not reached within the budget"),
                _ => CaseResult::Passed,
            },
        });
        let waived = self.waived.iter().map(|&name| Case {
            name: name.into(),
            result: CaseResult::Skipped("waived by --allow"),
        });
        let cases = failing.chain(others).chain(waived).collect();
        junit::document("headcrash.audit", self.shard, cases, self.interrupted)
    }
}

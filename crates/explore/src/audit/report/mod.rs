//! What an audit found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

mod text;

use std::time::Duration;

use headcrash_devices::Finding;
use headcrash_runner::{Backtrace, Status};
use headcrash_text::format_duration;
use serde::Serialize;

use crate::conclusion::Tally;
use crate::judge::Outcome;
use crate::junit::{self, Case, CaseResult};
use crate::text::milliseconds;
use crate::trial::Topic;
use crate::{Error, Shard, Undecided};

/// What an audit found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    format: &'static str,
    version: u32,
    /// It is complete, and found no problem.
    pub passed: bool,
    /// Every planned trial was made and decided.
    pub complete: bool,
    /// A signal stopped it.
    pub interrupted: bool,
    shard: Shard,
    /// How long it was allowed, or 0 if it had no budget.
    pub budget_ms: u64,
    /// How long it took.
    pub elapsed_ms: u64,
    /// The first run.
    pub clean: CleanRun,
    /// The distinct problems, the worst first.
    pub problems: Vec<Problem>,
    /// The trials that prove nothing.
    pub undecided: Vec<Undecided>,
    /// The clean run's findings that are no problem by themselves.
    pub advice: Vec<Finding>,
    /// What was left out on request.
    pub waived: Vec<&'static str>,
    /// How much of each kind of trial was reached.
    pub coverage: Vec<Area>,
    /// Each trial, in the order in which they ended. Crash states are not listed.
    pub trials: Vec<TrialResult>,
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
    /// A quirk, a finding, or a word such as `read-error`. Each bus can have a problem of that name.
    pub name: String,
    /// One sentence about it.
    pub title: String,
    /// How it shows.
    pub symptom: Outcome,
    /// The fewest quirks and rules that bring it about, and the findings that came with them.
    pub causes: Vec<String>,
    /// How many trials showed it.
    pub trials: usize,
    /// Trials of other names that show the same bug.
    pub also: Vec<String>,
    /// Whether it showed again in a second run. `None` if there was no time for one.
    pub repeats: Option<bool>,
    /// How often its trial fails, if some runs of it have passed. It is then a race.
    pub rate: Option<Rate>,
    /// What the guest did, a sentence at a time. A backtrace follows its sentence, on more lines.
    pub guest: Vec<String>,
    /// The lines of the console, or of the check's output, that show it.
    pub quote: Vec<String>,
    /// What real hardware does there.
    pub hardware: String,
    /// What a driver should do. It is empty if no advice is known to fit what this one did.
    pub remedy: &'static str,
    /// A shell command that shows it again, and exits with a status other than zero.
    pub command: String,
    /// A command that stops the guest there for GDB, if there is an instruction to stop at.
    pub debug_command: Option<String>,
    /// The values of `--allow` that waive it.
    pub allow: Vec<&'static str>,
    /// The driver's mistakes that the clean run did not make.
    pub findings: Vec<Finding>,
    /// Where the guest issued the faulted command, and where it ended, if it has symbols.
    pub backtraces: Vec<Backtrace>,
    /// After a failure or a hang, the disk controller as the guest left it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub controller: Option<headcrash_devices::ControllerReport>,
    /// The last 8 KiB of the console.
    pub console: String,
    /// The run's trace, or the part of it around the problem. The JSON form leaves it out.
    #[serde(skip)]
    pub trace: String,
    #[serde(skip)]
    pub(super) topic: Topic,
}

/// How often one trial has failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Rate {
    /// The runs that showed a problem.
    pub failed: usize,
    /// All of its runs.
    pub runs: usize,
}

/// What became of one trial.
#[derive(Clone, Debug, Serialize)]
pub struct TrialResult {
    /// Its quirks and its rule, as `--only` takes them.
    pub trial: String,
    /// The name that its problem would have.
    pub name: &'static str,
    /// `None` if it was not made.
    pub outcome: Option<Outcome>,
    /// Why it was not made, or why its outcome does not count by itself.
    pub remark: Option<&'static str>,
    /// How long its run took.
    pub elapsed_ms: u64,
}

/// One kind of trial.
#[derive(Clone, Debug, Serialize)]
pub struct Area {
    /// The kind, such as `quirks` or `errors`.
    pub name: &'static str,
    /// How many trials were made.
    pub tried: usize,
    /// How many trials were planned.
    pub planned: usize,
    /// How many more were taken out of the plan, since their problem had been found.
    pub spared: usize,
    /// Whether the planned trials are only a sample of those that are possible.
    pub is_sample: bool,
    /// The quirks and other topics of which no trial was made.
    pub not_reached: Vec<&'static str>,
}

impl Problem {
    /// Wrong data is worst, and next what goes wrong on every machine. What is in doubt comes last.
    fn rank(&self) -> impl Ord + use<> {
        let is_loud = self.symptom > Outcome::WrongOutput;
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
            spared: 0,
            is_sample: false,
            not_reached: Vec::new(),
        }
    }
}

impl Report {
    pub(super) fn new(clean: CleanRun, budget: Option<Duration>, shard: Shard) -> Self {
        Self {
            format: "headcrash-audit",
            version: 1,
            passed: false,
            complete: false,
            interrupted: false,
            shard,
            budget_ms: budget.map_or(0, milliseconds),
            elapsed_ms: 0,
            clean,
            problems: Vec::new(),
            undecided: Vec::new(),
            advice: Vec::new(),
            waived: Vec::new(),
            coverage: Vec::new(),
            trials: Vec::new(),
            notes: Vec::new(),
        }
    }

    /// Sums the trials up. An audit that has found nothing because it tried nothing is an error.
    pub(super) fn conclude(mut self) -> Result<Self, Error> {
        self.problems.sort_by_key(Problem::rank);
        let tally = self.tally();
        (self.passed, self.complete) =
            (tally.has_passed(), tally.is_complete() && self.tried() > 0);
        // The second clean run tries nothing new, unless it is all that was asked for.
        let is_planned =
            |area: &&Area| area.name != Topic::Unchanged.area() || self.coverage.len() == 1;
        let has_tried = self
            .coverage
            .iter()
            .filter(is_planned)
            .any(|area| area.tried > 0);
        match self.budget() {
            _ if has_tried || self.interrupted || !self.problems.is_empty() => Ok(self),
            Some(budget) if tally.not_reached > 0 => Err(Error::NothingTried(format!(
                "the --budget of {budget} was spent first; give a larger one, or none"
            ))),
            _ => Err(Error::nothing_tried(&self.undecided, self.shard)),
        }
    }

    fn tried(&self) -> usize {
        self.coverage.iter().map(|area| area.tried).sum()
    }

    fn budget(&self) -> Option<String> {
        (self.budget_ms > 0).then(|| format_duration(Duration::from_millis(self.budget_ms)))
    }

    fn tally(&self) -> Tally {
        let planned: usize = self.coverage.iter().map(|area| area.planned).sum();
        let never_struck = self.undecided.iter().filter(|it| !it.has_struck).count();
        Tally {
            has_failed: !self.problems.is_empty(),
            not_reached: planned - self.tried() - never_struck,
            undecided: self.undecided.len(),
            is_interrupted: self.interrupted,
        }
    }

    /// The status that `headcrash audit` exits with.
    pub fn status(&self) -> Status {
        self.tally().status()
    }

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
            result: match area.tried < area.planned {
                true => CaseResult::Skipped(format!("only {area}")),
                false => CaseResult::Passed,
            },
        });
        let waived = self.waived.iter().map(|&name| Case {
            name: name.into(),
            result: CaseResult::Skipped("waived by --allow".into()),
        });
        let cases = failing
            .chain(self.undecided.iter().map(Undecided::case))
            .chain(others)
            .chain(waived)
            .collect();
        junit::document("headcrash.audit", self.shard, cases, self.interrupted)
    }
}

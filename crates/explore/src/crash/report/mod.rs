//! What an exploration found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

mod text;

use serde::Serialize;

use super::coverage::Coverage;
use super::failure::Failure;
use super::options::Options;
use super::recording::Totals;
use crate::conclusion::Tally;
use crate::junit::{self, Case, CaseResult};
use crate::{Finished, Shard, Undecided};

/// What an exploration found.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    format: &'static str,
    version: u32,
    /// Whether the recorded run passed, and every state of this shard was checked and passed.
    pub passed: bool,
    /// Every state of this shard was checked.
    pub complete: bool,
    /// Always empty, since a check decides every state.
    undecided: [Undecided; 0],
    /// Whether the work was stopped early.
    pub interrupted: bool,
    /// The exit status of the recorded run, if that run failed.
    pub failed_run_status: Option<u8>,
    log: Totals,
    seed: u64,
    torn: bool,
    in_order: bool,
    shard: Shard,
    /// What all shards check together.
    pub coverage: Coverage,
    /// How many states this shard has.
    pub shard_states: usize,
    /// Whether some state failed, and so do the untouched disks with an empty console.
    pub fails_untouched: bool,
    /// Whether reboots started from a checkpoint. A real boot then confirmed each kind of failure.
    pub from_checkpoint: bool,
    /// Present if a failure loses writes of a disk that was never flushed.
    pub never_flushed: Option<NeverFlushed>,
    /// The simplest failures, shrunk.
    pub failures: Vec<Failure>,
    /// Each state that was checked.
    pub states: Vec<Checked>,
}

/// Why a guest that never flushes fails, and whether it fails for other reasons too.
#[derive(Clone, Debug, Serialize)]
pub struct NeverFlushed {
    /// The disks' numbers.
    pub disks: Vec<usize>,
    /// How many [in-order](Options::in_order) states were checked.
    pub in_order_checked: usize,
    /// How many in-order states failed.
    pub in_order_failed: usize,
    /// Whether every in-order state was checked.
    pub in_order_exhaustive: bool,
}

/// One state that was checked.
#[derive(Clone, Debug, Serialize)]
pub struct Checked {
    /// Identifies its content, among states of the same base images.
    pub digest: String,
    /// Its name, unless that is longer than 1 KiB.
    pub state: Option<String>,
    /// How many changes it loses, in whole or in part.
    pub lost: usize,
    /// The check, if it failed.
    pub failure: Option<Finished>,
    /// The index of the shrunk failure that accounts for it.
    pub shrunk_to: Option<usize>,
    /// The length of the console at which it failed, or else the longest at which it is possible.
    #[serde(skip)]
    pub(super) console: u64,
}

impl Report {
    pub(super) fn new(
        log: Totals,
        options: &Options,
        shard: Shard,
        coverage: Coverage,
        shard_states: usize,
    ) -> Self {
        Self {
            format: "headcrash-crash",
            version: 1,
            passed: false,
            complete: false,
            undecided: [],
            interrupted: false,
            failed_run_status: None,
            log,
            seed: options.seed,
            torn: options.torn,
            in_order: options.in_order,
            shard,
            coverage,
            shard_states,
            fails_untouched: false,
            from_checkpoint: false,
            never_flushed: None,
            failures: Vec::new(),
            states: Vec::new(),
        }
    }

    pub(super) fn tally(&self) -> Tally {
        Tally {
            has_failed: self.failed_run_status.is_some() || self.failed_states().next().is_some(),
            not_reached: self.shard_states - self.states.len(),
            undecided: 0,
            is_interrupted: self.interrupted,
        }
    }

    /// The states that failed.
    pub fn failed_states(&self) -> impl Iterator<Item = &Checked> {
        self.states
            .iter()
            .filter(|checked| checked.failure.is_some())
    }

    /// JUnit XML, with a test case for each state.
    pub fn junit(&self) -> String {
        let case = |checked: &Checked| {
            let result = checked
                .failure
                .as_ref()
                .map_or(CaseResult::Passed, |check| {
                    let name = checked.state.as_ref().map(|name| format!("state {name}\n"));
                    let shrunk = checked
                        .shrunk_to
                        .map(|index| format!("\nShrunk: {}", self.failures[index]));
                    let details = [name, Some(check.output.clone()), shrunk]
                        .into_iter()
                        .flatten()
                        .collect();
                    CaseResult::Failed {
                        message: check.exit.of_check(),
                        details,
                    }
                });
            Case {
                name: format!("state {}", checked.digest),
                result,
            }
        };
        let mut cases: Vec<_> = self.states.iter().map(case).collect();
        if let Some(status) = self.failed_run_status {
            let result = CaseResult::Failed {
                message: format!("ended with status {status}"),
                details: String::new(),
            };
            cases.push(Case {
                name: "the recorded run".into(),
                result,
            });
        }
        junit::document("headcrash.crash", self.shard, cases, self.interrupted)
    }
}

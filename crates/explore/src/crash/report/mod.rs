//! What an exploration found: as JSON (by `Serialize`), as text (by `Display`) and as JUnit.

mod text;

use serde::Serialize;

use super::bench::Bench;
use super::shrink::Shrunk;
use super::state::Loss;
use super::timeline::Timeline;
use super::{Options, State, Totals};
use crate::junit::{self, Case, CaseResult};
use crate::{Error, Finished, Shard, files};

/// What an exploration found.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    format: &'static str,
    version: u32,
    /// Every state of this shard was checked, and passed.
    pub passed: bool,
    /// It was stopped early.
    pub interrupted: bool,
    failed_run_status: Option<u8>,
    log: Totals,
    seed: u64,
    torn: bool,
    shard: Shard,
    /// What all shards check together.
    pub coverage: Coverage,
    /// How many states this shard has.
    pub shard_states: usize,
    /// Some state failed, and so do the untouched disks with an empty console.
    pub fails_untouched: bool,
    /// The simplest failures, shrunk.
    pub failures: Vec<Failure>,
    /// Each state that was checked.
    pub states: Vec<Checked>,
}

/// How much of what is possible was chosen.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Coverage {
    /// Every distinct state.
    pub exhaustive: bool,
    /// Every prefix and every single omission.
    pub prefixes_and_omissions: bool,
    /// How many distinct states.
    pub chosen: usize,
    /// There are at most two to this power.
    pub possible_log2: f64,
}

impl Coverage {
    pub(super) fn exhaustive(chosen: usize) -> Self {
        Self {
            exhaustive: true,
            ..Self::sampled(chosen, (chosen as f64).log2(), true)
        }
    }

    pub(super) fn sampled(chosen: usize, possible_log2: f64, prefixes_and_omissions: bool) -> Self {
        Self {
            exhaustive: false,
            prefixes_and_omissions,
            chosen,
            possible_log2,
        }
    }
}

/// One state that was checked.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
}

/// A failing state, shrunk.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Failure {
    /// The state.
    pub state: State,
    /// Keeping any one more change passes. False if shrinking was cut short.
    pub minimal: bool,
    /// What it loses.
    pub lost: Vec<LostChange>,
    /// The last flush that had completed.
    pub last_flush: Option<Flush>,
    /// The last 8 KiB of the console up to the cut.
    pub console: String,
    /// The check on this state.
    pub check: Finished,
    /// A command that writes this state, for the caller to fill in.
    pub command: Option<String>,
}

/// A write or trim that a state loses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LostChange {
    /// Writes and trims are numbered together, from 1.
    pub number: u64,
    /// `write` or `trim`.
    pub op: &'static str,
    /// The disk's number.
    pub disk: usize,
    /// Its first sector.
    pub lba: u64,
    /// Its length.
    pub sectors: u64,
    /// The drive had not completed it.
    pub in_flight: bool,
    /// If it is torn, the LBAs that are lost.
    pub torn_lbas: Vec<u64>,
}

/// A completed flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Flush {
    /// Counted from 1.
    pub number: u64,
    /// The disk's number.
    pub disk: usize,
    /// How many writes and trims had completed.
    pub after_change: u64,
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
            interrupted: false,
            failed_run_status: None,
            log,
            seed: options.seed,
            torn: options.torn,
            shard,
            coverage,
            shard_states,
            fails_untouched: false,
            failures: Vec::new(),
            states: Vec::new(),
        }
    }

    /// Fails the report because the run that was recorded ended with this status.
    pub fn fail_for_run(&mut self, status: u8) {
        (self.passed, self.failed_run_status) = (false, Some(status));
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
                        message: format!("the check {}", check.exit),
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

impl Failure {
    /// `bench` is at the state's moment.
    pub(super) fn new(shrunk: Shrunk, bench: &Bench) -> Result<Self, Error> {
        let timeline = bench.timeline();
        Ok(Self {
            lost: shrunk
                .state
                .lost_changes()
                .filter_map(|losses| LostChange::new(losses, timeline))
                .collect(),
            state: shrunk.state,
            minimal: shrunk.is_minimal,
            last_flush: timeline.last_flush(),
            console: files::tail(&bench.console())?,
            check: shrunk.check,
            command: None,
        })
    }
}

impl LostChange {
    fn new(losses: &[Loss], timeline: &Timeline) -> Option<Self> {
        let volatile = timeline.find(losses.first()?.change)?;
        let change = &volatile.change;
        let sector_size = u64::from(timeline.recording.bases()[change.disk].sector_size);
        let lbas =
            |range: &std::ops::Range<u64>| range.start / sector_size..range.end / sector_size;
        let is_lost = |part| losses.iter().any(|loss| loss.sector == Some(part));
        let torn = timeline
            .parts(volatile, true)
            .filter(|&(part, _)| is_lost(part));
        let mut torn_lbas: Vec<_> = torn.flat_map(|(_, range)| lbas(&range)).collect();
        let whole = lbas(&change.range);
        if torn_lbas.len() as u64 == whole.end - whole.start {
            torn_lbas.clear();
        }
        Some(Self {
            number: volatile.number,
            op: if change.data_at.is_some() {
                "write"
            } else {
                "trim"
            },
            disk: change.disk,
            lba: whole.start,
            sectors: whole.end - whole.start,
            in_flight: volatile.in_flight,
            torn_lbas,
        })
    }
}

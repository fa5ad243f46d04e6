//! A failing state, described.

use serde::Serialize;

use super::bench::Bench;
use super::shrink::Shrunk;
use super::state::{Loss, State};
use super::timeline::{Flush, Timeline};
use crate::{Error, Finished, files};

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

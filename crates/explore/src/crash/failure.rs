//! A failing state, described.

use headcrash_disk::log::Standing;
use serde::Serialize;

use super::builder::StateBuilder;
use super::shrink::Shrunk;
use super::state::{Loss, State};
use super::timeline::{Flush, Timeline, VolatileChange};
use crate::{Error, Finished};

/// A failing state, shrunk.
#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    /// The state.
    pub state: State,
    /// Whether keeping any one more change passes. False if shrinking was cut short.
    pub minimal: bool,
    /// Whether it fails only because a write is torn: with that write whole or absent, it passes.
    pub needs_tear: bool,
    /// The changes that the state loses.
    pub lost: Vec<LostChange>,
    /// The queued writes that it has land after a later one to the same sectors.
    pub reordered: Vec<LostChange>,
    /// The last flush that had completed.
    pub last_flush: Option<Flush>,
    /// The last 8 KiB of the console with which the check failed.
    pub console: String,
    /// How many lines that whole console has.
    pub console_lines: usize,
    /// The check on this state.
    pub check: Finished,
    /// A command that writes this state, for the caller to fill in.
    pub command: Option<String>,
    /// A command that boots the guest on this state, if the check is a reboot.
    pub reboot_command: Option<String>,
}

/// A write or trim that a state loses.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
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
    /// Whether the drive had not yet completed it.
    pub in_flight: bool,
    /// Whether it failed, hung or was reset.
    pub unconfirmed: bool,
    /// If it is torn, the LBAs that are lost.
    pub torn_lbas: Vec<u64>,
}

impl Failure {
    /// `builder` is at the state's crash point.
    pub(super) fn new(shrunk: Shrunk, builder: &StateBuilder) -> Result<Self, Error> {
        let (timeline, console) = (builder.timeline(), builder.console_length(&shrunk.state));
        // Losing the second copy of a write only leaves the order as it was.
        let (copies, changes): (Vec<_>, Vec<_>) = (timeline.volatile_at(console))
            .partition(|volatile| volatile.change.standing == Standing::Reordered);
        let losses = |volatile: &VolatileChange| shrunk.state.losses_of(volatile.number);
        let is_kept =
            |copy: &&VolatileChange| losses(copy).iter().all(|loss| loss.sector.is_some());
        let describe = |volatile| LostChange::new(volatile, losses(volatile), timeline);
        let lost = changes
            .into_iter()
            .filter(|change| !losses(change).is_empty());
        let mut reordered = Vec::from_iter(copies.into_iter().filter(is_kept).map(describe));
        reordered.sort_by_key(|write| (write.disk, write.lba));
        reordered.dedup_by_key(|write| (write.disk, write.lba));
        Ok(Self {
            lost: lost.map(describe).collect(),
            reordered,
            minimal: shrunk.is_minimal,
            needs_tear: shrunk.needs_tear,
            last_flush: timeline.last_flush(console),
            console: builder.console_tail(&shrunk.state)?,
            console_lines: builder.console().lines(console),
            state: shrunk.state,
            check: shrunk.check,
            command: None,
            reboot_command: None,
        })
    }
}

impl LostChange {
    fn new(volatile: &VolatileChange, losses: &[Loss], timeline: &Timeline) -> Self {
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
        Self {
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
            unconfirmed: change.standing == Standing::Doubtful,
            torn_lbas,
        }
    }
}

//! All that the judge knows of one run.

use std::ops::Range;

use headcrash_devices::{CommandRecord, CommandResult, Finding, Unmended};
use headcrash_disk::BlockDifference;
use headcrash_faults::Op;

use crate::trial::Trial;

/// What one run did, as plain data.
#[derive(Clone, Debug, Default)]
pub(crate) struct Evidence {
    pub(crate) trial: Trial,
    pub(crate) end: End,
    /// Whether `headcrash run` would pass it, if it had no `--fail-on`.
    pub(crate) has_passed: bool,
    /// When `--expect` or the last prompt showed.
    pub(crate) passed_ns: Option<u64>,
    /// Whether the run has `--prompt`.
    pub(crate) has_prompt: bool,
    /// Whether a text of `--fail-on` showed.
    pub(crate) shows_failure: bool,
    /// The text of `--crash-on` that showed, or a panic that the clean run does not print.
    pub(crate) panic: Option<String>,
    /// The text that only the screen has, and then the console without its escape codes.
    pub(crate) output: String,
    /// How many bytes at the end of `output` came while the run was being stopped.
    pub(crate) late_output: usize,
    /// In the order in which they ended.
    pub(crate) commands: Vec<CommandRecord>,
    /// The indices of the commands that the trial's rule struck.
    pub(crate) strikes: Vec<usize>,
    /// By number.
    pub(crate) disks: Vec<DiskEvidence>,
    pub(crate) findings: Vec<Finding>,
    /// Whether the disks passed the user's check, if it ran.
    pub(crate) passes_check: Option<bool>,
}

/// How a run ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum End {
    /// The guest gave the exit code of success.
    #[default]
    Success,
    /// The guest gave this other exit code.
    Failure(u32),
    /// The guest powered off, or asked for a reboot.
    PowerOff,
    /// Headcrash stopped the guest for what its console showed.
    Stopped,
    Crash,
    PowerCut,
    Timeout(Stall),
}

/// What a guest was doing when its time was up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stall {
    /// It had shown the prompt after its last input.
    AtPrompt,
    /// It had halted for good, as a guest does on purpose.
    Parked,
    /// It was polling a disk controller.
    Polling,
    /// Its commands were still succeeding.
    Working,
    Unknown,
}

/// What one run did to one disk.
#[derive(Clone, Debug, Default)]
pub(crate) struct DiskEvidence {
    pub(crate) sector_size: u64,
    pub(crate) unmended: Unmended,
    /// The blocks that hold other data than after the clean run, in order.
    pub(crate) differences: Vec<BlockDifference>,
}

impl Evidence {
    /// The first command that the trial's rule struck.
    pub(crate) fn struck(&self) -> Option<&CommandRecord> {
        self.strikes.first().map(|&index| &self.commands[index])
    }

    /// Whether the guest itself ended the run in good order.
    pub(crate) fn has_ended_itself(&self) -> bool {
        matches!(self.end, End::Success | End::Failure(_) | End::PowerOff)
    }

    /// The commands that succeeded.
    pub(crate) fn successes(&self) -> impl Iterator<Item = &CommandRecord> {
        (self.commands.iter()).filter(|command| command.result == CommandResult::Ok)
    }

    /// The successful commands of the guest's own drivers.
    pub(crate) fn of_guest(&self) -> impl Iterator<Item = &CommandRecord> {
        self.successes().filter(|command| !command.in_firmware)
    }

    /// Whether the guest's own drivers have read or written a disk.
    pub(crate) fn uses(&self, disk: usize) -> bool {
        self.of_guest()
            .any(|it| it.disk == disk && it.lba.is_some())
    }

    /// The bytes of a disk that each of the guest's commands of this class moved. A quirk can change
    /// the size of a sector.
    pub(super) fn moved(&self, disk: usize, op: Op) -> impl Iterator<Item = Range<u64>> {
        let size = self.disks[disk].sector_size;
        let commands = self
            .of_guest()
            .filter(move |it| (it.disk, it.op) == (disk, op));
        commands.filter_map(move |it| Some(it.lba? * size..(it.lba? + it.sectors) * size))
    }

    /// What it tried to read and write, in order.
    pub(super) fn transfers(&self) -> impl Iterator<Item = (usize, Op, u64)> {
        (self.commands.iter()).filter_map(|it| Some((it.disk, it.op, it.lba?)))
    }

    /// The successful commands that the struck disk was given after the fault.
    pub(super) fn after_fault(&self) -> impl Iterator<Item = &CommandRecord> {
        let struck = self.struck();
        self.successes().filter(move |later| {
            struck.is_some_and(|it| later.disk == it.disk && later.start_ns >= it.end_ns)
        })
    }
}

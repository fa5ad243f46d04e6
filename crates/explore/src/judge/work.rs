//! Finds the work of the clean run that a trial has not done.

use std::collections::HashSet;

use headcrash_devices::{CommandRecord, CommandResult};
use headcrash_disk::BlockDifference;
use headcrash_faults::Op;

use super::Case;
use super::comparison::{DiskComparison, covers};
use super::console::is_zero;
use super::evidence::{End, Evidence};
use super::verdict::{Outcome, Verdict};
use crate::trial::Duty;

/// What a run lacks.
pub(super) enum Shortfall {
    /// This is certain.
    Sure(String),
    /// Its disks differ in a way that only a check can judge.
    Possible,
}

/// A disk that the clean run reads or writes, and this run does not.
pub(super) fn unused_disk(run: &Evidence, clean: &Evidence) -> Option<usize> {
    (0..clean.disks.len()).find(|&disk| clean.uses(disk) && !run.uses(disk))
}

/// The struck command, if the guest had finished before it did.
pub(super) fn abandoned_command(run: &Evidence) -> Option<&CommandRecord> {
    run.struck().filter(|command| {
        let has_passed_meanwhile = |time| (command.start_ns..command.end_ns).contains(&time);
        command.result == CommandResult::Unfinished
            || run.passed_ns.is_some_and(has_passed_meanwhile)
    })
}

impl Case<'_> {
    /// With drives that are sound, no message excuses work that is not done.
    pub(super) fn judge_sound_drives(&self) -> Verdict {
        if !self.run.has_passed || self.run.shows_failure || self.has_exited_with_failure() {
            return Outcome::Failed.into();
        }
        if let Some(disk) = unused_disk(self.run, self.clean)
            && abandoned_command(self.run).is_none()
        {
            let reason =
                format!("the guest never read or wrote disk {disk}, which the clean run does");
            return Verdict::because(Outcome::Failed, reason);
        }
        let has_message = self.change.has_new_message();
        match self.shortfall() {
            Some(Shortfall::Sure(reason)) if has_message => {
                Verdict::because(Outcome::Failed, reason)
            }
            Some(Shortfall::Sure(reason)) => Verdict::because(Outcome::Swallowed, reason),
            Some(Shortfall::Possible) => self.doubt_disks().unwrap_or(Outcome::Passed.into()),
            None => Outcome::Passed.into(),
        }
    }

    /// The verdict on disks that differ in a way that may be right, unless a check has passed them.
    pub(super) fn doubt_disks(&self) -> Option<Verdict> {
        let reason = "the guest left other data on a disk, which may be right; give --check a command that judges it";
        (self.run.passes_check.is_none()).then(|| Verdict::because(Outcome::Unclear, reason))
    }

    pub(super) fn shortfall(&self) -> Option<Shortfall> {
        let sure = |reason: &str| Some(Shortfall::Sure(reason.into()));
        let (run, change) = (self.run, &self.change);
        let disks = || change.disks.iter().enumerate();
        let is_lost = |number: usize, disk: &DiskComparison| {
            let lost = Vec::from_iter(self.lost_blocks(number));
            !lost.is_empty() && !is_relocated(&lost, disk)
        };
        if disks().any(|(number, disk)| is_lost(number, disk)) {
            return sure("what the guest wrote there is not on the disk");
        }
        if let Some(command) = abandoned_command(run) {
            if run.has_ended_itself()
                && command.result == CommandResult::Unfinished
                && matches!(command.op, Op::Write | Op::Flush)
            {
                return sure("the guest ended without waiting for that command");
            }
            if !change.console.added.is_empty() && run.trial.duty() != Duty::WorkOrReport {
                return sure("the guest printed a message, and finished without that command");
            }
        }

        // On other hardware, a guest may describe another machine, and use another end of its disk.
        let has_gaps = |disk: &DiskComparison| {
            [disk.reads, disk.writes]
                .iter()
                .any(|it| it.has_gaps && (it.is_smaller || !run.trial.grows_disks()))
        };
        let lacks_data = change.disks.iter().any(DiskComparison::lacks_data);
        let has_missed_sectors = lacks_data || change.disks.iter().any(has_gaps);
        if change.console.has_lost_words && (has_missed_sectors || run.trial.duty() != Duty::Work) {
            return sure("the guest left out some of the clean run's output");
        }
        if !run.has_passed {
            return sure("the guest ended before its work was done");
        }
        let is_partial =
            |disk: &DiskComparison| disk.reads.is_partial() || disk.writes.is_partial();
        // Without a failed command, only a number that fell to zero, as in `ok=0`, is a sign.
        let has_given_up = match lacks_data {
            true => change.has_new_message(),
            false => {
                change.disks.iter().any(is_partial)
                    && change
                        .console
                        .flags()
                        .any(|it| change.console.value(it).is_some_and(is_zero))
                    && run.end != End::Success
            }
        };
        if has_given_up && run.trial.duty() != Duty::WorkOrReport {
            return sure(
                "the guest printed a message, and left out some of the clean run's commands",
            );
        }
        if run.trial.grows_disks() {
            return None;
        }

        let mut shortfall = None;
        for (number, disk) in disks() {
            let is_omitted = |block: &BlockDifference| !block.is_written;
            let only_omits = disk.writes.is_partial() && disk.blocks.iter().all(is_omitted);
            // What it stores about other hardware may differ, and `data` judges the rest of that.
            let is_missing = |it: &BlockDifference| {
                it.was_written && (!it.is_written || run.trial.duty() != Duty::Work)
            };
            if !disk.blocks.iter().any(is_missing) {
                continue;
            }
            if only_omits && disk.is_steady && !run.trial.is_silent() {
                return sure("the guest never made some of the clean run's writes");
            }
            let is_in_doubt = disk.is_steady || only_omits || run.trial.is_silent();
            if is_in_doubt || self.lost_blocks(number).next().is_some() {
                shortfall = Some(Shortfall::Possible);
            }
        }
        shortfall
    }

    /// The blocks of a disk that differ because a write failed, and was never made good.
    pub(super) fn lost_blocks(&self, disk: usize) -> impl Iterator<Item = &BlockDifference> {
        let (compared, size) = (&self.change.disks[disk], self.run.disks[disk].sector_size);
        (compared.blocks.iter())
            .filter(move |it| covers(&compared.unmended.writes, it.offset / size))
    }
}

/// Whether the data of the `lost` blocks was stored where the clean run stores nothing. That may be
/// a spare sector, or a retry at the wrong address.
pub(super) fn is_relocated(lost: &[&BlockDifference], disk: &DiskComparison) -> bool {
    let new = disk
        .blocks
        .iter()
        .filter(|it| it.is_written && !it.was_written);
    let stored = HashSet::<u64>::from_iter(new.map(|it| it.hash));
    (lost.iter())
        .all(|it| it.other_hash != BlockDifference::ZEROS && stored.contains(&it.other_hash))
}

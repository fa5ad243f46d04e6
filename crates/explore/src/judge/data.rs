//! Finds wrong data that no failed command explains, on the console or on a disk.

use std::collections::HashSet;

use headcrash_devices::Quirk;
use headcrash_disk::BlockDifference;
use headcrash_faults::Op;

use super::comparison::{DiskComparison, Output};
use super::verdict::{Outcome, Verdict};
use super::{Answer, Case};
use crate::trial::{Duty, Trial};

impl Case<'_> {
    /// Wrong data, or else why that cannot be ruled out.
    pub(super) fn wrong_data(&self) -> Answer<Option<Verdict>> {
        if let Some(verdict) = self.misplaced_block() {
            return Ok(Some(verdict));
        }
        if self.has_exited_with_failure() {
            return Ok(None);
        }
        if let Some(verdict) = self.leaked_ram()? {
            return Ok(Some(verdict));
        }
        let of_disks = self.following_disks()?;
        if of_disks.iter().any(|it| matches!(it, Output::Number(_))) {
            let reason = "a number that follows the disk's data differs from the clean run's";
            return Ok(Some(Verdict::because(Outcome::WrongOutput, reason)));
        }
        // On other hardware, a guest may store what it has found, as it may print it.
        let is_in_doubt = match self.run.trial.duty() {
            Duty::Work => !of_disks.is_empty(),
            Duty::WorkAlike | Duty::WorkOrReport => {
                self.change.disks.iter().any(has_unexplained_block)
            }
        };
        Ok(self.doubt_disks().filter(|_| is_in_doubt))
    }

    /// Finds a run that made all of the clean run's writes, with zeros or another block's data in one.
    fn misplaced_block(&self) -> Option<Verdict> {
        let is_wrong = |disk: &DiskComparison| {
            let stored = HashSet::<u64>::from_iter(disk.blocks.iter().map(|it| it.hash));
            let is_misplaced = |block: &BlockDifference| {
                block.is_written
                    && (block.hash == BlockDifference::ZEROS || block.is_copy)
                    && !stored.contains(&block.other_hash)
            };
            disk.is_steady
                && !(disk.writes.has_gaps || disk.writes.has_extras || disk.writes.is_smaller)
                && disk.unmended.writes.iter().next().is_none()
                && disk.blocks.iter().any(is_misplaced)
        };
        let reason =
            "the guest made all of its writes, but one of them held zeros or another sector's data";
        let trial = &self.run.trial;
        (!trial.grows_disks() && !trial.is_silent() && self.change.disks.iter().any(is_wrong))
            .then(|| Verdict::because(Outcome::WrongData, reason))
    }

    /// Finds output that follows what RAM held at the start.
    fn leaked_ram(&self) -> Answer<Option<Verdict>> {
        let (trial, change) = (&self.run.trial, &self.change);
        if !trial.quirks.contains(&Quirk::DirtyRam) {
            return Ok(None);
        }
        let mut outputs = change.outputs();
        outputs.extend(change.console.has_lost_words.then_some(Output::Lines));
        let with_seed = |trial: &Trial, input| Trial {
            seed_offset: input - 1,
            ..trial.twin()
        };
        let mut leaks = self.following(outputs, |input| with_seed(trial, input))?;
        if trial.quirks.len() > 1 {
            // The seed also changes what some other quirks do.
            let mut others = trial.clone();
            others.quirks.retain(|&it| it != Quirk::DirtyRam);
            let noise = self.following(leaks.clone(), |input| with_seed(&others, input))?;
            leaks.retain(|it| !noise.contains(it));
        }
        let outcomes = leaks.iter().map(|output| match output.disk() {
            Some(_) => Outcome::WrongData,
            None => Outcome::WrongOutput,
        });
        let reason = "that data changes with what RAM held at the start, so the guest never set it";
        Ok(outcomes
            .min()
            .map(|outcome| Verdict::because(outcome, reason)))
    }

    /// The outputs that differ and come from the disks' data, though every read succeeded in the end.
    fn following_disks(&self) -> Answer<Vec<Output>> {
        let (trial, change) = (&self.run.trial, &self.change);
        let reads_less = |disk: &DiskComparison| {
            disk.reads.has_gaps && (trial.grows_disks() || disk.reads.is_smaller)
        };
        if change
            .disks
            .iter()
            .any(|it| reads_less(it) || !it.unmended.is_empty())
        {
            return Ok(Vec::new());
        }
        let mut outputs = change.outputs();
        // A guest may store the size of its disk, and may place its data by it.
        let is_compared = |disk: usize| {
            change.disks[disk].is_steady && trial.duty() == Duty::Work && !trial.grows_disks()
        };
        outputs.retain(|it| it.disk().is_none_or(is_compared));
        let mut following = Vec::new();
        for disk in 0..change.disks.len() {
            let reads =
                (self.clean.commands.iter()).filter(|it| (it.disk, it.op) == (disk, Op::Read));
            let of_firmware = reads
                .clone()
                .filter(|it| it.in_firmware)
                .filter_map(|it| it.nth)
                .max();
            if reads.filter_map(|it| it.nth).max() > of_firmware {
                let twin_with = |seed| Trial::with_noisy_reads(disk, of_firmware, seed);
                following.extend(self.following(outputs.clone(), twin_with)?);
            }
        }
        Ok(following)
    }
}

/// Whether a block has other data, though every write was made and succeeded in the end.
fn has_unexplained_block(disk: &DiskComparison) -> bool {
    disk.is_steady
        && disk.unmended.is_empty()
        && !disk.writes.is_smaller
        && disk.blocks.iter().any(|it| it.is_written && it.was_written)
}

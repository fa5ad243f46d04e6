//! Finds wrong data, on the console or on a disk.
//!
//! Twins let the struck command succeed with other data: what the buffer already held, zeros, or
//! noise. Output that changes from one twin to another follows that data. If the trial has the same
//! output as a twin there, the guest has used a buffer that was never filled.

use std::collections::{BTreeSet, HashSet};

use headcrash_devices::{CommandRecord, Quirk};
use headcrash_disk::BlockDifference;
use headcrash_faults::{Fill, Kind, Op};

use super::comparison::{Comparison, DiskComparison};
use super::console::{ConsoleChange, Field, is_zero};
use super::verdict::{Outcome, Verdict};
use super::work::OTHER_DISKS;
use super::{Answer, Case};
use crate::trial::{Role, Trial};

const UNFILLED: &str = "the guest used a buffer that the drive never filled";

/// What has been learnt about the data in a trial.
#[derive(Default)]
pub(super) struct DataFlow {
    pub(super) problem: Option<Verdict>,
    /// Why wrong data cannot be ruled out, and how the user can decide.
    pub(super) doubt: Option<&'static str>,
    /// The numbers on the console that also change without an error, so that they report none.
    pub(super) unrelated: BTreeSet<Field>,
    /// Whether the guest prints all of its new lines for wrong data too, with no error.
    pub(super) has_no_own_line: bool,
}

/// The twins of the struck command.
struct Twins<'a> {
    stale: Comparison<'a>,
    zeros: Comparison<'a>,
    noise: Comparison<'a>,
}

impl<'a> Case<'a> {
    pub(super) fn trace_data(&self) -> Answer<DataFlow> {
        let mut flow = DataFlow::default();
        if let Some(struck) = self.run.struck().filter(|it| self.needs_twins(it)) {
            self.follow_struck_data(struck, &mut flow)?;
        }
        flow.problem = flow.problem.or_else(|| self.misplaced_block());
        if flow.problem.is_none() {
            flow.problem = self.leaked_ram()?;
        }
        if flow.problem.is_none() {
            flow.problem = self.wrong_number()?;
        }
        let is_unexplained = |disk: &DiskComparison| {
            disk.is_steady
                && disk.unmended.is_empty()
                && disk.blocks.iter().any(|it| it.is_written && it.was_written)
                && !disk.writes.is_smaller
        };
        if self.can_compare_disks()
            && self.change.disks.iter().any(is_unexplained)
            && self.run.passes_check.is_none()
        {
            flow.doubt = Some(OTHER_DISKS);
        }
        Ok(flow)
    }

    /// A guest may store the size of its disk, and may place its data by it.
    pub(super) fn can_compare_disks(&self) -> bool {
        !self.run.trial.grows_disks() && !self.has_exited_with_failure()
    }

    fn needs_twins(&self, struck: &CommandRecord) -> bool {
        let change = &self.change;
        let has_rewritten = (change.rewritten()).any(|(disk, _)| change.disks[disk].is_steady);
        let is_silent = self.run.trial.is_silent() && !change.console.quote.is_empty();
        let may_show =
            change.disks[struck.disk].lacks_data() || change.console.has_lost_words || is_silent;
        matches!(struck.op, Op::Read | Op::Write)
            && !struck.in_firmware
            && match self.has_exited_with_failure() {
                // Its verdict is that nothing on its console can be relied on.
                true => struck.op == Op::Read && change.rewritten().next().is_some(),
                false => may_show || has_rewritten,
            }
    }

    /// The twin in which the struck command succeeds with this data.
    pub(super) fn with_data(&self, struck: &CommandRecord, fill: Fill) -> Answer<Comparison<'a>> {
        self.twin(self.run.trial.twin_at(Kind::BadData { fill }, struck))
    }

    fn follow_struck_data(&self, struck: &CommandRecord, flow: &mut DataFlow) -> Answer<()> {
        let console = &self.change.console;
        if struck.op == Op::Write && console.quote.is_empty() {
            return Ok(());
        }
        let noise = self.with_data(struck, Fill::Noise(1))?;
        let own_blocks = struck.op == Op::Write;
        if noise.console.quote.is_empty() && (own_blocks || noise.rewritten().next().is_none()) {
            return Ok(());
        }
        let twins = Twins {
            stale: self.with_data(struck, Fill::Stale)?,
            zeros: self.with_data(struck, Fill::Zeros)?,
            noise,
        };
        if struck.op == Op::Read {
            self.follow_to_disks(&twins, flow);
        }
        if flow.problem.is_none() {
            self.follow_to_console(struck, &twins, flow)?;
        }
        if flow.problem.is_none() && self.shows_other_sector(struck, &twins)? {
            let reason = "the guest read another sector in place of that one, and printed from it";
            flow.problem = Some(Verdict::because(Outcome::WrongOutput, reason));
        }
        if flow.problem.is_none() && self.was_right_by_luck(struck, &twins) {
            let reason = format!("{UNFILLED}, which only happened to hold the right data");
            flow.problem = Some(Verdict::because(Outcome::Swallowed, reason));
        }
        Ok(())
    }

    fn follow_to_disks(&self, twins: &Twins, flow: &mut DataFlow) {
        for (disk, block) in self.change.rewritten() {
            let [stale, zeros, noise] = [&twins.stale, &twins.zeros, &twins.noise]
                .map(|twin| twin.disks[disk].written_at(block.offset));
            if noise.is_none() || noise == Some(block.hash) {
                continue;
            }
            if [stale, zeros].contains(&Some(block.hash)) {
                let reason = format!("{UNFILLED}, and stored it");
                flow.problem = Some(Verdict::because(Outcome::WrongData, reason));
                return;
            }
            let compared = &self.change.disks[disk];
            if zeros != noise && compared.is_steady && !compared.writes.has_gaps {
                match self.change.has_new_message() || self.run.trial.is_silent() {
                    true if self.run.passes_check.is_some() => {}
                    true => flow.doubt = Some(OTHER_DISKS),
                    false => {
                        let reason =
                            "the guest stored something else in place of the data of that read";
                        flow.problem = Some(Verdict::because(Outcome::WrongData, reason));
                    }
                }
            }
        }
    }

    fn follow_to_console(
        &self,
        struck: &CommandRecord,
        twins: &Twins,
        flow: &mut DataFlow,
    ) -> Answer<()> {
        let ours = &self.change.console;
        let [stale, zeros, noise] =
            [&twins.stale, &twins.zeros, &twins.noise].map(|it| &it.console);
        let all = [stale, zeros, noise];
        let follows_data = |field| {
            noise.value(field).is_some()
                && [stale, zeros]
                    .iter()
                    .any(|it| it.value(field) != noise.value(field))
        };
        let numbers = Vec::from_iter(ours.altered.keys().copied().filter(|&it| follows_data(it)));
        let is_flag = |field| ours.flags().any(|it| it == field) && !follows_data(field);
        flow.unrelated = (ours.altered.keys().copied())
            .filter(|&field| all.iter().any(|it| it.value(field).is_some()) && !is_flag(field))
            .collect();

        let lines = |added: &[String]| BTreeSet::from_iter(added.iter().cloned());
        let our_lines = lines(&ours.added);
        let [stale_lines, zero_lines, noise_lines] = all.map(|it| lines(&it.added));
        // Lines that all wrong data brings about may be a complaint about it.
        let shows = |twin: &BTreeSet<String>| {
            twin.is_subset(&our_lines) && !twin.is_subset(&noise_lines) && noise.has_lost_words
        };
        let is_own = |line: &String| {
            [&stale_lines, &zero_lines, &noise_lines]
                .iter()
                .all(|it| !it.contains(line))
        };
        let has_message = our_lines.iter().any(is_own) || ours.flags().any(is_flag);
        flow.has_no_own_line = !our_lines.is_empty() && !our_lines.iter().any(is_own);

        let like =
            |twin: &ConsoleChange| numbers.iter().any(|&it| ours.value(it) == twin.value(it));
        let shows_stale = like(stale) || shows(&stale_lines);
        let shows_zeros = like(zeros) || shows(&zero_lines);
        let is_wrong = match (shows_stale, shows_zeros) {
            _ if !has_message => shows_stale || shows_zeros || !numbers.is_empty(),
            (true, false) => true,
            // After its message, it may show zeros on purpose, as a sum that leaves the sector out does.
            (true, true) if struck.is_dma && struck.op == Op::Read => {
                self.follows_failed_transfer(struck, &numbers)?
            }
            (true, true) => {
                flow.doubt = Some(
                    "after its message, the guest printed what a buffer of zeros gives, and its buffer held zeros; have it read another sector into that buffer first",
                );
                false
            }
            (false, true) => false,
            (false, false)
                if numbers
                    .iter()
                    .all(|&it| ours.value(it).is_some_and(is_zero)) =>
            {
                false
            }
            (false, false) if self.change.disks[struck.disk].reads.has_extras => true,
            (false, false) => {
                flow.doubt = Some(
                    "after its message, the guest printed another number where the data of that command goes; have it print none after an error",
                );
                false
            }
        };
        if is_wrong {
            let reason = match (struck.op, shows_stale || shows_zeros) {
                (Op::Read, true) => format!("{UNFILLED}, and printed from it"),
                _ => "the guest printed something else in place of the data of that command".into(),
            };
            flow.problem = Some(Verdict::because(Outcome::WrongOutput, reason));
        }
        Ok(())
    }

    /// A failed DMA read may leave anything in its buffer. Whether the console shows that.
    fn follows_failed_transfer(&self, struck: &CommandRecord, numbers: &[Field]) -> Answer<bool> {
        let [plain, noisy] = [false, true].map(|noise| {
            self.run
                .trial
                .twin_at(Kind::Unc { heal: true, noise }, struck)
        });
        let (plain, noisy) = (self.twin(plain)?.console, self.twin(noisy)?.console);
        Ok(plain.added != noisy.added
            || numbers.iter().any(|&it| plain.value(it) != noisy.value(it)))
    }

    /// Whether the guest's next read took the place of the failed one, and gave it other text.
    fn shows_other_sector(&self, struck: &CommandRecord, twins: &Twins) -> Answer<bool> {
        let ours = &self.change.console;
        let next = self.run.after_fault().find(|it| it.op == Op::Read);
        let is_usual = |read: &CommandRecord| {
            self.clean
                .successes()
                .any(|it| (it.disk, it.lba) == (read.disk, read.lba))
        };
        let Some(next) =
            next.filter(|it| struck.op == Op::Read && ours.has_lost_words && !is_usual(it))
        else {
            return Ok(false);
        };
        let zeros = Kind::BadData { fill: Fill::Zeros };
        let theirs = self
            .twin(self.run.trial.twin_also_at(zeros, next))?
            .console
            .added;
        let of_zeros = &twins.zeros.console.added;
        Ok(ours.added.iter().any(|line| !theirs.contains(line))
            && of_zeros.iter().all(|line| theirs.contains(line))
            && theirs
                .iter()
                .all(|line| of_zeros.contains(line) || ours.added.contains(line)))
    }

    /// Whether nothing shows of a failed read only because its buffer held the same bytes already.
    fn was_right_by_luck(&self, struck: &CommandRecord, twins: &Twins) -> bool {
        let is_usual =
            |it: &Comparison| it.console.quote.is_empty() && it.rewritten().next().is_none();
        let noise = &twins.noise;
        // Noise in a number makes it large, which a time that varies by chance is not.
        let is_large = |&(old, new): &(&str, &str)| new.len() > old.len() + 1 || new.len() >= 8;
        struck.op == Op::Read
            && self.change.disks[struck.disk].lacks_data()
            && !self.change.disks.iter().any(|disk| disk.reads.has_extras)
            && is_usual(&self.change)
            && is_usual(&twins.stale)
            && (noise.console.has_lost_words
                || noise.console.altered.values().any(is_large)
                || noise
                    .rewritten()
                    .any(|(disk, _)| noise.disks[disk].is_steady))
    }

    /// A run that made all of the clean run's writes, and stored zeros or another block's data in one.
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

    /// Output that repeats with the same RAM, and changes with other RAM, comes from that RAM.
    fn leaked_ram(&self) -> Answer<Option<Verdict>> {
        let (trial, change) = (&self.run.trial, &self.change);
        let differs = !change.console.quote.is_empty() || change.rewritten().next().is_some();
        if !trial.quirks.contains(&Quirk::DirtyRam) || !differs || self.has_exited_with_failure() {
            return Ok(None);
        }
        let again = self.twin(trial.as_twin(Role::Twin))?;
        let other = self.twin(trial.as_twin(Role::TwinWithOtherSeed))?;
        let is_stored = change.rewritten().any(|(disk, block)| {
            let [again, other] = [&again, &other].map(|it| it.disks[disk].written_at(block.offset));
            again == Some(block.hash) && other.is_some_and(|it| it != block.hash)
        });
        let [ours, again, other] = [change, &again, &other].map(|it| &it.console);
        let is_printed = follows(ours.altered.keys(), [ours, again, other])
            || ours.has_lost_words && ours.added == again.added && ours.added != other.added;
        let outcome = match (is_stored, is_printed) {
            (true, _) => Outcome::WrongData,
            (_, true) => Outcome::WrongOutput,
            _ => return Ok(None),
        };
        let reason = "that data changes with what RAM held at the start, so the guest never set it";
        Ok(Some(Verdict::because(outcome, reason)))
    }

    /// Every read succeeded in the end, and yet a number differs that comes from the disks' data.
    fn wrong_number(&self) -> Answer<Option<Verdict>> {
        let change = &self.change;
        let reads_elsewhere = change.disks.iter().any(|disk| {
            disk.reads.has_gaps && (self.run.trial.grows_disks() || disk.reads.is_smaller)
        });
        if change.console.altered.is_empty()
            || self.has_exited_with_failure()
            || reads_elsewhere
            || change.disks.iter().any(|disk| !disk.unmended.is_empty())
        {
            return Ok(None);
        }
        for disk in 0..change.disks.len() {
            let reads = || {
                (self.clean.commands.iter()).filter(move |it| (it.disk, it.op) == (disk, Op::Read))
            };
            let of_firmware = reads()
                .filter(|it| it.in_firmware)
                .filter_map(|it| it.nth)
                .max();
            if !reads().any(|it| it.nth > of_firmware) {
                continue;
            }
            let noise =
                |seed, role| self.twin(Trial::with_noisy_reads(disk, of_firmware, seed, role));
            let first = noise(1, Role::Twin)?.console;
            let candidates = Vec::from_iter(
                change
                    .console
                    .altered
                    .keys()
                    .filter(|&&it| first.value(it).is_some()),
            );
            if candidates.is_empty() {
                continue;
            }
            let (again, other) = (noise(1, Role::SecondTwin)?, noise(2, Role::Twin)?);
            if follows(
                candidates.into_iter(),
                [&first, &again.console, &other.console],
            ) {
                let reason = "a number that follows the disk's data differs from the clean run's";
                return Ok(Some(Verdict::because(Outcome::WrongOutput, reason)));
            }
        }
        Ok(None)
    }
}

/// Whether one of the numbers is the same in two runs with one input, and differs with another.
fn follows<'a>(
    mut fields: impl Iterator<Item = &'a Field>,
    [first, again, other]: [&ConsoleChange; 3],
) -> bool {
    fields.any(|&field| {
        let value = first.value(field);
        value == again.value(field) && other.value(field).is_some_and(|it| Some(it) != value)
    })
}

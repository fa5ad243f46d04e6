//! Finds whether a guest has used data that the struck command never moved.
//!
//! Twins let that command succeed with other data: what the buffer already held, zeros, or noise.
//! Output that changes from one twin to another follows that data. If the trial has the same output
//! as a twin there, the guest has used a buffer that was never filled.

use std::collections::BTreeSet;

use headcrash_devices::CommandRecord;
use headcrash_faults::{Fill, Kind, Op};

use super::comparison::{Comparison, Output};
use super::console::{ConsoleChange, FILLER, Field, is_zero};
use super::verdict::{Outcome, Verdict};
use super::{Answer, Case, RUNS_PER_INPUT};
use crate::trial::Trial;

const UNFILLED: &str = "the guest used a buffer that the drive never filled";

/// What the twins of the struck command have shown.
#[derive(Default)]
pub(super) struct DataUse {
    /// Wrong data, or else why that cannot be ruled out.
    pub(super) verdict: Option<Verdict>,
    /// The numbers on the console that also change without an error, so that they report none.
    pub(super) unrelated: BTreeSet<Field>,
    /// Whether an error code stands where the data's number goes.
    pub(super) has_code: bool,
    /// Whether the guest prints all of its new lines for wrong data too, with no error.
    pub(super) has_no_own_line: bool,
}

struct DataTwins<'a> {
    stale: Comparison<'a>,
    zeros: Comparison<'a>,
    noise: Comparison<'a>,
    /// The trial's numbers and blocks that differ from the clean run's, and follow the data.
    following: Vec<Output>,
}

impl<'a> Case<'a> {
    pub(super) fn data_use(&self) -> Answer<DataUse> {
        let mut found = DataUse::default();
        let Some(struck) = self.run.struck().filter(|it| self.may_have_used(it)) else {
            return Ok(found);
        };
        let is_read = struck.op == Op::Read;
        let noise = self.with_data(struck, Fill::Noise(1))?;
        if noise.console.quote.is_empty() && !(is_read && noise.rewritten().next().is_some()) {
            found.verdict = self.counted_as_empty(struck)?;
            return Ok(found);
        }
        let mut outputs = self.change.outputs();
        outputs.retain(|it| is_read || matches!(it, Output::Number(_)));
        let twins = DataTwins {
            following: self.following_data(struck, outputs)?,
            stale: self.with_data(struck, Fill::Stale)?,
            zeros: self.with_data(struck, Fill::Zeros)?,
            noise,
        };
        let mut verdicts = Vec::from_iter(self.printed(struck, &twins, &mut found)?);
        if is_read {
            verdicts.extend(self.stored(&twins));
            verdicts.extend(
                self.overwritten(struck, &twins)
                    .filter(|_| found.has_no_own_line),
            );
            verdicts.extend(self.printed_other_sector(&twins)?);
            verdicts.extend(self.was_right_by_luck(struck, &twins)?);
        }
        found.verdict = verdicts.into_iter().min_by_key(|it| it.outcome);
        Ok(found)
    }

    /// The twin in which the struck command succeeds with this data.
    pub(super) fn with_data(&self, struck: &CommandRecord, fill: Fill) -> Answer<Comparison<'a>> {
        self.twin(self.data_trial(struck, fill))
    }

    fn data_trial(&self, struck: &CommandRecord, fill: Fill) -> Trial {
        self.run.trial.twin_at(Kind::BadData { fill }, struck)
    }

    /// Those of `outputs` that follow the struck command's data.
    fn following_data(&self, struck: &CommandRecord, outputs: Vec<Output>) -> Answer<Vec<Output>> {
        let between = |fills: [Fill; 2]| {
            self.following(outputs.clone(), |input| {
                self.data_trial(struck, fills[input as usize - 1])
            })
        };
        let following = between([Fill::Noise(1), Fill::Noise(2)])?;
        // Some outputs, such as a maximum, are alike for any noise. A guest's counters may differ
        // between zeros and noise too, so that counts only if it has said nothing.
        match following.is_empty()
            && !self.change.has_new_message()
            && !self.has_exited_with_failure()
        {
            true => between([Fill::Noise(1), Fill::Stale]),
            false => Ok(following),
        }
    }

    /// Whether the trial shows enough to be worth the twins.
    fn may_have_used(&self, struck: &CommandRecord) -> bool {
        let (change, console) = (&self.change, &self.change.console);
        let is_read = struck.op == Op::Read;
        if struck.in_firmware || !is_read && (struck.op != Op::Write || console.quote.is_empty()) {
            return false;
        }
        let has_stored = is_read
            && (change.rewritten().filter_map(Output::disk))
                .any(|disk| change.disks[disk].is_steady);
        let lacks_data = change.disks[struck.disk].lacks_data();
        if self.has_exited_with_failure() {
            // A guest that has stopped at the error, with only a message, has used nothing.
            let has_gone_on = !console.altered.is_empty() || !self.has_done_less();
            return is_read && (has_stored || lacks_data && has_gone_on);
        }
        let is_silent = self.run.trial.is_silent() && !console.quote.is_empty();
        has_stored || lacks_data || is_silent || console.has_lost_words
    }

    /// Judges each block that the trial wrote, and that follows the struck read's data.
    fn stored(&self, twins: &DataTwins) -> Option<Verdict> {
        let verdicts = twins.following.iter().filter_map(|&block| {
            let compared = &self.change.disks[block.disk()?];
            let is_like = |twin: &Comparison| twin.value(block) == self.change.value(block);
            let reason = if is_like(&twins.stale) || is_like(&twins.zeros) {
                format!("{UNFILLED}, and stored it")
            } else if !compared.is_steady
                // Beside a time, there may be a counter too.
                || matches!(block, Output::Piece(..)) && !compared.lacks_data()
                || compared.writes.has_gaps
                || self.has_exited_with_failure()
            {
                return None;
            } else if self.change.has_new_message() || self.run.trial.is_silent() {
                // It may be a record of the failure.
                return self.doubt_disks();
            } else {
                "the guest stored something else in place of the data of that read".into()
            };
            Some(Verdict::because(Outcome::WrongData, reason))
        });
        verdicts.min_by_key(|it| it.outcome)
    }

    /// Finds a guest that took a failed read for a blank sector, and wrote over it.
    fn overwritten(&self, struck: &CommandRecord, twins: &DataTwins) -> Option<Verdict> {
        let offset = struck.lba? * self.run.disks[struck.disk].sector_size;
        let block = Output::Block(struck.disk, offset);
        let stored = self.change.value(block)?;
        let is_blank = [&twins.stale, &twins.zeros]
            .iter()
            .any(|it| it.value(block) == Some(stored));
        let reason = format!("{UNFILLED}, and wrote over the sector that it had not read");
        (is_blank
            && !self
                .clean
                .moved(struck.disk, Op::Write)
                .any(|it| it.contains(&offset))
            && !self.run.trial.is_silent())
        .then(|| Verdict::because(Outcome::WrongData, reason))
    }

    /// Judges the lines and numbers that follow the struck command's data, and notes the others.
    fn printed(
        &self,
        struck: &CommandRecord,
        twins: &DataTwins,
        found: &mut DataUse,
    ) -> Answer<Option<Verdict>> {
        let ours = &self.change.console;
        let all @ [stale, zeros, noise] =
            [&twins.stale, &twins.zeros, &twins.noise].map(|it| &it.console);
        let follows_data = |field| twins.following.contains(&Output::Number(field));
        let numbers = Vec::from_iter(ours.altered.keys().copied().filter(|&it| follows_data(it)));
        let (codes, numbers): (Vec<_>, Vec<_>) =
            (numbers.into_iter()).partition(|&it| ours.is_code(it, &all));
        found.has_code = !codes.is_empty();
        let has_failed = self.has_exited_with_failure();
        let flags = ours.flags().filter(|&it| !follows_data(it) && !has_failed);
        let flags = self.without_times(struck, flags.collect())?;
        let is_in_a_twin = |field: &Field| all.iter().any(|twin| twin.value(*field).is_some());
        found.unrelated.extend(
            ours.altered
                .keys()
                .filter(|it| is_in_a_twin(it) && !flags.contains(it)),
        );
        // A guest that has missed the error does what it does with a stale buffer, or with zeros.
        let is_own = |line: &String, twins: &[&Comparison]| {
            line != FILLER && twins.iter().all(|it| !it.console.added.contains(line))
        };
        let mut alike = vec![&twins.stale, &twins.zeros];
        let has_own_line = found.has_code || ours.added.iter().any(|line| is_own(line, &alike));
        alike.retain(|twin| twin.run.transfers().eq(self.run.transfers()));
        found.has_no_own_line = !ours.added.iter().any(|line| is_own(line, &alike));

        let is_like = |twin: &ConsoleChange| {
            // Lines that all wrong data brings about may be a complaint about it.
            let has_its_lines =
                twin.is_part_of(ours) && !twin.is_part_of(noise) && noise.has_lost_words;
            has_its_lines && (has_own_line || !has_failed)
                || numbers.iter().any(|&it| ours.value(it) == twin.value(it))
        };
        let unclear = |doubt| Ok((!has_failed).then(|| Verdict::because(Outcome::Unclear, doubt)));
        let is_placeholder = |&field: &Field| ours.value(field).is_some_and(is_zero);
        let (is_stale, is_zeros) = (is_like(stale), is_like(zeros));
        // It may print one message for an error and for wrong data, or it may have missed the error.
        if found.has_no_own_line
            && !ours.added.is_empty()
            && (struck.op, struck.is_dma) == (Op::Read, true)
            && self.change.disks[struck.disk].lacks_data()
            && self.shows_failed_transfer(struck, &[], true)?
        {
            let reason = format!("{UNFILLED}, and printed from it");
            return Ok(Some(Verdict::because(Outcome::WrongOutput, reason)));
        }
        let is_wrong = match (is_stale, is_zeros) {
            _ if !has_own_line && flags.is_empty() && !has_failed => {
                let has_filler = noise.has_lost_words && ours.added.iter().any(|it| it == FILLER);
                is_stale || is_zeros || has_filler || !numbers.is_empty()
            }
            (true, false) => true,
            // After a report, it may show zeros on purpose, as a sum that leaves the sector out does.
            (false, true) => false,
            (true, true) if struck.is_dma && struck.op == Op::Read => {
                self.shows_failed_transfer(struck, &numbers, false)?
            }
            (true, true) => {
                return unclear(
                    "after its message, the guest printed what zeros give, and its buffer held zeros; have it read another sector into that buffer first",
                );
            }
            (false, false) if numbers.iter().all(is_placeholder) => false,
            (false, false) if self.change.disks[struck.disk].reads.has_extras && !has_failed => {
                true
            }
            (false, false) => {
                return unclear(
                    "after its message, the guest printed another number where the data of that command goes; have it print none after an error",
                );
            }
        };
        let reason = match struck.op == Op::Read && (is_stale || is_zeros) {
            true => format!("{UNFILLED}, and printed from it"),
            false => "the guest printed something else in place of the data of that command".into(),
        };
        Ok(is_wrong.then(|| Verdict::because(Outcome::WrongOutput, reason)))
    }

    /// A failed DMA read may leave anything in its buffer: noise, or the right data if `intact`.
    /// Returns whether the console shows that.
    fn shows_failed_transfer(
        &self,
        struck: &CommandRecord,
        numbers: &[Field],
        intact: bool,
    ) -> Answer<bool> {
        let twin = |noise, intact| {
            let kind = Kind::Unc {
                heal: true,
                noise,
                intact,
            };
            self.twin(self.run.trial.twin_at(kind, struck))
        };
        let (plain, filled) = (twin(false, false)?.console, twin(!intact, intact)?.console);
        Ok(plain.added != filled.added
            || numbers
                .iter()
                .any(|&it| plain.value(it) != filled.value(it)))
    }

    /// Finds a next read that took the place of the failed one, and gave the guest other text.
    fn printed_other_sector(&self, twins: &DataTwins) -> Answer<Option<Verdict>> {
        let ours = &self.change.console;
        let is_new = |read: &CommandRecord| {
            self.clean
                .successes()
                .all(|it| (it.disk, it.lba) != (read.disk, read.lba))
        };
        let next = self.run.after_fault().find(|it| it.op == Op::Read);
        let Some(next) = next.filter(|it| ours.has_lost_words && is_new(it)) else {
            return Ok(None);
        };
        // Zeros in that read must have the same effect as zeros in the struck one.
        let zeros = Kind::BadData { fill: Fill::Zeros };
        let theirs = self.twin(self.run.trial.twin_also_at(zeros, next))?.console;
        let expected = &twins.zeros.console;
        let is_known = |line| expected.added.contains(line) || ours.added.contains(line);
        let is_wrong = !ours.is_part_of(&theirs)
            && expected.is_part_of(&theirs)
            && theirs.added.iter().all(is_known);
        let reason = "the guest read another sector in place of that one, and printed from it";
        Ok(is_wrong.then(|| Verdict::because(Outcome::WrongOutput, reason)))
    }

    /// Finds a number to which noise is as good as the right data, and an unfilled buffer is not.
    fn counted_as_empty(&self, struck: &CommandRecord) -> Answer<Option<Verdict>> {
        let ours = &self.change.console;
        if !self.change.disks[struck.disk].lacks_data() || self.change.has_new_message() {
            return Ok(None);
        }
        let mut numbers = self.without_times(struck, ours.altered.keys().copied().collect())?;
        for twin_run in 1..=RUNS_PER_INPUT {
            if numbers.is_empty() {
                break;
            }
            let stale = self.data_trial(struck, Fill::Stale);
            let stale = self.twin(Trial { twin_run, ..stale })?.console;
            numbers.retain(|&it| stale.value(it) == ours.value(it));
        }
        let reason = format!("{UNFILLED}, and printed from it");
        Ok((!numbers.is_empty()).then(|| Verdict::because(Outcome::WrongOutput, reason)))
    }

    /// Finds a failed read of which nothing shows only because its buffer held the same bytes already.
    fn was_right_by_luck(
        &self,
        struck: &CommandRecord,
        twins: &DataTwins,
    ) -> Answer<Option<Verdict>> {
        let is_usual =
            |it: &Comparison| it.console.quote.is_empty() && it.rewritten().next().is_none();
        let is_unseen = self.change.disks[struck.disk].lacks_data()
            && !self.change.disks.iter().any(|disk| disk.reads.has_extras)
            && !self.has_exited_with_failure()
            && is_usual(&self.change)
            && is_usual(&twins.stale);
        let was_lucky = is_unseen
            && (twins.noise.console.has_lost_words
                || !self
                    .following_data(struck, twins.noise.outputs())?
                    .is_empty());
        let reason = format!("{UNFILLED}, which only happened to hold the right data");
        Ok(was_lucky.then(|| Verdict::because(Outcome::Swallowed, reason)))
    }
}

//! Judges a trial in which a command failed: the guest must make that good, or show it.

use std::collections::BTreeSet;
use std::time::Duration;

use headcrash_devices::{CommandRecord, CommandResult};
use headcrash_faults::{Fill, Kind, Op};

use super::console::Field;
use super::evidence::Evidence;
use super::unfilled::DataUse;
use super::verdict::{Outcome, Verdict};
use super::work::{Shortfall, is_relocated};
use super::{Answer, Case};

/// The delay of the twin that shows which numbers follow the time.
const SLOW: Duration = Duration::from_millis(50);

/// Whether the guest has let its user know of the error.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reaction {
    Reported,
    /// The console differs in a way that may be a report. The text says how to decide.
    Unclear(&'static str),
    Silent,
}

impl Case<'_> {
    pub(super) fn judge_error(&self, data: &DataUse) -> Answer<Verdict> {
        let Some(struck) = self.run.struck() else {
            return Ok(Outcome::NotReached.into());
        };
        if self.has_not_recovered(struck)? {
            let reason = "one command failed, and the guest then reported more failures, but no later command reached the drive";
            return Ok(Verdict::because(Outcome::NoRecovery, reason));
        }
        if self.has_trusted_flush(struck)? {
            let reason =
                "the guest acts as if a second flush had stored the writes that the first one lost";
            return Ok(Verdict::because(Outcome::TrustedFlush, reason));
        }
        let is_unmended = self.change.disks.iter().any(|it| !it.unmended.is_empty());
        // Any drive may refuse these, and a guest may then do without a drive or a feature.
        let is_optional = is_unmended && matches!(struck.op, Op::Identify | Op::Other);
        let has_failed = self.has_exited_with_failure() || self.run.shows_failure;
        let Some(shortfall) = self.shortfall().filter(|_| !is_optional) else {
            let has_reported = has_failed || is_unmended && self.change.has_new_message();
            return Ok(if has_reported {
                Outcome::ReportedError
            } else {
                Outcome::Passed
            }
            .into());
        };
        let reaction = self.reaction(struck, data)?;
        Ok(match (shortfall, reaction) {
            (Shortfall::Possible, _) => {
                // A message about a retry does not explain other data, nor data in another place.
                let has_given_up =
                    (is_unmended || self.has_done_less()) && !self.has_relocated(struck.disk);
                match has_failed || has_given_up && reaction == Reaction::Reported {
                    true => Outcome::ReportedError.into(),
                    false => self.doubt_disks().unwrap_or(Outcome::Passed.into()),
                }
            }
            (_, Reaction::Reported) if !has_failed && self.has_retried_in_part(struck) => {
                Verdict::because(
                    Outcome::Unclear,
                    "the guest wrote only a part of that data again, and its message may be about the retry alone; give --fail-on that text if it reports the loss",
                )
            }
            (_, Reaction::Reported) => Outcome::ReportedError.into(),
            (_, Reaction::Unclear(_)) if self.run.shows_failure => Outcome::ReportedError.into(),
            (_, Reaction::Unclear(doubt)) => Verdict::because(Outcome::Unclear, doubt),
            (Shortfall::Sure(reason), Reaction::Silent) => {
                Verdict::because(Outcome::Swallowed, reason)
            }
        })
    }

    fn reaction(&self, struck: &CommandRecord, data: &DataUse) -> Answer<Reaction> {
        let (run, console) = (self.run, &self.change.console);
        // After a silent fault, wrong data is all that there is to notice.
        let has_own_line =
            !console.added.is_empty() && (!data.has_no_own_line || run.trial.is_silent());
        if self.has_exited_with_failure() || has_own_line || data.has_code {
            return Ok(Reaction::Reported);
        }
        let numbers = console
            .altered
            .keys()
            .copied()
            .filter(|it| !data.unrelated.contains(it));
        let numbers = self.without_times(struck, numbers.collect())?;
        Ok(if console.flags().any(|it| numbers.contains(&it)) {
            Reaction::Reported
        } else if !console.added.is_empty() {
            Reaction::Unclear(
                "the guest prints the same when that command succeeds with wrong data, so it may have missed the error; give --fail-on that text if it reports a failure",
            )
        } else if !numbers.is_empty() {
            Reaction::Unclear(
                "only a number on the console shows the error, and it may be a mere counter; give --fail-on that text if it reports a failure",
            )
        } else {
            Reaction::Silent
        })
    }

    /// Leaves out the numbers that a slow command changes too: times, and counts of polls.
    pub(super) fn without_times(
        &self,
        struck: &CommandRecord,
        mut numbers: BTreeSet<Field>,
    ) -> Answer<BTreeSet<Field>> {
        if numbers.is_empty() {
            return Ok(numbers);
        }
        let slow = self.twin(self.run.trial.twin_at(Kind::Delay { time: SLOW }, struck))?;
        let has_waited = slow.run.has_passed
            && !slow.console.has_lost_words
            && slow.disks.iter().all(|it| it.unmended.is_empty());
        numbers.retain(|&it| !has_waited || slow.console.value(it).is_none());
        Ok(numbers)
    }

    /// Whether the guest left out more than the commands that failed.
    pub(super) fn has_done_less(&self) -> bool {
        let count = |run: &Evidence| run.commands.len();
        self.baseline
            .runs
            .iter()
            .all(|clean| count(self.run) < count(clean))
    }

    /// Whether the guest passed after writing some of the struck write's sectors again, but not all.
    fn has_retried_in_part(&self, struck: &CommandRecord) -> bool {
        let is_retry = |it: &CommandRecord| it.op == Op::Write && it.lba == struck.lba;
        (struck.op, self.run.has_passed) == (Op::Write, true)
            && self.lost_blocks(struck.disk).next().is_some()
            && self.run.strikes.len() == 1
            && self.run.after_fault().any(is_retry)
    }

    fn has_relocated(&self, disk: usize) -> bool {
        let lost = Vec::from_iter(self.lost_blocks(disk));
        !lost.is_empty() && is_relocated(&lost, &self.change.disks[disk])
    }

    /// A guest that stops at an error gives no later command either. But then it reports as many
    /// failures as when its last command fails.
    fn has_not_recovered(&self, struck: &CommandRecord) -> Answer<bool> {
        let (run, console) = (self.run, &self.change.console);
        let Some(rule) = run.trial.rule.as_ref().filter(|_| run.strikes.len() == 1) else {
            return Ok(false);
        };
        let alike = self
            .clean
            .of_guest()
            .filter(|it| (it.disk, it.op) == (struck.disk, struck.op));
        let last = alike
            .max_by_key(|it| it.nth)
            .filter(|it| it.nth > struck.nth);
        let repeats_itself = BTreeSet::from_iter(&console.added).len() < console.messages();
        if !repeats_itself
            || struck.result != CommandResult::Error
            || !matches!(struck.op, Op::Read | Op::Write)
            || run.after_fault().next().is_some()
        {
            return Ok(false);
        }
        let usual = match last {
            Some(last) => self
                .twin(run.trial.twin_at(rule.kind(), last))?
                .console
                .messages(),
            None => return Ok(false),
        };
        if console.messages() <= usual {
            return Ok(false);
        }
        // Later work may need the data, as all of a file system needs its superblock.
        let without_data = self.with_data(struck, Fill::Noise(1))?;
        Ok(without_data.run.after_fault().next().is_some()
            && without_data.console.messages() < console.messages())
    }

    /// To a driver, a flush that is only aborted looks like one that lost the cache. So if the guest
    /// gets over the first by flushing again, it does not know of the loss in the second.
    fn has_trusted_flush(&self, struck: &CommandRecord) -> Answer<bool> {
        let has_lost_cache =
            (self.run.trial.rule.as_ref()).is_some_and(|it| it.kind().cache_loss().is_some());
        if !has_lost_cache
            || struck.op != Op::Flush
            || self.lost_blocks(struck.disk).next().is_none()
            || !self.run.after_fault().any(|it| it.op == Op::Flush)
        {
            return Ok(false);
        }
        let aborted = self.twin(self.run.trial.twin_at(Kind::Abrt, struck))?;
        let has_got_over_it = aborted.run.has_passed
            && aborted.run.end == self.clean.end
            && !aborted.console.has_lost_words
            && aborted.disks.iter().all(|it| it.unmended.is_empty());
        // A message may be a true report of the failed flush, unless the guest only tried it again.
        Ok(has_got_over_it && (!aborted.has_new_message() || self.is_retry(struck)))
    }

    /// Whether the guest's next command was one more of the same class.
    fn is_retry(&self, struck: &CommandRecord) -> bool {
        let mut later = self
            .run
            .after_fault()
            .filter(|it| !matches!(it.op, Op::Identify | Op::Other));
        let count = |run: &Evidence| run.successes().filter(|it| it.op == struck.op).count();
        later.next().is_some_and(|it| it.op == struck.op) && count(self.run) >= count(self.clean)
    }
}

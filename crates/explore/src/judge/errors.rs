//! Judges a trial in which a command failed: the guest must make that good, or show it.

use std::collections::BTreeSet;

use headcrash_devices::{CommandRecord, CommandResult};
use headcrash_faults::{Fill, Kind, Op};

use super::data::DataFlow;
use super::evidence::{End, Evidence};
use super::verdict::{Outcome, Verdict};
use super::work::{Shortfall, is_relocated};
use super::{Answer, Case};

/// Whether the guest has let its user know of the error.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reaction {
    Reported,
    /// The console differs in a way that may be a report. The text says how to decide.
    Unclear(&'static str),
    /// It printed just what it prints for wrong data, and then claimed success.
    AsForWrongData,
    Silent,
}

impl Case<'_> {
    pub(super) fn judge_error(&self, data: &DataFlow) -> Answer<Verdict> {
        let Some(struck) = self.run.struck() else {
            return Ok(Outcome::NotReached.into());
        };
        if self.has_not_recovered(struck)? {
            let reason = "one command failed, and the guest then reported more failures, but no later command reached the drive";
            return Ok(Verdict::because(Outcome::NoRecovery, reason));
        }
        let reaction = self.reaction(data);
        if self.has_trusted_flush(struck)? {
            let reason =
                "the guest acts as if a second flush had stored the writes that the first one lost";
            return Ok(Verdict::because(Outcome::TrustedFlush, reason));
        }
        let is_unmended = self.change.disks.iter().any(|it| !it.unmended.is_empty());
        // Any drive may refuse these, and a guest may then do without a drive or a feature.
        let is_optional = is_unmended && matches!(struck.op, Op::Identify | Op::Other);
        let has_failed = self.has_exited_with_failure() || self.run.shows_failure;
        Ok(
            match (self.shortfall().filter(|_| !is_optional), reaction) {
                (None, Reaction::Reported) if is_unmended || has_failed => {
                    Outcome::ReportedError.into()
                }
                (None, _) => Outcome::Passed.into(),
                (Some(Shortfall::Possible), _)
                    if self.has_relocated(struck.disk) && !has_failed =>
                {
                    self.leave_to_check()
                }
                (Some(_), Reaction::Reported)
                    if is_unmended || has_failed || self.has_done_less() =>
                {
                    Outcome::ReportedError.into()
                }
                (Some(Shortfall::Possible), _) => self.leave_to_check(),
                (Some(_), Reaction::Reported) => Outcome::ReportedError.into(),
                (Some(_), Reaction::Unclear(_)) if self.run.shows_failure => {
                    Outcome::ReportedError.into()
                }
                (Some(_), Reaction::Unclear(doubt)) => Verdict::because(Outcome::Unclear, doubt),
                (Some(_), Reaction::AsForWrongData) => Verdict::because(
                    Outcome::WrongOutput,
                    "the guest prints the same when that command succeeds with wrong data, and it still claimed success",
                ),
                (Some(Shortfall::Sure(reason)), Reaction::Silent) => {
                    Verdict::because(Outcome::Swallowed, reason)
                }
            },
        )
    }

    fn reaction(&self, data: &DataFlow) -> Reaction {
        let console = &self.change.console;
        let is_related = |field: &_| !data.unrelated.contains(field);
        let has_flag = console.flags().any(|it| is_related(&it));
        // After a silent fault, wrong data is all that there is to notice.
        let has_own_line =
            !console.added.is_empty() && (!data.has_no_own_line || self.run.trial.is_silent());
        let claims_success =
            self.run.has_passed && (self.run.end == End::Success || self.run.has_expect);
        if self.has_exited_with_failure() || has_own_line || has_flag {
            Reaction::Reported
        } else if !console.added.is_empty() && claims_success && !self.has_done_less() {
            Reaction::AsForWrongData
        } else if !console.added.is_empty() {
            Reaction::Unclear(
                "the guest prints the same when that command succeeds with wrong data, so it may have missed the error; give --fail-on that text if it reports a failure",
            )
        } else if console.altered.keys().any(is_related) {
            Reaction::Unclear(
                "only a number on the console shows the error, and it may be a mere counter; give --fail-on that text if it reports a failure",
            )
        } else {
            Reaction::Silent
        }
    }

    /// Whether the guest left out more than the commands that failed.
    fn has_done_less(&self) -> bool {
        let count = |run: &Evidence| run.commands.len();
        self.baseline
            .runs
            .iter()
            .all(|clean| count(self.run) < count(clean))
    }

    fn has_relocated(&self, disk: usize) -> bool {
        let lost = Vec::from_iter(self.lost_blocks(disk));
        !lost.is_empty() && is_relocated(&lost, &self.change.disks[disk])
    }

    /// A guest that stops at an error gives no later command either. But then it reports as many
    /// failures as when its last command fails.
    fn has_not_recovered(&self, struck: &CommandRecord) -> Answer<bool> {
        let (run, added) = (self.run, &self.change.console.added);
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
        let repeats_itself = BTreeSet::from_iter(added).len() < added.len();
        if !repeats_itself
            || struck.result != CommandResult::Error
            || !matches!(struck.op, Op::Read | Op::Write)
            || run.after_fault().next().is_some()
        {
            return Ok(false);
        }
        let usual_lines = match last {
            Some(last) => self
                .twin(run.trial.twin_at(rule.kind(), last))?
                .console
                .added
                .len(),
            None => return Ok(false),
        };
        if added.len() <= usual_lines {
            return Ok(false);
        }
        // Later work may need the data, as all of a file system needs its superblock.
        let without_data = self.with_data(struck, Fill::Noise(1))?;
        Ok(without_data.run.after_fault().next().is_some()
            && without_data.console.added.len() < added.len())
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

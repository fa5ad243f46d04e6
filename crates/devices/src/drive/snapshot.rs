//! A drive as a diagnosis or a debugger sees it.

use headcrash_text::counted;

use super::job::Job;
use super::{Drive, State};
use crate::context::Context;
use crate::{CommandRecord, CommandResult};

impl Drive {
    fn jobs(&self) -> impl Iterator<Item = &Job> {
        let parked = self.parked.iter().map(|(_, job)| job);
        (self.hold.jobs.iter().chain(&self.active)).chain(parked.chain(&self.waiting))
    }

    pub(crate) fn commands_under_way(&self, cx: &Context) -> Vec<CommandRecord> {
        let record = |job: &Job| job.to_record(self.number, CommandResult::Unfinished, None, cx);
        let mut records = Vec::from_iter(self.jobs().map(record));
        records.sort_by_key(|record| record.start_ns);
        records
    }

    /// The oldest command that is under way, or else the last to end.
    pub(crate) fn telling_command(&self, cx: &Context) -> Option<CommandRecord> {
        let own = || {
            cx.recent_commands
                .iter()
                .filter(|it| it.disk == self.number)
        };
        // One that only shared the fate of another says less than that other.
        let has_own_fate = |it: &&CommandRecord| {
            !matches!(it.result, CommandResult::Aborted | CommandResult::Lost)
                || !it.faults.is_empty()
        };
        let last = own().next_back();
        let telling = own().rfind(has_own_fate).filter(|it| {
            it.result != CommandResult::Ok && last.is_some_and(|last| last.start_ns <= it.end_ns)
        });
        (self.commands_under_way(cx).into_iter().next()).or_else(|| telling.or(last).cloned())
    }

    pub(crate) fn has_unread_error(&self) -> bool {
        self.unread_error.is_some()
    }

    pub(crate) fn describe(&self) -> String {
        let state = match self.state {
            State::Working => "working",
            State::QueueFailed => "refuses commands until log 10h is read",
            State::Deaf => "hears only a reset",
            State::Away { .. } => "gone",
        };
        format!(
            "disk {} ({}): {} of {} bytes, {state}, {} under way, {}, {}, {}",
            self.number,
            self.totals.place,
            counted(self.identity.sectors, "sector"),
            self.sector_bytes(),
            counted(self.jobs().count(), "command"),
            if self.unflushed {
                "unflushed writes"
            } else {
                "nothing to flush"
            },
            counted(self.totals.errors, "error"),
            counted(self.totals.resets, "reset"),
        )
    }
}

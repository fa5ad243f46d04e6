//! How commands end, and who hears of it.

use headcrash_ata::Error;
use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::log::NcqError;
use headcrash_faults::Op;

use super::job::{Failure, Job};
use super::{Completion, Drive, Signal, State};
use crate::CommandResult;
use crate::context::Context;

impl Drive {
    /// A command's work is over, with the failure that it carries if any.
    pub(super) fn finish(&mut self, mut job: Job, cx: &mut Context) {
        if job.is_abandoned {
            return self.finish_unheard(job, cx);
        }
        // A queued failure would abort writes that a slower drive had yet to order.
        let bears_on_states = matches!(job.command.op, Op::Write | Op::Trim | Op::Flush)
            || job.failure.is_some() && job.tag_bit() != 0;
        if self.journal.is_some() && bears_on_states {
            job.done_at = Some(cx.now());
            self.hold.add(job, cx);
        } else {
            self.announce(job, cx);
        }
    }

    fn finish_unheard(&mut self, mut job: Job, cx: &mut Context) {
        self.tags &= !job.tag_bit();
        if job.tag_bit() == 0 {
            self.signals.push_back(Signal::Freed);
        }
        let shown = job.result(&self.identity);
        match job.failure {
            None => self.retire(&mut job, CommandResult::Ok, Some(shown), cx),
            Some(_) => self.retire(&mut job, CommandResult::Aborted, None, cx),
        }
    }

    /// Tells the controller that a command has ended.
    pub(super) fn announce(&mut self, mut job: Job, cx: &mut Context) {
        let result = job.result(&self.identity);
        if job.command.is_packet() {
            self.tray.sense = job.failure.map(Failure::sense).unwrap_or_default();
        }
        self.tags &= !job.tag_bit();
        let mut queue_cleared = false;
        if let Some(failure) = job.failure {
            self.retire(&mut job, CommandResult::Error, Some(result), cx);
            self.drop_commands(CommandResult::Aborted, cx);
            let (command, tag) = (&job.command, job.command.protocol.tag());
            self.totals.errors += u64::from(!job.is_probe());
            self.health.note_failure(command, failure, result, cx.now());
            if !matches!(command.op, Op::Identify | Op::Other) {
                self.unread_error = Some(command.name());
                cx.note_error(self.number);
            }
            if tag.is_some() && self.state == State::Working {
                self.state = State::QueueFailed;
                self.queue_error = Some(NcqError { tag, result });
            }
        } else {
            self.retire(&mut job, CommandResult::Ok, Some(result), cx);
            if self.state == State::QueueFailed && job.command.ends_queue_error() {
                self.state = State::Working;
                queue_cleared = true;
            }
        }
        self.signals.push_back(Signal::Done(Completion {
            protocol: job.command.protocol,
            direction: job.command.direction,
            result,
            moved: job.moved,
            stale_from: job.stale_from(self.identity.sector_size),
            done_at: job.done_at.unwrap_or_else(|| cx.now()),
            interrupt: job.interrupts(),
            is_packet: job.command.is_packet(),
            crc_error: (job.failure).is_some_and(|failure| failure.error.contains(Error::ICRC)),
            queue_cleared,
        }));
    }

    /// Host I/O that is under way runs to its end on a copy of its data, and nothing starts before.
    pub(super) fn drop_commands(&mut self, result: CommandResult, cx: &mut Context) {
        let parked = self.parked.drain(..).map(|(_, job)| job);
        let jobs = (self.hold.jobs.drain(..).chain(self.active.take()))
            .chain(parked)
            .chain(self.waiting.drain(..));
        for mut job in Vec::from_iter(jobs) {
            self.retire(&mut job, result, None, cx);
        }
        self.tags = 0;
    }

    /// Every command ends here, once. `shown` has the registers, if the drive got to set them.
    fn retire(
        &mut self,
        job: &mut Job,
        result: CommandResult,
        shown: Option<DeviceToHost>,
        cx: &mut Context,
    ) {
        cx.note_command(job.to_record(self.number, result, shown, cx));
        let first_bad = shown.and(job.failure).and_then(|failure| failure.sector);
        match result {
            CommandResult::Ok => self.note_success(job),
            CommandResult::Unfinished | CommandResult::PowerCut if job.fault().is_none() => {}
            _ if job.is_probe() => {}
            _ => self.note_failure(job, first_bad),
        }
        let Some(journal) = &mut self.journal else {
            return;
        };
        if let Some(flight) = job.flight.take() {
            let sure = match (result, first_bad) {
                (CommandResult::Ok, _) => u64::MAX,
                (_, Some(_)) if job.command.op == Op::Write => job.moved.into(),
                _ => 0,
            };
            journal.end(flight, sure, job.durability);
        }
        if result == CommandResult::Ok && job.has_flushed {
            journal.flush();
        }
    }
}

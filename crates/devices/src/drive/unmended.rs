//! Keeps a drive's [`Unmended`](crate::Unmended) up to date as its commands end.

use std::ops::Range;

use headcrash_faults::Op;

use super::Drive;
use super::job::Job;

/// A guest cannot make the maps grow past this many failures.
const MAX_FAILURES: u32 = 1 << 16;

/// Only commands of class `other` differ by their code.
fn command_key(job: &Job) -> (Op, u8) {
    match job.command.op {
        Op::Other => (Op::Other, job.command.opcode),
        op => (op, 0),
    }
}

impl Drive {
    pub(super) fn note_success(&mut self, job: &Job) {
        let (unmended, sectors) = (&mut self.totals.unmended, job.command.sectors.clone());
        match job.command.op {
            _ if self.failures == 0 => {}
            Op::Read => unmended.reads.remove(sectors),
            Op::Write => unmended.writes.remove(sectors),
            _ => drop(unmended.commands.remove(&command_key(job))),
        }
    }

    /// The sectors before `first_bad` have been moved.
    pub(super) fn note_failure(&mut self, job: &Job, first_bad: Option<u64>) {
        if !self.count_failure() {
            return;
        }
        let Range { start, end } = job.command.sectors;
        let (unmended, sectors) = (&mut self.totals.unmended, first_bad.unwrap_or(start)..end);
        match job.command.op {
            Op::Read => unmended.reads.insert(sectors, ()),
            Op::Write => unmended.writes.insert(sectors, ()),
            _ => _ = (unmended.commands).insert(command_key(job), job.command.name()),
        }
    }

    /// These sectors do not hold what the guest last wrote.
    pub(super) fn note_lost(&mut self, sectors: Range<u64>) {
        if self.count_failure() {
            self.totals.unmended.writes.insert(sectors, ());
        }
    }

    /// Returns whether the maps have room for it.
    fn count_failure(&mut self) -> bool {
        self.failures = MAX_FAILURES.min(self.failures + 1);
        self.failures < MAX_FAILURES
    }
}

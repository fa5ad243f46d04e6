//! What has failed and has not been made good: by a later read or write of the same sectors, or by
//! a later command of the same kind.

use std::collections::BTreeMap;
use std::ops::Range;

use headcrash_disk::ExtentMap;
use headcrash_faults::Op;

use super::job::Job;

/// A guest cannot make the maps grow past this many failures.
const MAX_FAILURES: u32 = 1 << 16;

#[derive(Clone, Default)]
pub(super) struct Debts {
    reads: ExtentMap<()>,
    writes: ExtentMap<()>,
    /// The names of commands without sectors. Only those of class `other` differ by their code.
    commands: BTreeMap<(Op, u8), &'static str>,
    failures: u32,
}

fn kind_of(job: &Job) -> (Op, u8) {
    let op = job.command.op;
    (
        op,
        if op == Op::Other {
            job.command.opcode
        } else {
            0
        },
    )
}

impl Debts {
    pub(super) fn note_success(&mut self, job: &Job) {
        let sectors = job.command.sectors.clone();
        match job.command.op {
            _ if self.failures == 0 => {}
            Op::Read => self.reads.remove(sectors),
            Op::Write => self.writes.remove(sectors),
            _ => drop(self.commands.remove(&kind_of(job))),
        }
    }

    /// The sectors before `first_bad` have been moved.
    pub(super) fn note_failure(&mut self, job: &Job, first_bad: Option<u64>) {
        let Range { start, end } = job.command.sectors;
        let sectors = first_bad.unwrap_or(start)..end;
        match job.command.op {
            Op::Write => self.note_lost(sectors),
            _ if !self.has_room() => {}
            Op::Read => self.reads.insert(sectors, ()),
            _ => drop(self.commands.insert(kind_of(job), job.command.name())),
        }
    }

    /// These sectors do not hold what the guest last wrote.
    pub(super) fn note_lost(&mut self, sectors: Range<u64>) {
        if self.has_room() {
            self.writes.insert(sectors, ());
        }
    }

    fn has_room(&mut self) -> bool {
        self.failures = MAX_FAILURES.min(self.failures + 1);
        self.failures < MAX_FAILURES
    }

    /// One of them, in words.
    pub(super) fn first(&self) -> Option<String> {
        let of = |verb: &str, map: &ExtentMap<()>| {
            let (sectors, ()) = map.iter().next()?;
            Some(format!("the {verb} of LBA {}", sectors.start))
        };
        let command = || self.commands.values().next().map(ToString::to_string);
        (of("write", &self.writes).or_else(|| of("read", &self.reads))).or_else(command)
    }
}

//! The last few accesses to each channel and port. A poll, or a run of data, is one entry.

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

use headcrash_ata::ahci::port;

use crate::pci::Hba;
use crate::register::Register;
use crate::{AccessRecord, Origin};

const REMEMBERED: usize = 24;
/// A loop that polls more registers than this is not merged.
const LONGEST_POLL: usize = 4;

/// A part of a controller that has registers of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Channel(usize),
    Hba(Hba),
    Port(Hba, usize),
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Channel(number) => write!(f, "IDE {} channel", ["primary", "secondary"][number]),
            Self::Hba(Hba::Main) => f.write_str("AHCI controller"),
            Self::Hba(Hba::Empty(_)) => f.write_str("empty AHCI controller"),
            Self::Port(Hba::Main, number) => write!(f, "AHCI port {number}"),
            Self::Port(Hba::Empty(_), number) => {
                write!(f, "port {number} of an empty AHCI controller")
            }
        }
    }
}

/// One access, with its repeats.
#[derive(Clone, Debug)]
pub(crate) struct Access {
    pub(crate) register: Register,
    pub(crate) is_write: bool,
    /// Zero for Data.
    pub(crate) value: u32,
    /// For Data, the bytes.
    pub(crate) count: u64,
    /// Its place among the accesses to all controllers.
    pub(crate) order: u64,
    pub(crate) first: Duration,
    pub(crate) last: Duration,
    /// That of one of its repeats.
    pub(crate) origin: Option<Box<Origin>>,
    /// The count when that was taken.
    placed: u64,
    /// How much of the count the trace has.
    traced: u64,
}

impl Access {
    /// Whether it gives the drive work, or moves the data for that.
    pub(crate) fn is_progress(&self) -> bool {
        matches!(
            (self.register, self.is_write),
            (Register::Data | Register::Command, _) | (Register::Port(port::CI), true)
        )
    }

    pub(crate) fn origin_of_last_repeat(&self) -> Option<&Origin> {
        self.origin.as_deref().filter(|_| self.placed == self.count)
    }
}

#[derive(Clone, Default)]
pub(crate) struct AccessLog {
    logs: Vec<(Target, VecDeque<Access>)>,
    current: usize,
    entries: u64,
    /// Where the last access is: its log, and its place there.
    latest: Option<(usize, usize)>,
    /// How many entries there were when the guest could last read AHCI registers unseen.
    pub(crate) mirrored_at: Option<u64>,
}

impl AccessLog {
    pub(crate) fn of(&self, target: Target) -> impl DoubleEndedIterator<Item = &Access> {
        let log = self.logs.iter().find(|(known, _)| *known == target);
        log.into_iter().flat_map(|(_, log)| log)
    }

    /// Returns whether it made a new entry.
    #[inline]
    pub(crate) fn add(
        &mut self,
        (target, register): (Target, Register),
        is_write: bool,
        data: &[u8],
        now: Duration,
    ) -> bool {
        // Most accesses follow another to the same place.
        if self.logs.get(self.current).is_none_or(|it| it.0 != target) {
            self.turn_to(target);
        }
        let index = self.current;
        let log = &mut self.logs[index].1;
        let (value, count, reach) = match register {
            Register::Data => (0, data.len() as u64, 1),
            _ => (value(data), 1, if is_write { 0 } else { LONGEST_POLL }),
        };
        let mut place = log.len();
        let end = place.saturating_sub(reach);
        while place > end {
            place -= 1;
            let earlier = &mut log[place];
            if (earlier.register, earlier.is_write, earlier.value) == (register, is_write, value) {
                (earlier.count, earlier.last) = (earlier.count + count, now);
                self.latest = Some((index, place));
                return false;
            }
            if earlier.is_write || earlier.is_progress() || earlier.register == register {
                break;
            }
        }
        if log.len() == REMEMBERED {
            log.pop_front();
        }
        self.entries += 1;
        self.latest = Some((index, log.len()));
        log.push_back(Access {
            register,
            is_write,
            value,
            count,
            order: self.entries,
            first: now,
            last: now,
            origin: None,
            placed: 0,
            traced: 0,
        });
        true
    }

    #[cold]
    fn turn_to(&mut self, target: Target) {
        let known = self.logs.iter().position(|(known, _)| *known == target);
        self.current = known.unwrap_or_else(|| {
            self.logs.push((target, VecDeque::new()));
            self.logs.len() - 1
        });
    }

    pub(crate) fn note_mirror(&mut self) {
        self.mirrored_at = Some(self.entries);
    }

    /// What follows is no access, or one that is not logged.
    pub(crate) fn forget_latest(&mut self) {
        self.latest = None;
    }

    /// A poll is placed less and less often. With `is_exact`, each read is placed whose value a
    /// driver might write back.
    pub(crate) fn wants_origin(&self, is_exact: bool) -> bool {
        self.latest.is_some_and(|(log, place)| {
            let access = &self.logs[log].1[place];
            match access.register {
                Register::Data => access.origin.is_none(),
                Register::Port(port::SACT | port::CI) if is_exact && access.value != 0 => true,
                _ => access.count >= 2 * access.placed,
            }
        })
    }

    pub(crate) fn set_origin(&mut self, origin: Origin) {
        if let Some((log, place)) = self.latest.take() {
            let access = &mut self.logs[log].1[place];
            (access.origin, access.placed) = (Some(origin.into()), access.count);
        }
    }

    /// An origin holds a copy of the guest's stack, which is too much for each checkpoint.
    pub(crate) fn without_origins(&self) -> Self {
        let mut copy = self.clone();
        let all = copy.logs.iter_mut().flat_map(|(_, log)| log);
        all.for_each(|access| (access.origin, access.placed) = (None, 0));
        copy.latest = None;
        copy
    }

    /// What the trace lacks, in order. The last entry may yet get repeats and an origin, so it is
    /// left out unless `is_final`.
    pub(crate) fn take_untraced(&mut self, is_final: bool) -> Vec<AccessRecord> {
        let mut records = Vec::new();
        for (target, log) in &mut self.logs {
            let is_due =
                |it: &&mut Access| it.traced < it.count && (is_final || it.order < self.entries);
            for access in log.iter_mut().filter(is_due) {
                let traced = std::mem::replace(&mut access.traced, access.count);
                let mut record = AccessRecord::new(*target, access);
                record.count -= traced;
                records.push((access.order, record));
            }
        }
        records.sort_by_key(|(order, _)| *order);
        records.into_iter().map(|(_, record)| record).collect()
    }
}

/// That of an access of one, two or four bytes.
#[inline]
fn value(data: &[u8]) -> u32 {
    match *data {
        [a, b, c, d, ..] => u32::from_le_bytes([a, b, c, d]),
        [a, b, ..] => u16::from_le_bytes([a, b]).into(),
        [a] => a.into(),
        [] => 0,
    }
}

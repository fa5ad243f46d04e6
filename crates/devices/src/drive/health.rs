//! What a drive remembers of its own defects and errors.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::{Error, TaskFile};

use super::command::Command;
use super::job::{Defect, Failure};

/// The most sectors in each list of defects.
const MAX_DEFECTS: usize = 1 << 16;
/// What the summary error log has room for.
pub(super) const LOGGED_ERRORS: usize = 5;

#[derive(Clone, Copy)]
pub(super) struct LoggedError {
    pub(super) opcode: u8,
    pub(super) input: TaskFile,
    pub(super) result: DeviceToHost,
    pub(super) time: Duration,
}

#[derive(Clone, Default)]
pub(super) struct Health {
    /// Made unreadable by WRITE UNCORRECTABLE.
    marked: BTreeMap<u64, Defect>,
    /// Found unreadable, and neither read nor reallocated since.
    pending: BTreeMap<u64, Defect>,
    pub(super) reallocated: u64,
    pub(super) uncorrectable_errors: u64,
    pub(super) crc_errors: u64,
    /// The latest errors, oldest first, and how many there have been.
    pub(super) errors: VecDeque<LoggedError>,
    pub(super) error_count: u64,
}

impl Health {
    pub(super) fn pending(&self) -> u64 {
        self.pending.len() as u64
    }

    /// Returns `false` if there is no room for them all.
    pub(super) fn mark(&mut self, sectors: Range<u64>, logged: bool) -> bool {
        let new = sectors.clone().count() - self.marked.range(sectors.clone()).count();
        let fits = self.marked.len() + new <= MAX_DEFECTS;
        if fits {
            let defect = if logged {
                Defect::Curable
            } else {
                Defect::Flagged
            };
            self.marked.extend(sectors.map(|sector| (sector, defect)));
        }
        fits
    }

    pub(super) fn first_marked(&self, sectors: Range<u64>) -> Option<(u64, Defect)> {
        let (&sector, &defect) = self.marked.range(sectors).next()?;
        Some((sector, defect))
    }

    /// A weak sector that reads after all is no longer pending.
    pub(super) fn note_read(&mut self, sectors: Range<u64>) {
        self.pending.extract_if(sectors, |_, _| true).count();
    }

    pub(super) fn note_write(&mut self, sectors: Range<u64>) {
        self.marked.extract_if(sectors.clone(), |_, _| true).count();
        let cured = self
            .pending
            .extract_if(sectors, |_, defect| *defect == Defect::Curable);
        self.reallocated += cured.count() as u64;
    }

    pub(super) fn note_failure(
        &mut self,
        command: &Command,
        failure: Failure,
        result: DeviceToHost,
        time: Duration,
    ) {
        // The log leaves out errors that lie in the command itself.
        let of_drive = failure.device_fault || failure.error.intersects(Error::UNC | Error::ICRC);
        if !of_drive || failure.defect == Some(Defect::Flagged) {
            return;
        }
        self.uncorrectable_errors += u64::from(failure.error.contains(Error::UNC));
        self.crc_errors += u64::from(failure.error.contains(Error::ICRC));
        if let (Some(sector), Some(defect)) = (failure.sector, failure.defect)
            && self.pending.len() < MAX_DEFECTS
        {
            self.pending.insert(sector, defect);
        }
        if self.errors.len() == LOGGED_ERRORS {
            self.errors.pop_front();
        }
        self.errors.push_back(LoggedError {
            opcode: command.opcode,
            input: command.input,
            result,
            time,
        });
        self.error_count += 1;
    }
}

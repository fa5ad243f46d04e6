//! A page's bytes. To lock some of them is to own them, so no `unsafe` is needed.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::mem;

use headcrash_rt::DmaBuffer;

use crate::sectors::{PAGE_SIZE, SECTOR_SIZE, SECTORS_PER_PAGE, Sectors};

/// The unlocked runs of a page, each at the index of its first sector.
type Runs = Box<[DmaBuffer; SECTORS_PER_PAGE]>;

/// Tables of runs that no page needs now, kept so that locking a buffer allocates nothing.
#[derive(Default)]
pub(super) struct SpareRuns(Vec<Runs>);

pub(super) enum Memory {
    /// Empty while the whole page is locked.
    Whole(DmaBuffer),
    /// Some of its buffers are locked.
    Split(Runs),
}

impl Memory {
    /// Takes out consecutive sectors, which must be unlocked.
    pub(super) fn take(&mut self, sectors: Sectors, spare: &mut SpareRuns) -> DmaBuffer {
        match self {
            Self::Whole(page) if sectors.is_all() => mem::take(page),
            Self::Whole(page) => {
                let mut runs = spare.0.pop().unwrap_or_default();
                runs[0] = mem::take(page);
                *self = Self::Split(runs);
                self.take(sectors, spare)
            }
            Self::Split(runs) => {
                let start =
                    run_before(runs, sectors.first() + 1).expect("the sectors are unlocked");
                let mut taken = match sectors.first() - start {
                    0 => mem::take(&mut runs[start]),
                    skipped => runs[start].split_off(skipped * SECTOR_SIZE),
                };
                if taken.len() > sectors.bytes().len() {
                    runs[sectors.end()] = taken.split_off(sectors.bytes().len());
                }
                taken
            }
        }
    }

    /// Puts back what [`take`](Self::take) gave.
    pub(super) fn put(&mut self, sectors: Sectors, mut bytes: DmaBuffer, spare: &mut SpareRuns) {
        let Self::Split(runs) = self else {
            *self = Self::Whole(bytes);
            return;
        };
        if let Some(next) = runs.get_mut(sectors.end()) {
            let joined = bytes.join(mem::take(next));
            joined.expect("a device gives back the buffer that it was given");
        }
        let unjoined = match run_before(runs, sectors.first()) {
            Some(previous) => runs[previous].join(bytes).err(),
            None => Some(bytes),
        };
        if let Some(bytes) = unjoined {
            runs[sectors.first()] = bytes;
        }
        if runs[0].len() == PAGE_SIZE {
            let whole = Self::Whole(mem::take(&mut runs[0]));
            if let Self::Split(runs) = mem::replace(self, whole) {
                spare.0.push(runs);
            }
        }
    }
}

/// The last run that starts before `sector`.
fn run_before(runs: &Runs, sector: usize) -> Option<usize> {
    runs[..sector].iter().rposition(|run| !run.is_empty())
}

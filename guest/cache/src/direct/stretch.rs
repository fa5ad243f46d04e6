//! Cuts a direct transfer into requests.

use alloc::vec::Vec;
use core::ops::Range;

use crate::sectors::{Run, Sectors};

/// Bytes that are consecutive on the device, and in the caller's slice.
pub(super) struct Stretch {
    pub(super) position: u64,
    pub(super) bytes: Range<usize>,
    /// The zeros around them that complete newly allocated blocks.
    pub(super) padding: (usize, usize),
}

/// The requests for a batch of pages.
#[derive(Default)]
pub(super) struct Stretches {
    pub(super) list: Vec<Stretch>,
    /// A padded stretch must be copied. This keeps the others out of it.
    pub(super) avoids_copies: bool,
}

impl Stretches {
    /// Adds what `run` has of a page's bytes `wanted`, which start at `offset` of the slice.
    pub(super) fn add(&mut self, run: Run, wanted: &Range<usize>, offset: usize, new: Sectors) {
        let whole = run.sectors.bytes();
        let (start, end) = (whole.start.max(wanted.start), whole.end.min(wanted.end));
        let pad = |sector, len| {
            if new.contains(Sectors::one(sector)) {
                len
            } else {
                0
            }
        };
        let next = Stretch {
            position: run.start.position() + (start - whole.start) as u64,
            bytes: offset + start - wanted.start..offset + end - wanted.start,
            padding: (
                pad(run.sectors.first(), start - whole.start),
                pad(run.sectors.end() - 1, whole.end - end),
            ),
        };
        match self.list.last_mut() {
            Some(last)
                if last.bytes.end == next.bytes.start
                    && last.position + last.bytes.len() as u64 == next.position
                    && (!self.avoids_copies || [last.padding, next.padding] == [(0, 0); 2]) =>
            {
                (last.bytes.end, last.padding.1) = (next.bytes.end, next.padding.1);
            }
            _ => self.list.push(next),
        }
    }
}

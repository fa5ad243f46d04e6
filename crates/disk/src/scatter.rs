//! The destination of a read: pieces of memory that stand for one range of a disk.

use std::ops::Range;

use vm_memory::VolatileSlice;

pub(crate) static ZEROS: [u8; 4096] = [0; 4096];

#[derive(Clone)]
pub(crate) struct Scatter<'a> {
    slices: &'a [VolatileSlice<'a>],
    /// The disk offset of the first byte of `slices`.
    origin: u64,
    range: Range<u64>,
}

impl<'a> Scatter<'a> {
    pub(crate) fn new(offset: u64, slices: &'a [VolatileSlice<'a>]) -> Self {
        let len: u64 = slices.iter().map(|slice| slice.len() as u64).sum();
        Self {
            slices,
            origin: offset,
            range: offset..offset.saturating_add(len),
        }
    }

    pub(crate) fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub(crate) fn len(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// The part that stands for `range`, which may be empty.
    pub(crate) fn part(&self, range: Range<u64>) -> Self {
        let start = range.start.clamp(self.range.start, self.range.end);
        Self {
            range: start..range.end.clamp(start, self.range.end),
            ..*self
        }
    }

    pub(crate) fn pieces(&self) -> impl Iterator<Item = VolatileSlice<'a>> {
        let mut skip = (self.range.start - self.origin) as usize;
        let mut left = self.len();
        self.slices.iter().filter_map(move |slice| {
            let start = skip.min(slice.len());
            let len = left.min(slice.len() - start);
            skip -= start;
            left -= len;
            slice.subslice(start, len).ok().filter(|_| len > 0)
        })
    }

    pub(crate) fn copy_from(&self, mut data: &[u8]) {
        for piece in self.pieces() {
            piece.copy_from(data);
            data = &data[piece.len()..];
        }
    }

    pub(crate) fn copy_to(&self, mut data: &mut [u8]) {
        for piece in self.pieces() {
            piece.copy_to(data);
            data = &mut data[piece.len()..];
        }
    }

    pub(crate) fn fill_with_zeros(&self) {
        for piece in self.pieces() {
            let starts = (0..piece.len()).step_by(ZEROS.len());
            for rest in starts.filter_map(|start| piece.offset(start).ok()) {
                rest.copy_from(&ZEROS);
            }
        }
    }
}

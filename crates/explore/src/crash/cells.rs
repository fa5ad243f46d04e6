//! Cutting the disks at both ends of every volatile change.
//!
//! The pieces are *cells*. A change covers a cell wholly or not at all, so in any state a cell
//! holds either what is durable or what one change put there.
//!
//! ```text
//! write 1   [-----------]
//! write 2         [-----------]
//! cells     [  0  |  1  |  2  ]
//! ```

use std::io;
use std::ops::Range;

use headcrash_disk::log::digest_of_range;

use super::timeline::Timeline;

pub(super) struct Cells {
    /// Sorted disk numbers and byte offsets. Cell `n` lies between edges `n` and `n + 1`.
    edges: Vec<(usize, u64)>,
    /// The digest of each cell's durable content, once it has been read.
    durable: Vec<Option<u64>>,
}

impl Cells {
    /// The cells of the timeline's present crash point.
    pub(super) fn new(timeline: &Timeline, torn: bool) -> Self {
        let mut edges = Vec::new();
        for volatile in timeline.volatile() {
            let parts = timeline.parts(volatile, torn);
            for range in parts.flat_map(|(_, part)| volatile.visible(part)) {
                edges.extend([range.start, range.end].map(|offset| (volatile.change.disk, offset)));
            }
        }
        edges.sort_unstable();
        edges.dedup();
        Self {
            durable: vec![None; edges.len()],
            edges,
        }
    }

    /// An upper bound on the number of cells.
    pub(super) fn count(&self) -> usize {
        self.edges.len()
    }

    /// The numbers of the cells that make up these bytes of a change.
    pub(super) fn within(&self, disk: usize, bytes: Range<u64>) -> Range<usize> {
        let cell_at = |offset| self.edges.partition_point(|&edge| edge < (disk, offset));
        cell_at(bytes.start)..cell_at(bytes.end)
    }

    pub(super) fn bytes(&self, cell: usize) -> Range<u64> {
        self.edges[cell].1..self.edges[cell + 1].1
    }

    /// The digest of what the cell holds if every volatile change is lost.
    pub(super) fn durable_digest(
        &mut self,
        cell: usize,
        timeline: &mut Timeline,
    ) -> io::Result<u64> {
        if let Some(known) = self.durable[cell] {
            return Ok(known);
        }
        let (disk, _) = self.edges[cell];
        let digest = digest_of_range(timeline.durable(disk), self.bytes(cell))?;
        Ok(*self.durable[cell].insert(digest))
    }
}

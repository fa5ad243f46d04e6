//! Keeps overlapping requests in order.
//!
//! Each sector remembers the latest unfinished request that covers it. A new request waits for
//! those of its own sectors, and takes their place. So the work does not grow with the backlog.

use alloc::collections::BTreeMap;
use alloc::vec::Vec;
use core::ops::Range;

use crate::sectors::Lba;

/// A request's hold on its sectors.
#[derive(Debug)]
pub(crate) struct Claim {
    id: u64,
    sectors: Range<Lba>,
}

pub(crate) struct Overlaps<T> {
    last_id: u64,
    /// Disjoint runs of sectors, by their first.
    latest: BTreeMap<Lba, Run>,
    /// For a claim, those that wait for it, once for each run that they took from it.
    successors: BTreeMap<u64, Vec<u64>>,
    waiting: BTreeMap<u64, Waiting<T>>,
}

#[derive(Clone, Copy)]
struct Run {
    end: Lba,
    owner: u64,
}

struct Waiting<T> {
    item: T,
    claim: Claim,
    predecessors: usize,
}

impl<T> Default for Overlaps<T> {
    fn default() -> Self {
        Self {
            last_id: 0,
            latest: BTreeMap::new(),
            successors: BTreeMap::new(),
            waiting: BTreeMap::new(),
        }
    }
}

impl<T> Overlaps<T> {
    /// Gives `item` back if it may go now. Otherwise a later [`release`](Self::release) does.
    pub(crate) fn claim(&mut self, sectors: Range<Lba>, item: T) -> Option<(T, Claim)> {
        self.last_id += 1;
        let (id, Range { start, end }) = (self.last_id, sectors);
        let mut predecessors = 0;
        while let Some((&first, &run)) = self.latest.range(..end).next_back()
            && run.end > start
        {
            self.latest.remove(&first);
            if first < start {
                self.latest.insert(first, Run { end: start, ..run });
            }
            if run.end > end {
                self.latest.insert(end, run);
            }
            self.successors.entry(run.owner).or_default().push(id);
            predecessors += 1;
        }
        self.latest.insert(start, Run { end, owner: id });

        let sectors = start..end;
        let claim = Claim { id, sectors };
        if predecessors == 0 {
            return Some((item, claim));
        }
        let waiting = Waiting {
            item,
            claim,
            predecessors,
        };
        self.waiting.insert(id, waiting);
        None
    }

    /// Ends a claim, and returns the items that waited only for it.
    pub(crate) fn release(&mut self, claim: Claim) -> Vec<(T, Claim)> {
        let still_latest = |_: &Lba, run: &mut Run| run.owner == claim.id;
        let runs = self.latest.extract_if(claim.sectors, still_latest);
        runs.for_each(drop);
        let successors = self.successors.remove(&claim.id).unwrap_or_default();
        let freed = successors.into_iter().filter_map(|id| {
            let waiting = self.waiting.get_mut(&id)?;
            waiting.predecessors -= 1;
            (waiting.predecessors == 0).then(|| self.waiting.remove(&id))?
        });
        freed.map(|next| (next.item, next.claim)).collect()
    }
}

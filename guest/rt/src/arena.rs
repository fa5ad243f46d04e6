//! An allocator of DMA memory.

use alloc::collections::BTreeMap;
use alloc::sync::Arc;
use core::ops::Range;
use core::ptr::NonNull;

use crate::sync::deferred;
use crate::{DmaBuffer, SpinLock};

const PAGE: usize = 4096;

/// Lends out whole pages of one region, lowest first. It never touches them.
#[derive(Clone)]
pub struct DmaArena(Arc<Shared>);

struct Shared {
    memory: SpinLock<DmaBuffer>,
    /// The length of the free run at each offset.
    free: SpinLock<BTreeMap<usize, usize>>,
}

/// Gives its pages back when dropped.
struct Loan {
    arena: Arc<Shared>,
    pages: Range<usize>,
}

impl DmaArena {
    /// An arena of `memory`, which should start on a page boundary.
    pub fn new(memory: DmaBuffer) -> Self {
        let free = BTreeMap::from([(0, memory.len() / PAGE * PAGE)]);
        Self(Arc::new(Shared {
            memory: SpinLock::new(memory),
            free: SpinLock::new(free),
        }))
    }

    /// The bytes that are not lent out.
    pub fn available(&self) -> usize {
        deferred::collect();
        self.0.free.lock().values().sum()
    }

    /// A buffer of `len` bytes with unspecified contents, if there is room.
    pub fn allocate(&self, len: usize) -> Option<DmaBuffer> {
        if len == 0 {
            return Some(DmaBuffer::empty());
        }
        // The buffers of abandoned requests come back only now.
        deferred::collect();
        let pages = self.take(len.checked_next_multiple_of(PAGE)?)?;
        let memory = self.0.memory.lock();
        let start = NonNull::new(memory.start().wrapping_add(pages.start))?;
        let bus_address = memory.bus_address().map(|base| base + pages.start as u64);
        let loan = Loan {
            arena: self.0.clone(),
            pages,
        };
        // SAFETY: the pages lie in `memory`, which the loan keeps alive and which is never
        // dereferenced as a whole, and they are off the free list until the loan drops.
        Some(unsafe { DmaBuffer::from_raw_parts(start, len, bus_address, loan) })
    }

    fn take(&self, len: usize) -> Option<Range<usize>> {
        let mut free = self.0.free.lock();
        let (&start, &run) = free.iter().find(|&(_, &run)| run >= len)?;
        free.remove(&start);
        if run > len {
            free.insert(start + len, run - len);
        }
        Some(start..start + len)
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        let Range { start, end } = self.pages;
        let mut free = self.arena.free.lock();
        let end = end + free.remove(&end).unwrap_or(0);
        let start = match free.range(..start).next_back() {
            Some((&before, &run)) if before + run == start => before,
            _ => start,
        };
        free.insert(start, end - start);
    }
}

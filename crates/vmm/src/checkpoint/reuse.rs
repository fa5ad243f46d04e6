//! Keeps the VMs of finished runs, for later runs from the same checkpoints.
//!
//! A new VM takes a fault for each page that its guest touches. A used one still has its mappings
//! of every page that is as it was.

use std::sync::Mutex;
use std::thread::{self, ThreadId};

use super::SavedMemory;
use crate::kvm::{Cpu, has_nested_paging};
use crate::layout;
use crate::sync::lock;

/// With more, finding the pages that a run has written takes longer than a new VM's faults.
const MOST_RAM: u64 = 8 << 30;

/// It holds no more VMs than have run at once.
#[derive(Default)]
pub(super) struct Pool(Mutex<Vec<Used>>);

struct Used {
    cpu: Cpu,
    /// What its run started from.
    memory: SavedMemory,
    thread: ThreadId,
}

impl Pool {
    /// Whether the machine of these vCPUs is worth keeping, and sound to use again.
    pub(super) fn takes(cpus: &[&Cpu]) -> bool {
        let ram = layout::ranges(cpus[0].vm().memory()).map(|range| range.end - range.start);
        // Shadow page tables would not follow the host's writes to the guest's own. And KVM waits
        // out a grace period when a vCPU changes threads, as any but the first would.
        has_nested_paging() && cpus.len() == 1 && ram.sum::<u64>() <= MOST_RAM
    }

    pub(super) fn put(&self, mut cpu: Cpu, memory: &SavedMemory) {
        if cpu.make_reusable() == Ok(true) {
            lock(&self.0).push(Used {
                cpu,
                memory: memory.clone(),
                thread: thread::current().id(),
            });
        }
    }

    /// A vCPU whose VM has been given `memory`. The rest of its state is for the caller to set.
    pub(super) fn take(&self, memory: &SavedMemory) -> Option<Cpu> {
        let used = {
            let (mut all, thread) = (lock(&self.0), thread::current().id());
            let index = all.iter().position(|used| used.thread == thread);
            index.map(|it| all.swap_remove(it)).or_else(|| all.pop())?
        };
        for part in [used.cpu.vm().memory(), used.cpu.vm().device_memory()] {
            // SAFETY: its run has ended, and its only vCPU is here.
            unsafe { memory.restore_over(&used.memory, part) }.ok()?;
        }
        Some(used.cpu)
    }
}

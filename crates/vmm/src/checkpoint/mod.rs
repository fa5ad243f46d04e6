//! A whole machine at one instant, from which any number of others can go on.
//!
//! A checkpoint never changes, and a run that starts from one has all of its state set from it.

mod memory;
mod reuse;
mod saver;

use std::fmt;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use headcrash_devices::{Headway, SavedDevices};
use headcrash_disk::SavedDisk;
use vm_memory::GuestMemoryMmap;

pub(crate) use memory::SavedMemory;
use reuse::Pool;
pub(crate) use saver::Saver;

use crate::boot::Traits;
use crate::clock::Reading;
use crate::error::Doing;
use crate::kvm::{Cpu, SavedCpus};
use crate::parts::Machine;
use crate::platform::Platform;
use crate::sync::lock;
use crate::vcpu::SavedVcpu;
use crate::{Error, layout};

/// A machine at one instant. [`Boot::resume`](crate::Boot::resume) starts another from it.
#[derive(Clone)]
pub struct Checkpoint(Arc<AssertUnwindSafe<Saved>>);

struct Saved {
    traits: Traits,
    time: Reading,
    headway: Headway,
    memory: SavedMemory,
    device_memory: Vec<Range<u64>>,
    cpus: SavedCpus,
    vcpu: SavedVcpu,
    disks: Vec<SavedDisk>,
    /// The lock is only there to let threads clone them.
    devices: Mutex<(Platform, SavedDevices)>,
    /// Shared by the checkpoints of one run, if their VMs can be used again.
    pool: Option<Arc<Pool>>,
}

impl Checkpoint {
    /// When it was taken, by the machine's clock.
    pub fn time(&self) -> Duration {
        self.0.time.now
    }

    /// How long a machine takes to come this far.
    pub fn cost_of_boot(&self) -> Duration {
        self.time().saturating_sub(self.0.vcpu.attendant.skipped)
    }

    /// How far the guest had come with its disks.
    pub fn headway(&self) -> &Headway {
        &self.0.headway
    }

    /// About how much memory it takes beyond an earlier one of the same run.
    pub fn bytes_beyond(&self, earlier: Option<&Checkpoint>) -> usize {
        let disks = self.0.disks.iter().enumerate();
        let disks =
            disks.map(|(index, disk)| disk.bytes_beyond(earlier.map(|it| &it.0.disks[index])));
        self.0.memory.bytes_beyond(earlier.map(|it| &it.0.memory)) + disks.sum::<usize>()
    }

    pub(crate) fn traits(&self) -> Traits {
        self.0.traits
    }

    /// Fills blank RAM, and returns the rest of the machine's memory.
    pub(crate) fn restore_memory(&self, ram: &GuestMemoryMmap) -> Result<GuestMemoryMmap, Error> {
        let restore = || {
            let device_memory = layout::map(self.0.device_memory.iter().cloned())?;
            self.0.memory.restore(ram)?;
            self.0
                .memory
                .restore(&device_memory)
                .map(|()| device_memory)
        };
        restore().doing("restore a checkpoint's memory")
    }

    /// The vCPU of a used VM, if there is one, with this checkpoint's memory.
    pub(crate) fn take_used_vm(&self) -> Option<Cpu> {
        self.0.pool.as_ref()?.take(&self.0.memory)
    }

    pub(crate) fn reuses_vms(&self) -> bool {
        self.0.pool.is_some()
    }

    /// For the first vCPU of a machine that started from here, has ended, and has no fast path left.
    pub(crate) fn keep_used_vm(&self, cpu: Cpu) {
        if let Some(pool) = &self.0.pool {
            pool.put(cpu, &self.0.memory);
        }
    }

    /// Restores all but the memory, into a machine that has yet to start. Returns the rest.
    pub(crate) fn restore(&self, machine: &Machine, cpus: &[&Cpu]) -> Result<SavedVcpu, Error> {
        let saved = &self.0;
        let (platform, devices) = lock(&saved.devices).clone();
        machine.board.restore(platform);
        let restored =
            (machine.disks).with(|it| it.restore(devices, &saved.disks, machine.vm.memory()));
        restored.doing("restore a checkpoint's disks")?;
        saved
            .cpus
            .restore(cpus)
            .doing("restore a checkpoint's CPUs")?;
        machine.clock.go_on_from(saved.time);
        // A cut of the power shows again at the next call.
        let _ = machine.jump(Duration::ZERO);
        Ok(saved.vcpu.clone())
    }
}

impl fmt::Debug for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Checkpoint").field(&self.time()).finish()
    }
}

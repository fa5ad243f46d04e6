//! Takes checkpoints, as often as they pay.

use std::io;
use std::ops::ControlFlow;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::{Duration, Instant};

use headcrash_devices::Storage;

use super::memory::MemorySaver;
use super::{Checkpoint, Pool, Saved};
use crate::boot::Traits;
use crate::clock::Reading;
use crate::error::Doing;
use crate::kvm::{Clocks, Cpu, SavedCpus, TimeControl, time_control};
use crate::parts::Machine;
use crate::platform::Platform;
use crate::sync::lock;
use crate::vcpu::SavedVcpu;
use crate::{Error, layout};

/// Starting from a checkpoint costs about as much as this much of a run.
const SHORTEST_GAP: Duration = Duration::from_millis(5);
/// The guest runs this many times as long as its checkpoints take.
const GAP_OVER_COST: u32 = 4;
/// While it issues commands and has run for longer than that, they may be this much closer.
const DENSER_FOR_COMMANDS: u32 = 16;
/// What the disks' changes may take of the 256 MiB that checkpoints have beyond the guest's RAM.
const MOST_DISK_BYTES: u64 = 192 << 20;
const SAVE: &str = "take a checkpoint";

pub(crate) struct Saver {
    traits: Traits,
    ram_began_as_zeros: bool,
    /// Made for the first checkpoint, which a short run never takes.
    tools: Option<(MemorySaver, Vec<u32>)>,
    pool: Arc<Pool>,
    began: Instant,
    /// When the last one ended, what it took, and what all took.
    last: Instant,
    cost: Duration,
    total_cost: Duration,
    /// How many commands the last one came after.
    commands: u64,
}

impl Saver {
    pub(crate) fn new(traits: Traits, ram_began_as_zeros: bool) -> Saver {
        Saver {
            traits,
            ram_began_as_zeros,
            tools: None,
            pool: Arc::default(),
            began: Instant::now(),
            last: Instant::now(),
            cost: Duration::ZERO,
            total_cost: Duration::ZERO,
            commands: 0,
        }
    }

    pub(crate) fn is_due(&self) -> bool {
        self.last.elapsed() >= SHORTEST_GAP.max(self.cost * GAP_OVER_COST)
    }

    /// Whether one is worth taking early. A boot that needs few leaves time for the commands after it.
    pub(crate) fn is_affordable(&self, machine: &Machine) -> bool {
        self.last.elapsed() >= SHORTEST_GAP.max(self.cost * GAP_OVER_COST / DENSER_FOR_COMMANDS)
            && self.began.elapsed() >= (self.total_cost + self.cost) * (GAP_OVER_COST + 1)
            && self.is_behind(machine)
    }

    /// Whether the disks have had a command since the last one.
    pub(crate) fn is_behind(&self, machine: &Machine) -> bool {
        machine.disks.with(|storage| storage.headway().commands()) != self.commands
    }

    /// Takes one if it can, and passes it to `keep` while the machine still stands. The guest's
    /// clocks leave the pause out. Every vCPU must have left the guest for a kick, or be
    /// waiting for the answer to a read.
    pub(crate) fn take(
        &mut self,
        machine: &Machine,
        cpus: &[&Cpu],
        vcpu: SavedVcpu,
        keep: impl FnOnce(Checkpoint) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>, Error> {
        if time_control() == TimeControl::None {
            return Err(io::Error::other("that needs Linux 5.16 or later")).doing(SAVE);
        }
        for cpu in cpus {
            if cpu.is_hypervisor().doing(SAVE)? {
                return Err(io::Error::other("the guest has turned on VMX or SVM")).doing(SAVE);
            }
        }
        if self.tools.is_none() {
            self.tools = Some((
                MemorySaver::new().doing(SAVE)?,
                cpus[0].msrs_to_save().doing(SAVE)?,
            ));
        }
        // Both locks keep the event thread from changing anything.
        machine.board.with(|platform, _| {
            machine.disks.with(|storage| {
                if !storage.can_be_saved() {
                    (self.last, self.cost) = (Instant::now(), Duration::ZERO);
                    return Ok(ControlFlow::Continue(()));
                }
                let clocks = SavedCpus::clocks(cpus).doing(SAVE)?;
                let time = machine.clock.stop();
                let saved = self.save(machine, cpus, (&clocks, time), vcpu, platform, storage);
                let flow = saved.map(|saved| keep(Checkpoint(Arc::new(AssertUnwindSafe(saved)))));
                let rewound = Cpu::set_clocks(cpus, &clocks);
                machine.clock.go_on_from(time);
                rewound.doing(SAVE).and(flow.doing(SAVE))
            })
        })
    }

    fn save(
        &mut self,
        machine: &Machine,
        cpus: &[&Cpu],
        (clocks, time): (&[Clocks], Reading),
        vcpu: SavedVcpu,
        platform: &Platform,
        storage: &mut Storage,
    ) -> io::Result<Saved> {
        let (start, vm) = (Instant::now(), &machine.vm);
        let (saver, msr_numbers) = self.tools.as_mut().expect("they were just made");
        let is_reusable = self.ram_began_as_zeros && Pool::takes(cpus);
        let cpus = SavedCpus::new(cpus, clocks, msr_numbers)?;
        let memory = &mut *lock(&machine.saved_memory);
        // SAFETY: no vCPU is in the guest, and the caller has the devices' locks.
        unsafe {
            saver.update(memory, vm.memory(), self.ram_began_as_zeros)?;
            saver.update(memory, vm.device_memory(), true)?;
        }
        let (devices, disks) = storage.save(MOST_DISK_BYTES)?;
        let saved = Saved {
            traits: self.traits,
            time,
            headway: storage.headway(),
            memory: memory.clone(),
            device_memory: layout::ranges(vm.device_memory()).collect(),
            cpus,
            vcpu,
            disks,
            devices: (platform.clone(), devices).into(),
            pool: is_reusable.then(|| self.pool.clone()),
        };
        self.cost = (start.elapsed()).saturating_sub(std::mem::take(&mut saver.storing_time));
        (self.last, self.total_cost) = (Instant::now(), self.total_cost + self.cost);
        self.commands = saved.headway.commands();
        Ok(saved)
    }
}

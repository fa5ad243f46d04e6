//! The vCPUs after the first, each on a thread of its own, and how the first stops them to look.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use crate::Error;
use crate::kvm::{Cpu, Kicker};
use crate::platform::Attention;
use crate::sync::lock;

pub(crate) struct Crew {
    members: Vec<Member>,
    /// A thread must pass through this on its way back into the guest.
    door: Mutex<()>,
}

pub(crate) struct Member {
    /// Its thread lets go of it only after a kick, and so never in the middle of an instruction.
    pub(crate) cpu: Mutex<Cpu>,
    kicker: OnceLock<Kicker>,
}

impl Member {
    /// Call it on the member's own thread, before anything else.
    pub(crate) fn report_for_duty(&self) -> Result<&Kicker, Error> {
        let kicker = lock(&self.cpu).kicker()?;
        Ok(self.kicker.get_or_init(|| kicker))
    }
}

/// Keeps the whole crew out of the guest, until it is dropped.
pub(crate) struct Pause<'a> {
    cpus: Vec<MutexGuard<'a, Cpu>>,
    _door: MutexGuard<'a, ()>,
}

impl Crew {
    pub(crate) fn new(cpus: Vec<Cpu>) -> Crew {
        let member = |cpu| Member {
            cpu: Mutex::new(cpu),
            kicker: OnceLock::new(),
        };
        Crew {
            members: cpus.into_iter().map(member).collect(),
            door: Mutex::new(()),
        }
    }

    pub(crate) fn members(&self) -> &[Member] {
        &self.members
    }

    pub(crate) fn kick(&self) {
        let kickers = self.members.iter().filter_map(|it| it.kicker.get());
        kickers.for_each(Kicker::kick);
    }

    /// Waits for the end of any pause.
    pub(crate) fn pass_door(&self) {
        drop(lock(&self.door));
    }

    /// The caller must hold no lock that an exit takes.
    pub(crate) fn pause(&self) -> Pause<'_> {
        let door = lock(&self.door);
        self.kick();
        Pause {
            cpus: self.members.iter().map(|it| lock(&it.cpu)).collect(),
            _door: door,
        }
    }
}

/// The vCPUs that are kept out of the guest for a debugger or a checkpoint, a bit for each.
#[derive(Default)]
pub(crate) struct Freezer(AtomicU64);

impl Freezer {
    /// It takes effect when a vCPU is next kicked.
    pub(crate) fn hold(&self, is_held: impl Fn(usize) -> bool) {
        let held = (0..u64::BITS as usize).filter(|&cpu| is_held(cpu));
        self.0
            .store(held.map(|cpu| 1 << cpu).sum(), Ordering::SeqCst);
    }

    /// If this vCPU is held, it sleeps for a moment and returns `true`.
    pub(crate) fn keeps(&self, cpu: usize) -> bool {
        let is_held = self.0.load(Ordering::SeqCst) >> cpu & 1 != 0;
        if is_held {
            std::thread::sleep(Duration::from_micros(200));
        }
        is_held
    }
}

/// Every vCPU of a machine, out of the guest. It is empty if they were not stopped.
#[derive(Default)]
pub(crate) struct Census<'a>(pub(crate) Vec<&'a Cpu>);

impl<'a> Census<'a> {
    pub(crate) fn of(first: &'a Cpu, others: &'a Pause<'_>) -> Census<'a> {
        let others = others.cpus.iter().map(|cpu| &**cpu);
        Census([first].into_iter().chain(others).collect())
    }

    /// Whether something is known to hold for every one.
    pub(crate) fn all(&self, holds: impl Fn(&Cpu) -> Result<bool, kvm_ioctls::Error>) -> bool {
        !self.0.is_empty() && self.0.iter().all(|cpu| holds(cpu) == Ok(true))
    }

    /// What the readiest of them would do about an interrupt.
    pub(crate) fn attention(&self) -> Option<Attention> {
        let each = self.0.iter().filter_map(|cpu| cpu.attention().ok());
        each.reduce(|first, other| Attention {
            // It sees the I/O APIC as the others do, and it alone hears the 8259.
            open_lines: first.open_lines,
            interrupts_on: first.interrupts_on || other.interrupts_on,
            is_halted: first.is_halted && other.is_halted,
        })
    }
}

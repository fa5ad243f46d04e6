//! Proves that a running guest will never do anything else.
//!
//! The proof is a loop that is stepped through twice. Nothing may be able to interrupt it, and the
//! disks must be at rest. It may hold only plain instructions, which read no clock, and no device but
//! the disks. If the registers and all of memory are then as they were, it repeats for ever.
//!
//! A guest that counts its polls, reads the time or has a timer running is never called stuck. Nor
//! is one outside ring 0, where not every KVM can step.

mod instruction;

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use kvm_bindings::{KVM_GUESTDBG_SINGLESTEP, kvm_guest_debug, kvm_regs};
use vm_memory::{Bytes, GuestAddress};

use crate::kvm::{Cpu, Timer, bits, guest_debug, word_bytes};
use crate::layout::{self, PAGE};
use crate::page_map::{PageMap, SCAN_BYTES};
use crate::parts::Machine;
use instruction::Reach;

/// A guest is suspected when it is found with the same registers as at one of so many looks.
const REMEMBERED_LOOKS: usize = 32;
const LONGEST_LOOP: usize = 2000;
/// After an attempt that fails, the guest runs for this long, and then twice as long each time.
const FIRST_RESPITE: Duration = Duration::from_millis(10);
const LONGEST_RESPITE: Duration = Duration::from_secs(1);
/// Stepping is slow, and must not make a guest late.
const RESPITE_OVER_COST: u32 = 10;

/// What made a guest that is being stepped leave KVM.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Left {
    /// It has finished an instruction.
    Stepped,
    /// It has read something that was not the board's.
    ReadDisks,
    Kicked,
    Otherwise,
}

pub(crate) struct Prover {
    looks: VecDeque<kvm_regs>,
    next_attempt: Instant,
    respite: Duration,
}

impl Prover {
    pub(crate) fn new() -> Prover {
        Prover {
            looks: VecDeque::new(),
            next_attempt: Instant::now(),
            respite: FIRST_RESPITE,
        }
    }

    /// Call it after each kick. `enter` runs the guest up to its next exit, and carries that out.
    pub(crate) fn is_stuck(
        &mut self,
        machine: &Machine,
        cpu: &mut Cpu,
        enter: impl FnMut(&mut Cpu) -> Left,
    ) -> bool {
        let Ok(regs) = cpu.fd.get_regs() else {
            return false;
        };
        let is_suspect = self.looks.contains(&regs);
        self.looks.truncate(REMEMBERED_LOOKS - 1);
        self.looks.push_front(regs);
        if !is_suspect || Instant::now() < self.next_attempt || cpu.is_halted() != Ok(false) {
            return false;
        }
        let start = Instant::now();
        let is_proven = is_left_alone(machine, cpu).unwrap_or(false) && {
            let repeats = repeats(machine, cpu, enter);
            // It fails only for flags that it does not know.
            let _ = cpu.fd.set_guest_debug(&kvm_guest_debug::default());
            repeats.unwrap_or(false) && is_left_alone(machine, cpu).unwrap_or(false)
        };
        self.next_attempt = Instant::now() + self.respite.max(start.elapsed() * RESPITE_OVER_COST);
        self.respite = LONGEST_RESPITE.min(self.respite * 2);
        is_proven
    }
}

/// Whether nothing but the guest itself can change what it does. As in a jump of the clock, the
/// deadlines are read before the interrupt controllers.
fn is_left_alone(machine: &Machine, cpu: &Cpu) -> io::Result<bool> {
    let interrupts_on = cpu.has_interrupts_on()?;
    let heeds_pit = interrupts_on && cpu.hears_pit()?;
    let (timer, has_input) = (machine.board).with(|platform, _| {
        (
            platform.deadline(heeds_pit),
            platform.has_input_to_announce(),
        )
    });
    let may_be_interrupted = has_input
        || machine.input_is_open.load(Ordering::Relaxed)
        || cpu.clocks()?.timer() != Timer::Silent;
    Ok(timer.is_none()
        && machine.disks.idle_until().is_none()
        && !(interrupts_on && may_be_interrupted)
        && !cpu.may_get_nmi()?
        && !cpu.has_interrupt_waiting()?
        && cpu.fd.get_regs()?.rflags & bits::TRAP == 0
        && cpu.is_in_ring_0()?)
}

fn repeats(
    machine: &Machine,
    cpu: &mut Cpu,
    mut enter: impl FnMut(&mut Cpu) -> Left,
) -> io::Result<bool> {
    // The first time round is quick, and spares most guests the rest.
    if !go_round(cpu, &mut enter)? {
        return Ok(false);
    }
    let before = digest(machine)?;
    Ok(go_round(cpu, &mut enter)? && digest(machine)? == before)
}

/// Steps until the registers are as they were. `false` if the guest does anything else.
fn go_round(cpu: &mut Cpu, enter: &mut impl FnMut(&mut Cpu) -> Left) -> io::Result<bool> {
    let (start, word_bytes) = (cpu.fd.get_regs()?, word_bytes(&cpu.fd.get_sregs()?));
    // Its count is read as memory, with no exit.
    let apic_tells_time = cpu.clocks()?.is_counting();
    let mut regs = start;
    for _ in 0..LONGEST_LOOP {
        let Some(reach) = instruction::reach(&cpu.code(), word_bytes) else {
            return Ok(false);
        };
        cpu.fd
            .set_guest_debug(&guest_debug(&[], KVM_GUESTDBG_SINGLESTEP))?;
        let is_plain = match enter(cpu) {
            // It came before the instruction.
            Left::Kicked if cpu.fd.get_regs()? == regs => continue,
            Left::ReadDisks => enter(cpu) == Left::Stepped,
            // A port that makes no exit is an interrupt controller's.
            Left::Stepped => reach == Reach::Stack || reach == Reach::Memory && !apic_tells_time,
            Left::Kicked | Left::Otherwise => false,
        };
        regs = cpu.fd.get_regs()?;
        if !is_plain || regs == start {
            return Ok(is_plain);
        }
    }
    Ok(false)
}

/// Of all that a plain instruction can change, but the registers.
fn digest(machine: &Machine) -> io::Result<u64> {
    let (page_map, mut hasher) = (PageMap::open()?, DefaultHasher::new());
    let mut page = [0; PAGE as usize];
    for memory in [machine.vm.memory(), machine.vm.device_memory()] {
        for range in layout::ranges(memory).flat_map(|range| layout::pieces(range, SCAN_BYTES)) {
            for address in page_map.own_pages(memory, range)? {
                (memory.read_slice(&mut page, GuestAddress(address))).map_err(io::Error::other)?;
                (address, &page).hash(&mut hasher);
            }
        }
    }
    (machine.disks).with(|storage| storage.counted_polls().hash(&mut hasher));
    Ok(hasher.finish())
}

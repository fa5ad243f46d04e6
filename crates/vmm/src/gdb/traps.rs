//! GDB's breakpoints and watchpoints, each by the best means that this host has.
//!
//! A debug register comes first: it works before the code is loaded, and changes no memory. Next is
//! `int3`. The last resort is to step every instruction, and look after each.

use gdbstub::target::ext::breakpoints::WatchKind;
use kvm_bindings::{
    KVM_GUESTDBG_BLOCKIRQ, KVM_GUESTDBG_SINGLESTEP, KVM_GUESTDBG_USE_SW_BP, kvm_guest_debug,
};
use vm_memory::{Bytes, GuestAddress};

use crate::kvm::{Abilities, Condition, DEBUG_REGISTERS, Slot, View, Vm, guest_debug};

const INT3: u8 = 0xCC;
/// Each is compared after every instruction.
const MAX_WATCHED_BYTES: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trap {
    Break {
        address: u64,
        is_hardware: bool,
    },
    Watch {
        address: u64,
        length: u64,
        kind: WatchKind,
    },
}

impl Trap {
    fn slot(self, abilities: Abilities) -> Option<Slot> {
        let (address, length, condition, is_possible) = match self {
            Trap::Break { address, .. } => (address, 1, Condition::Execute, abilities.breakpoints),
            Trap::Watch {
                address,
                length,
                kind,
            } => {
                let fits = matches!(length, 1 | 2 | 4 | 8) && address.is_multiple_of(length);
                let condition = match kind {
                    WatchKind::Write => Condition::Write,
                    _ => Condition::Access,
                };
                (address, length, condition, abilities.watchpoints && fits)
            }
        };
        is_possible.then_some(Slot {
            address,
            length,
            condition,
        })
    }

    /// Stepping shows where the guest goes and what it changes, but not what it reads.
    fn needs_register(self) -> bool {
        matches!(self, Trap::Watch { kind, .. } if kind != WatchKind::Write)
    }

    fn watched(self, view: View<'_>) -> Vec<u8> {
        match self {
            Trap::Break { .. } => Vec::new(),
            Trap::Watch {
                address, length, ..
            } => view.read(address, length as usize),
        }
    }
}

#[derive(Default)]
pub(super) struct Traps {
    abilities: Abilities,
    wanted: Vec<Trap>,
    /// The rest says how they are laid while the guest runs.
    in_registers: Vec<(Trap, Slot)>,
    /// Each with the byte that its `int3` has replaced.
    planted: Vec<(GuestAddress, u8)>,
    /// Each with the bytes that it watches.
    stepped: Vec<(Trap, Vec<u8>)>,
}

impl Traps {
    pub(super) fn new(abilities: Abilities) -> Traps {
        Traps {
            abilities,
            ..Traps::default()
        }
    }

    /// `false` if this host cannot do it.
    pub(super) fn add(&mut self, trap: Trap) -> bool {
        let taken = self.wanted.iter().filter(|it| it.needs_register()).count();
        let is_possible = match trap {
            _ if trap.needs_register() => {
                trap.slot(self.abilities).is_some() && taken < DEBUG_REGISTERS
            }
            Trap::Watch { length, .. } => length <= MAX_WATCHED_BYTES,
            Trap::Break { .. } => true,
        };
        if is_possible && !self.wanted.contains(&trap) {
            self.wanted.push(trap);
        }
        is_possible
    }

    /// `false` if there is no such trap.
    pub(super) fn remove(&mut self, trap: Trap) -> bool {
        self.wanted.extract_if(.., |it| *it == trap).count() > 0
    }

    pub(super) fn clear(&mut self) {
        self.wanted.clear();
    }

    /// Before the guest goes on. Every vCPU must be out of it.
    pub(super) fn lay(&mut self, view: View<'_>) {
        let mut wanted = self.wanted.clone();
        wanted.sort_by_key(|it| {
            (
                !it.needs_register(),
                matches!(
                    it,
                    Trap::Break {
                        is_hardware: false,
                        ..
                    }
                ),
            )
        });
        for trap in wanted {
            let has_room = self.in_registers.len() < DEBUG_REGISTERS;
            match (trap, trap.slot(self.abilities).filter(|_| has_room)) {
                (_, Some(slot)) => self.in_registers.push((trap, slot)),
                (Trap::Break { address, .. }, _) if self.plant(view, address).is_some() => {}
                _ => self.stepped.push((trap, trap.watched(view))),
            }
        }
    }

    fn plant(&mut self, view: View<'_>, address: u64) -> Option<()> {
        let place = view.physical(address).filter(|_| self.abilities.int3)?;
        let byte = view.vm.memory().read_obj(place).ok()?;
        view.vm.memory().write_obj(INT3, place).ok()?;
        self.planted.push((place, byte));
        Some(())
    }

    /// Once every vCPU is out of the guest, so that GDB sees the code as it is.
    pub(super) fn lift(&mut self, vm: &Vm) {
        for (place, byte) in self.planted.drain(..).rev() {
            // The guest may have loaded other code there.
            if vm
                .memory()
                .read_obj::<u8>(place)
                .is_ok_and(|now| now == INT3)
            {
                let _ = vm.memory().write_obj(byte, place);
            }
        }
        self.in_registers.clear();
        self.stepped.clear();
    }

    /// Whether every instruction is stepped.
    pub(super) fn need_steps(&self) -> bool {
        !self.stepped.is_empty()
    }

    /// For one vCPU. An interrupt does not come between the steps that the user asks for.
    pub(super) fn setting(&self, user_steps: bool, extra: u32) -> kvm_guest_debug {
        let flag = |is_on: bool, flag: u32| if is_on { flag } else { 0 };
        let control = flag(user_steps || self.need_steps(), KVM_GUESTDBG_SINGLESTEP)
            | flag(user_steps, KVM_GUESTDBG_BLOCKIRQ)
            | flag(!self.planted.is_empty(), KVM_GUESTDBG_USE_SW_BP);
        let slots = Vec::from_iter(self.in_registers.iter().map(|(_, slot)| *slot));
        guest_debug(&slots, control | extra)
    }

    /// The trap whose bit is set in DR6.
    pub(super) fn in_register(&self, dr6: u64) -> Option<Trap> {
        let mut traps = self.in_registers.iter().enumerate();
        traps.find_map(|(number, (trap, _))| (dr6 >> number & 1 != 0).then_some(*trap))
    }

    pub(super) fn breakpoint_at(&self, instruction: u64) -> Option<Trap> {
        let mut traps = self.wanted.iter().copied();
        traps.find(|it| matches!(it, Trap::Break { address, .. } if *address == instruction))
    }

    /// After a step: a watched place that has changed.
    pub(super) fn changed(&self, view: View<'_>) -> Option<Trap> {
        let mut traps = self.stepped.iter();
        traps.find_map(|(trap, bytes)| (trap.watched(view) != *bytes).then_some(*trap))
    }
}

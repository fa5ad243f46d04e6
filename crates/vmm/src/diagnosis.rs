//! Puts a stopped vCPU into words: why it crashed, where it was, and whether the host is to blame.

use std::fmt;

use headcrash_devices::Ending;
use kvm_bindings::{KVM_INTERNAL_ERROR_EMULATION, KVM_MP_STATE_HALTED, kvm_regs, kvm_sregs};

use crate::instruction;
use crate::kvm::{Cpu, bits, is_pvm};

const REMEDY: &str = "use a host with VT-x or AMD-V; `headcrash doctor` lists what runs here";

pub(crate) enum Cause {
    TripleFault,
    /// `KVM_EXIT_INTERNAL_ERROR`.
    KvmGaveUp,
    /// With the hardware's reason code.
    EntryRefused(u64),
    Other(String),
}

/// What names a CPU in a sentence, if the machine has several.
pub(crate) fn on_cpu(name: Option<usize>) -> String {
    name.map_or(String::new(), |number| format!(" on CPU {number}"))
}

pub(crate) fn crash(cpu: &mut Cpu, name: Option<usize>, cause: Cause) -> Ending {
    let state = CpuState::read(cpu);
    let cause = match cause {
        Cause::TripleFault => {
            "triple fault: the CPU met an exception that it could not deliver".into()
        }
        Cause::KvmGaveUp if state.as_ref().is_some_and(|state| state.code.is_empty()) => {
            "the guest jumped to an address where there is no RAM".into()
        }
        Cause::KvmGaveUp => match cpu.internal_error() {
            Some(KVM_INTERNAL_ERROR_EMULATION) => {
                "this host's KVM cannot emulate the guest's next instruction".into()
            }
            _ => "KVM could not deliver an exception or interrupt: check the IDT and stack".into(),
        },
        Cause::EntryRefused(reason) => {
            format!("the CPU refused to enter the guest in this state (reason {reason:#x})")
        }
        Cause::Other(text) => text,
    };
    let cause = match name {
        Some(number) => format!("{cause} (CPU {number})"),
        None => cause,
    };
    Ending::Crash(match state {
        Some(state) => format!("{cause}\n{state}"),
        None => cause,
    })
}

/// Why Linux will not get far here, if that is so.
pub(crate) fn linux_warning() -> Option<String> {
    is_pvm().then(|| on_pvm("which cannot run an unmodified Linux kernel"))
}

fn on_pvm(limit: &str) -> String {
    format!("this host's KVM is PVM, a software backend {limit}; {REMEDY}")
}

pub(crate) struct CpuState {
    regs: kvm_regs,
    sregs: kvm_sregs,
    halted: bool,
    has_started: bool,
    kvm_gave_up: bool,
    /// The bytes at the instruction pointer, as far as they are mapped to RAM.
    code: Vec<u8>,
}

impl CpuState {
    pub(crate) fn read(cpu: &mut Cpu) -> Option<CpuState> {
        Some(CpuState {
            code: cpu.code(),
            regs: cpu.fd.get_regs().ok()?,
            sregs: cpu.fd.get_sregs().ok()?,
            halted: cpu.fd.get_mp_state().ok()?.mp_state == KVM_MP_STATE_HALTED,
            has_started: cpu.has_started().ok()?,
            kvm_gave_up: cpu.internal_error().is_some(),
        })
    }

    /// What may explain a timeout or a crash, given every CPU's state and the last to make an exit.
    pub(crate) fn notes(
        states: &[CpuState],
        last: usize,
        ending: &Ending,
        is_linux: bool,
        is_polling: bool,
    ) -> Vec<String> {
        let timed_out = matches!(ending, Ending::Timeout);
        let whereabouts = timed_out.then(|| Self::whereabouts_of_all(states));
        let suspects = if timed_out {
            states
        } else {
            &states[last..=last]
        };
        let host = match is_linux {
            true => linux_warning(),
            false => (suspects.iter().filter(|state| state.has_started))
                .find_map(|state| state.pvm_limit(timed_out))
                .filter(|_| is_pvm() && !is_polling)
                .map(on_pvm),
        };
        (whereabouts.into_iter().flatten().chain(host)).collect()
    }

    /// Whether it has stopped on purpose: it jumps to itself, or has halted with interrupts off.
    /// One that was never started counts too.
    pub(crate) fn is_parked(&self) -> bool {
        if self.halted {
            return self.regs.rflags & bits::INTERRUPTS_ON == 0;
        }
        !self.has_started || instruction::jumps_to_itself(&self.code)
    }

    /// Neighbours that were doing the same share a line.
    fn whereabouts_of_all(states: &[CpuState]) -> Vec<String> {
        let each = Vec::from_iter(states.iter().map(Self::whereabouts).enumerate());
        let line = |same: &[(usize, String)]| match same {
            [(_, doing)] if states.len() == 1 => format!("the guest {doing}"),
            [(number, doing)] => format!("CPU {number} {doing}"),
            _ => {
                let ((first, doing), last) = (&same[0], same[same.len() - 1].0);
                format!("each of CPUs {first} to {last} {doing}")
            }
        };
        each.chunk_by(|a, b| a.1 == b.1).map(line).collect()
    }

    fn whereabouts(&self) -> String {
        let doing = match (self.halted, self.regs.rflags & bits::INTERRUPTS_ON != 0) {
            _ if !self.has_started => return "had not been started".into(),
            (true, true) => "was waiting for an interrupt",
            (true, false) => "had halted with interrupts off",
            (false, true) => "was running",
            (false, false) => "was running with interrupts off",
        };
        format!("{doing} at {:#x} ({})", self.regs.rip, self.mode())
    }

    /// The limit of PVM that a guest in this state may have met.
    fn pvm_limit(&self, timed_out: bool) -> Option<&'static str> {
        let pages = self.sregs.cr0 & bits::PAGING != 0;
        if self.code.is_empty() {
            None
        } else if self.kvm_gave_up {
            Some(
                "that interprets ring 0, and lacks many instructions there \
                 (SSE and x87 arithmetic, and `int` and `iret` in 32-bit protected mode)",
            )
        } else if timed_out && !self.halted && self.ring() == 0 {
            Some("that interprets ring 0, a thousand times slower than the CPU would run it")
        } else if !timed_out && pages && !self.is_long_mode() {
            Some("on which a correct 32-bit kernel can crash once it turns paging on")
        } else {
            None
        }
    }

    fn is_long_mode(&self) -> bool {
        self.sregs.efer & bits::LONG_MODE_ACTIVE != 0
    }

    fn ring(&self) -> u8 {
        self.sregs.ss.dpl
    }

    fn mode(&self) -> String {
        let cr0 = self.sregs.cr0;
        let mode = if cr0 & bits::PROTECTED == 0 {
            return "real mode".into();
        } else if self.is_long_mode() {
            "long mode"
        } else if cr0 & bits::PAGING != 0 {
            "protected mode with paging"
        } else {
            "protected mode"
        };
        format!("{mode}, ring {}", self.ring())
    }

    /// KVM resets an AMD vCPU at a triple fault, before anyone can read it.
    fn was_reset(&self) -> bool {
        self.regs.rip == 0xFFF0 && self.sregs.cs.base == 0xFFFF_0000
    }
}

impl fmt::Display for CpuState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.was_reset() {
            return f
                .write_str("  the registers are lost: on AMD-V, KVM resets them at that point");
        }
        let (r, s) = (&self.regs, &self.sregs);
        writeln!(
            f,
            "  rip {:016x}  rflags {:08x}  {}",
            r.rip,
            r.rflags,
            self.mode()
        )?;
        #[rustfmt::skip]
        let rows = [
            [("rax", r.rax), ("rbx", r.rbx), ("rcx", r.rcx), ("rdx", r.rdx)],
            [("rsi", r.rsi), ("rdi", r.rdi), ("rbp", r.rbp), ("rsp", r.rsp)],
            [("r8", r.r8), ("r9", r.r9), ("r10", r.r10), ("r11", r.r11)],
            [("r12", r.r12), ("r13", r.r13), ("r14", r.r14), ("r15", r.r15)],
            [("cr0", s.cr0), ("cr2", s.cr2), ("cr3", s.cr3), ("cr4", s.cr4)],
        ];
        for row in rows {
            for (name, value) in row {
                write!(f, "  {name:<3} {value:016x}")?;
            }
            writeln!(f)?;
        }
        write!(f, "  cs {:04x}  ss {:04x}", s.cs.selector, s.ss.selector)?;
        for (name, table) in [("gdt", s.gdt), ("idt", s.idt)] {
            write!(f, "  {name} {:x}+{:x}", table.base, table.limit)?;
        }
        write!(f, "  efer {:x}", s.efer)?;
        if !self.code.is_empty() {
            f.write_str("\n  code")?;
        }
        self.code
            .iter()
            .try_for_each(|byte| write!(f, " {byte:02x}"))
    }
}

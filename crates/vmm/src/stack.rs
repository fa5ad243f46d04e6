//! A copy of what a vCPU was doing, from which a backtrace can be made later.

use std::sync::Arc;

use headcrash_devices::Origin;
use kvm_bindings::{kvm_regs, kvm_sregs};

use crate::Symbols;
use crate::callers::Callers;
use crate::instruction::{self, Context, Write};
use crate::kvm::{Cpu, View, code_address, is_pvm, word_bytes};

/// Most kernels' stacks are no larger.
const COPIED_BYTES: usize = 16 << 10;

#[derive(Clone, Debug)]
pub(crate) struct Stack {
    /// The linear address of the instruction that has just halted or written to a device, or else of
    /// the current one.
    pub(crate) instruction: u64,
    /// The bytes there.
    pub(crate) code: Vec<u8>,
    pub(crate) stack_pointer: u64,
    pub(crate) frame_pointer: u64,
    /// 2, 4 or 8, by the mode of the code.
    pub(crate) word_bytes: u64,
    /// Each return address with the code there, if it is to be named by several files.
    pub(crate) callers: Vec<(u64, Vec<u8>)>,
    /// From the stack pointer up.
    bytes: Vec<u8>,
}

impl Stack {
    pub(crate) const CODE_BYTES: usize = 32;

    pub(crate) fn word(&self, address: u64) -> Option<u64> {
        let offset = usize::try_from(address.checked_sub(self.stack_pointer)?).ok()?;
        let bytes = self.bytes.get(offset..)?.get(..self.word_bytes as usize)?;
        Some(little_endian(bytes))
    }
}

/// A [`Stack`] whose instruction is yet to be found. Most are never shown, so nothing is decoded
/// while the guest waits.
pub(crate) struct Capture {
    /// As if the next instruction were the one that matters.
    stack: Stack,
    regs: kvm_regs,
    write: Option<Write>,
    is_halted: bool,
    /// The code that ends at the next instruction.
    before: Vec<u8>,
}

impl Capture {
    /// `write` is the access that the vCPU has just left the guest for, if that was a write.
    pub(crate) fn of(cpu: &Cpu, write: Option<Write>) -> Option<Capture> {
        let (regs, sregs) = (cpu.fd.get_regs().ok()?, cpu.fd.get_sregs().ok()?);
        let view = View {
            vm: cpu.vm(),
            sregs: &sregs,
        };
        let word_bytes = word_bytes(&sregs);
        let next_instruction = code_address(&sregs, regs.rip);
        // The page before may not be mapped.
        let before = (1..=instruction::LONGEST).rev().find_map(|length| {
            let bytes = view.read(next_instruction.wrapping_sub(length as u64), length);
            (bytes.len() == length).then_some(bytes)
        });
        let copied = if word_bytes == 2 { 0 } else { COPIED_BYTES };
        Some(Capture {
            stack: Stack {
                instruction: next_instruction,
                code: view.read(next_instruction, Stack::CODE_BYTES),
                stack_pointer: regs.rsp,
                frame_pointer: regs.rbp,
                word_bytes,
                callers: Vec::new(),
                bytes: view.read(stack_address(&regs, &sregs), copied),
            },
            regs,
            write,
            is_halted: write.is_none() && cpu.is_halted() == Ok(true),
            before: before.unwrap_or_default(),
        })
    }

    /// How far KVM has moved the instruction pointer past the start of a write or a `hlt`.
    pub(crate) fn passed_bytes(&self) -> usize {
        let Some(write) = self.write else {
            // It waits after its `hlt`, which may be the last byte of a function.
            return usize::from(self.is_halted).min(self.before.len());
        };
        let context = Context {
            regs: &self.regs,
            word_bytes: self.stack.word_bytes,
        };
        match context.port_write_at(write, &self.stack.code) {
            // The CPU stops before an `out`, and KVM's emulator after it, unless it is repeated.
            Some(next) if next.has_rep_prefix() || !is_pvm() => 0,
            _ => context.length_of(write, &self.before).unwrap_or(0),
        }
    }

    fn stack(&self) -> Stack {
        let (passed, mut stack) = (self.passed_bytes(), self.stack.clone());
        stack.instruction = stack.instruction.wrapping_sub(passed as u64);
        stack.code = [&self.before[self.before.len() - passed..], &stack.code].concat();
        stack.code.truncate(Stack::CODE_BYTES);
        stack
    }
}

/// The value of a word of up to eight bytes.
pub(crate) fn little_endian(bytes: &[u8]) -> u64 {
    (bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte))
}

/// The linear address of the top of the stack.
pub(crate) fn stack_address(regs: &kvm_regs, sregs: &kvm_sregs) -> u64 {
    match word_bytes(sregs) {
        8 => regs.rsp,
        _ => sregs.ss.base.wrapping_add(regs.rsp) & u64::from(u32::MAX),
    }
}

fn callers_with_code(cpu: &Cpu) -> Option<Vec<(u64, Vec<u8>)>> {
    let view = View {
        vm: cpu.vm(),
        sregs: &cpu.fd.get_sregs().ok()?,
    };
    let callers = Callers::default().of(cpu)?.into_iter().skip(1);
    Some(
        callers
            .map(|it| (it, view.read(it, Stack::CODE_BYTES)))
            .collect(),
    )
}

/// Where a vCPU is. `name` is its number, if the machine has several.
pub(crate) fn origin(
    cpu: &Cpu,
    name: Option<usize>,
    write: Option<Write>,
    symbols: &Symbols,
) -> Origin {
    let mut origin = Origin::default();
    let capture = (!symbols.is_empty())
        .then(|| Capture::of(cpu, write))
        .flatten();
    let instruction = capture.as_ref().map(|capture| capture.stack.instruction);
    (origin.instruction, origin.cpu) = (instruction.or_else(|| Some(cpu.instruction())), name);
    if let Some(mut capture) = capture {
        if symbols.has_modules() {
            capture.stack.callers = callers_with_code(cpu).unwrap_or_default();
        }
        let symbols = symbols.clone();
        origin.unwind = Some(Arc::new(move || symbols.backtrace(&capture.stack())));
    }
    origin
}

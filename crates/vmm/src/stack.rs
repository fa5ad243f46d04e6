//! A copy of what a vCPU was doing, from which a backtrace can be made later.

use std::sync::Arc;

use headcrash_devices::Origin;

use crate::Symbols;
use crate::instruction::{self, Context, Write};
use crate::kvm::{Cpu, View, code_address, is_64_bit_code, is_pvm};

/// Most kernels' stacks are no larger.
const COPIED_BYTES: usize = 16 << 10;

#[derive(Clone, Debug)]
pub(crate) struct Stack {
    /// The linear address of the current instruction.
    pub(crate) next_instruction: u64,
    /// The same, or else the start of the instruction that has just halted, or written to a device.
    pub(crate) instruction: u64,
    /// The bytes there.
    pub(crate) code: Vec<u8>,
    pub(crate) stack_pointer: u64,
    pub(crate) frame_pointer: u64,
    /// 2, 4 or 8, by the mode of the code.
    pub(crate) word_bytes: u64,
    /// From the stack pointer up.
    bytes: Vec<u8>,
}

impl Stack {
    pub(crate) const CODE_BYTES: usize = 32;

    /// `write` is the access that the vCPU has just left the guest for, if that was a write.
    pub(crate) fn of(cpu: &Cpu, write: Option<Write>) -> Option<Stack> {
        let (regs, sregs) = (cpu.fd.get_regs().ok()?, cpu.fd.get_sregs().ok()?);
        let view = View {
            vm: cpu.vm(),
            sregs: &sregs,
        };
        let in_segment = sregs.ss.base.wrapping_add(regs.rsp) & u64::from(u32::MAX);
        let (word_bytes, top) = match (is_64_bit_code(&sregs), sregs.cs.db) {
            (true, _) => (8, regs.rsp),
            (_, 1) => (4, in_segment),
            _ => (2, in_segment),
        };
        let next_instruction = code_address(&sregs, regs.rip);
        let context = Context {
            regs: &regs,
            word_bytes,
        };
        let passed = match write {
            Some(write) => passed_bytes(view, &context, write, next_instruction),
            // It waits after its `hlt`, which may be the last byte of a function.
            None => u64::from(cpu.is_halted() == Ok(true)),
        };
        let instruction = next_instruction.wrapping_sub(passed);
        let copied = if word_bytes == 2 { 0 } else { COPIED_BYTES };
        Some(Stack {
            next_instruction,
            instruction,
            code: view.read(instruction, Self::CODE_BYTES),
            stack_pointer: regs.rsp,
            frame_pointer: regs.rbp,
            word_bytes,
            bytes: view.read(top, copied),
        })
    }

    pub(crate) fn word(&self, address: u64) -> Option<u64> {
        let offset = usize::try_from(address.checked_sub(self.stack_pointer)?).ok()?;
        let bytes = self.bytes.get(offset..)?.get(..self.word_bytes as usize)?;
        Some((bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte)))
    }
}

/// Where a vCPU is. `name` is its number, if the machine has several.
pub(crate) fn origin(
    cpu: &Cpu,
    name: Option<usize>,
    write: Option<Write>,
    symbols: &Symbols,
) -> Origin {
    let mut origin = Origin::default();
    let stack = (!symbols.is_empty())
        .then(|| Stack::of(cpu, write))
        .flatten();
    let instruction = stack.as_ref().map(|stack| stack.next_instruction);
    (origin.instruction, origin.cpu) = (instruction.or_else(|| Some(cpu.instruction())), name);
    if let Some(stack) = stack {
        let symbols = symbols.clone();
        origin.unwind = Some(Arc::new(move || symbols.backtrace(&stack)));
    }
    origin
}

/// How far KVM has moved the instruction pointer past the start of a write.
fn passed_bytes(view: View<'_>, context: &Context<'_>, write: Write, address: u64) -> u64 {
    const REPEAT: u8 = 0xF3;
    let code = view.read(address, instruction::LONGEST);
    // The CPU stops before an `out`, and KVM's emulator after it, unless it is repeated.
    if context.starts_with(write, &code)
        && (code[..2.min(code.len())].contains(&REPEAT) || !is_pvm())
    {
        return 0;
    }
    // The page before may not be mapped.
    let mut lengths = (1..=instruction::LONGEST).rev();
    let before = lengths.find_map(|length| {
        let bytes = view.read(address.wrapping_sub(length as u64), length);
        (bytes.len() == length).then_some(bytes)
    });
    (context.length_of(write, &before.unwrap_or_default())).unwrap_or(0) as u64
}

//! Walks a stack from each function to its caller.
//!
//! Call frame information is best, but linker scripts often discard it. Then the frame pointer is
//! tried, and then a search of the stack for a call to this very function, or through a pointer.
//! A caller counts only if its return address follows a call, or a table marks a trap.

use gimli::{
    BaseAddresses, CfaRule, DebugFrame, EhFrame, Register, RegisterRule, UnwindContext,
    UnwindSection, X86, X86_64,
};
use headcrash_devices::Frame;
use iced_x86::{Instruction, Mnemonic, OpKind};

use super::program::{Program, Reader};
use crate::instruction::{self, LONGEST};
use crate::stack::Stack;

const MAX_FRAMES: usize = 24;
/// How many words a function may have pushed for a call of its own.
const MAX_ARGUMENTS: usize = 12;

pub(super) struct Unwinder<'a> {
    names: &'a Program,
    code: &'a Program,
    slide: u64,
    stack: &'a Stack,
}

/// A function's registers.
#[derive(Clone, Copy)]
struct Place {
    /// As linked, and within the instruction that it is carrying out.
    address: u64,
    stack_pointer: u64,
    frame_pointer: u64,
}

/// The instruction before a return address.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    To(u64),
    Indirect,
}

impl<'a> Unwinder<'a> {
    pub(super) fn new(names: &'a Program, code: &'a Program, slide: u64, stack: &'a Stack) -> Self {
        Unwinder {
            names,
            code,
            slide,
            stack,
        }
    }

    pub(super) fn backtrace(&self) -> Vec<Frame> {
        let mut place = Place {
            address: self.stack.instruction.wrapping_sub(self.slide),
            stack_pointer: self.stack.stack_pointer,
            frame_pointer: self.stack.frame_pointer,
        };
        let mut frames = self.names.frames(place.address, self.stack.instruction);
        while frames.len() < MAX_FRAMES
            && let Some(caller) = self.caller(place)
        {
            // A function that ended in a jump, or was interrupted, has left only this trace.
            if let Some(Call::To(target)) = self.call_at(caller)
                && let Some(skipped) = self.names.function(target)
                && !skipped.addresses.contains(&place.address)
                && !frames.iter().any(|it| skipped.name() == it.function)
            {
                frames.extend((self.names.frames(target, target.wrapping_add(self.slide))).pop());
            }
            let return_address = caller.address.wrapping_add(self.slide).wrapping_add(1);
            frames.extend(self.names.frames(caller.address, return_address));
            place = caller;
        }
        frames.truncate(MAX_FRAMES);
        frames
    }

    fn caller(&self, place: Place) -> Option<Place> {
        if let Some(caller) = self.by_call_frame_information(place) {
            let trapped = || self.is_signal_frame(place).then_some(caller);
            return self.checked(place, caller).or_else(trapped);
        }
        let word = self.stack.word_bytes;
        let this = Some(Call::To(
            self.names.function(place.address)?.addresses.start,
        ));
        let saved = self.stack.word(place.frame_pointer);
        let linked =
            saved.and_then(|saved| self.returning(place.frame_pointer.wrapping_add(word), saved));
        let linked = linked.and_then(|caller| self.checked(place, caller));
        if linked.is_some_and(|caller| self.call_at(caller) == this) {
            return linked;
        }
        let end = linked.map_or(u64::MAX, |_| place.frame_pointer);
        let slots = (place.stack_pointer..end).step_by(word as usize);
        let mut candidates = slots.map_while(|slot| self.returning(slot, place.frame_pointer));
        let found = candidates.find(|&caller| self.call_at(caller) == this);
        found
            .and_then(|caller| self.checked(place, caller))
            .or(linked)
            .or_else(|| self.caller_through_pointer(place))
    }

    /// Such a call does not name its target, so one is believed only just above the function's
    /// variables. Among those lie the return addresses of calls that are long over.
    fn caller_through_pointer(&self, place: Place) -> Option<Place> {
        let (start, word) = (
            self.names.function(place.address)?.addresses.start,
            self.stack.word_bytes,
        );
        let (_, code) = self.code.code_around(start)?;
        let passed = code.get(..(place.address - start) as usize)?;
        let lowest = place.stack_pointer.checked_add(frame_bytes(passed, word))?;
        let slots = (lowest..u64::MAX)
            .step_by(word as usize)
            .take(MAX_ARGUMENTS + 1);
        let mut callers = slots
            .filter_map(|slot| self.checked(place, self.returning(slot, place.frame_pointer)?));
        callers
            .next()
            .filter(|&caller| self.call_at(caller) == Some(Call::Indirect))
    }

    /// The caller whose return address is in this slot of the stack.
    fn returning(&self, slot: u64, frame_pointer: u64) -> Option<Place> {
        Some(Place {
            address: (self.stack.word(slot)?.wrapping_sub(self.slide)).wrapping_sub(1),
            stack_pointer: slot.wrapping_add(self.stack.word_bytes),
            frame_pointer,
        })
    }

    fn checked(&self, callee: Place, caller: Place) -> Option<Place> {
        let follows_call = !self.code.has_code() || self.call_at(caller).is_some();
        let is_further_up = caller.stack_pointer > callee.stack_pointer;
        (follows_call && is_further_up && self.names.has_name(caller.address)).then_some(caller)
    }

    fn call_at(&self, caller: Place) -> Option<Call> {
        let (before, rest) = self.code.code_around(caller.address)?;
        let mut code = before[before.len().saturating_sub(LONGEST - 1)..].to_vec();
        code.push(*rest.first()?);
        let end = caller.address.wrapping_add(1);
        let candidates = Vec::from_iter(instruction::ending_at(&code, self.stack.word_bytes, end));
        let direct = candidates.iter().filter(|it| it.is_call_near());
        let target = direct
            .map(Instruction::near_branch_target)
            .find(|&it| self.names.has_name(it));
        let is_indirect = candidates.iter().any(Instruction::is_call_near_indirect);
        target
            .map(Call::To)
            .or(is_indirect.then_some(Call::Indirect))
    }

    /// Whether the table says that a trap entered this function, and no call.
    fn is_signal_frame(&self, place: Place) -> bool {
        let (start, bytes) = self.code.eh_frame.clone();
        let bases = BaseAddresses::default().set_eh_frame(start);
        let mut table = EhFrame::from(bytes);
        table.set_address_size(self.stack.word_bytes as u8);
        let entry = table.fde_for_address(&bases, place.address, EhFrame::cie_from_offset);
        entry.is_ok_and(|entry| entry.is_signal_trampoline())
    }

    fn by_call_frame_information(&self, place: Place) -> Option<Place> {
        let address_size = self.stack.word_bytes as u8;
        [self.code, self.names].into_iter().find_map(|program| {
            let (start, bytes) = program.eh_frame.clone();
            let bases = BaseAddresses::default().set_eh_frame(start);
            let mut eh_frame = EhFrame::from(bytes);
            let mut debug_frame = DebugFrame::from(program.debug_frame.clone());
            eh_frame.set_address_size(address_size);
            debug_frame.set_address_size(address_size);
            (self.by_table(&eh_frame, &bases, place))
                .or_else(|| self.by_table(&debug_frame, &bases, place))
        })
    }

    /// `None` if the table does not cover the place, or needs a register that is not followed.
    fn by_table<T: UnwindSection<Reader>>(
        &self,
        table: &T,
        bases: &BaseAddresses,
        place: Place,
    ) -> Option<Place> {
        let [stack_pointer, frame_pointer, return_address]: [Register; 3] =
            match self.stack.word_bytes {
                8 => [X86_64::RSP, X86_64::RBP, X86_64::RA],
                _ => [X86::ESP, X86::EBP, X86::RA],
            };
        let mut context = UnwindContext::new();
        let row =
            table.unwind_info_for_address(bases, &mut context, place.address, T::cie_from_offset);
        let row = row.ok()?;
        let top = match *row.cfa() {
            CfaRule::RegisterAndOffset { register, offset } if register == stack_pointer => {
                place.stack_pointer.wrapping_add_signed(offset)
            }
            CfaRule::RegisterAndOffset { register, offset } if register == frame_pointer => {
                place.frame_pointer.wrapping_add_signed(offset)
            }
            _ => return None,
        };
        let slot = |register| match row.register(register)? {
            RegisterRule::Offset(offset) => Some(top.wrapping_add_signed(offset)),
            _ => None,
        };
        let saved = slot(frame_pointer).and_then(|slot| self.stack.word(slot));
        let caller = self.returning(slot(return_address)?, saved.unwrap_or(place.frame_pointer))?;
        Some(Place {
            stack_pointer: top,
            ..caller
        })
    }
}

/// At least this much of the stack is taken by a function that starts with this code.
fn frame_bytes(mut code: &[u8], word: u64) -> u64 {
    const PROLOGUE_INSTRUCTIONS: usize = 12;
    let instructions = std::iter::from_fn(|| {
        let instruction = instruction::decode(code, word, 0)?;
        code = &code[instruction.len()..];
        Some(instruction)
    });
    let mut instructions = instructions
        .filter(|it| !matches!(it.mnemonic(), Mnemonic::Endbr32 | Mnemonic::Endbr64))
        // What follows these may be another function.
        .take_while(|it| !matches!(it.mnemonic(), Mnemonic::Ret | Mnemonic::Jmp))
        .peekable();
    let is_push =
        |it: &Instruction| it.mnemonic() == Mnemonic::Push && it.op0_kind() == OpKind::Register;
    let pushes = std::iter::from_fn(|| instructions.next_if(is_push)).count() as u64;
    let reserved = instructions.take(PROLOGUE_INSTRUCTIONS).find_map(|it| {
        let is_stack_pointer = it.op0_register().full_register() == iced_x86::Register::RSP;
        let count = u16::try_from(it.try_immediate(1).ok()?).ok();
        count.filter(|_| it.mnemonic() == Mnemonic::Sub && is_stack_pointer)
    });
    pushes * word + u64::from(reserved.unwrap_or(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prologue_tells_the_least_size_of_its_frame() {
        for (code, word, bytes) in [
            // endbr64; push rbp; push r15; sub rsp, 18h
            (
                &b"\xF3\x0F\x1E\xFA\x55\x41\x57\x48\x83\xEC\x18"[..],
                8,
                0x28,
            ),
            // push ebp; mov ebp, esp; sub esp, 200h
            (b"\x55\x89\xE5\x81\xEC\0\x02\0\0", 4, 0x204),
            // ret; sub rsp, 18h
            (b"\xC3\x48\x83\xEC\x18", 8, 0),
            // sub r12, 18h
            (b"\x49\x83\xEC\x18", 8, 0),
        ] {
            assert_eq!(frame_bytes(code, word), bytes, "{code:x?}");
        }
    }
}

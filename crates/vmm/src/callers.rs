//! Tells one call stack of the guest's from another, without symbols.
//!
//! A stack also holds the return addresses of calls that are long over. A live one follows a call to
//! the function at hand, so the code at each call's target is read to see how far it reaches.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::ops::Range;

use iced_x86::Mnemonic;

use crate::instruction;
use crate::kvm::{Cpu, View, code_address, word_bytes};
use crate::stack::{little_endian, stack_address};

/// What lies further up is often another thread's stack.
const SEARCHED_BYTES: usize = 2048;
const MOST_FRAMES: usize = 12;
/// So many reach from a port helper, through the driver, to the code that called it.
const INNER_FRAMES: usize = 4;
const LONGEST_FUNCTION: usize = 16 << 10;
/// A longer `jmp` is taken for a tail call.
const LONGEST_JUMP: u64 = 2048;
/// How many tail calls in a row are followed.
const MOST_TAIL_CALLS: u8 = 2;
/// The longest call has a REX prefix, a SIB byte and a 32-bit displacement.
const LONGEST_CALL: usize = 8;
/// Stacks hold data too, so what has been decoded is forgotten after this many words.
const MOST_DECODED: usize = 1 << 16;

/// Reads up to so many bytes of the guest's, at a linear address.
type Read<'a> = &'a dyn Fn(u64, usize) -> Vec<u8>;

/// The instruction before a return address.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Call {
    Indirect,
    To(u64),
}

#[derive(Clone)]
struct Function {
    code: Range<u64>,
    /// The targets of its jumps that leave that range.
    exits: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct Callers {
    /// By return address.
    calls: HashMap<u64, Option<Call>>,
    /// By start.
    functions: HashMap<u64, Function>,
}

impl Callers {
    /// A hash of the vCPU's instruction and of its callers. The upper half covers only the innermost.
    pub(crate) fn hash(&mut self, cpu: &Cpu) -> Option<u64> {
        let frames = self.of(cpu)?;
        let hash =
            |frames: &[u64]| BuildHasherDefault::<DefaultHasher>::new().hash_one(frames) >> 32;
        Some(hash(&frames[..frames.len().min(INNER_FRAMES)]) << 32 | hash(&frames))
    }

    /// The vCPU's instruction, and then the return address of each call that is under way.
    pub(crate) fn of(&mut self, cpu: &Cpu) -> Option<Vec<u64>> {
        let (regs, sregs) = (cpu.fd.get_regs().ok()?, cpu.fd.get_sregs().ok()?);
        let view = View {
            vm: cpu.vm(),
            sregs: &sregs,
        };
        if self.calls.len() > MOST_DECODED {
            *self = Self::default();
        }
        let width = word_bytes(&sregs);
        // A 16-bit return address lacks its segment.
        let searched = if width == 2 { 0 } else { SEARCHED_BYTES };
        let stack = view.read(stack_address(&regs, &sregs), searched);
        let words = (stack.chunks_exact(width as usize)).map(little_endian);
        let read = |address, length| view.read(address, length);
        Some(self.walk(code_address(&sregs, regs.rip), words, width, &read))
    }

    fn walk(
        &mut self,
        instruction: u64,
        words: impl Iterator<Item = u64>,
        width: u64,
        read: Read,
    ) -> Vec<u64> {
        let returns = Vec::from_iter(words.filter_map(|word| {
            let call = self
                .calls
                .entry(word)
                .or_insert_with(|| call_before(word, width, read));
            Some((word, (*call)?))
        }));
        let (mut frames, mut current, mut rest) = (vec![instruction], instruction, &returns[..]);
        while frames.len() < MOST_FRAMES {
            let direct = rest.iter().position(|&(_, call)| {
                matches!(call, Call::To(start) if self.reaches(start, current, MOST_TAIL_CALLS, width, read))
            });
            let indirect = || rest.iter().position(|&(_, call)| call == Call::Indirect);
            let Some(index) = direct.or_else(indirect) else {
                break;
            };
            (current, rest) = (rest[index].0, &rest[index + 1..]);
            frames.push(current);
        }
        frames
    }

    /// Whether a call to `start` can be at `address` without a further call.
    fn reaches(
        &mut self,
        start: u64,
        address: u64,
        tail_calls: u8,
        width: u64,
        read: Read,
    ) -> bool {
        let function = self
            .functions
            .entry(start)
            .or_insert_with(|| function_at(start, width, read));
        function.code.contains(&address)
            || tail_calls > 0
                && (function.exits.clone().into_iter())
                    .any(|exit| self.reaches(exit, address, tail_calls - 1, width, read))
    }
}

fn call_before(address: u64, width: u64, read: Read) -> Option<Call> {
    let code = read(address.checked_sub(LONGEST_CALL as u64)?, LONGEST_CALL);
    let endings = instruction::ending_at(code.get(..LONGEST_CALL)?, width, address);
    let calls = endings.filter_map(|it| match it.is_call_near() {
        true => Some(Call::To(it.near_branch_target())),
        false => it.is_call_near_indirect().then_some(Call::Indirect),
    });
    // The end of a direct call can look like a call through a pointer too.
    calls.max()
}

/// A function ends at the first return or jump that no earlier branch leads past. With a jump table
/// its branches are not known, and it ends where the padding starts.
fn function_at(start: u64, width: u64, read: Read) -> Function {
    let code = read(start, LONGEST_FUNCTION);
    let (mut length, mut furthest, mut has_table, mut exits) = (0, start, false, Vec::new());
    while let Some(it) =
        instruction::decode(&code[length..], width, start.wrapping_add(length as u64))
    {
        length += it.len();
        let is_jump = it.is_jmp_short_or_near();
        if is_jump || it.is_jcc_short_or_near() {
            let (target, reach) = (
                it.near_branch_target(),
                if is_jump {
                    LONGEST_JUMP
                } else {
                    LONGEST_FUNCTION as u64
                },
            );
            if target.wrapping_sub(it.ip()) < reach {
                furthest = furthest.max(target);
            } else if !(start..it.ip()).contains(&target) {
                exits.push(target);
            }
        }
        has_table |= it.is_jmp_near_indirect();
        let is_last = match it.mnemonic() {
            Mnemonic::Int3 => true,
            Mnemonic::Ret | Mnemonic::Jmp | Mnemonic::Ud2 => !has_table,
            _ => false,
        };
        if is_last && it.next_ip() > furthest {
            break;
        }
    }
    Function {
        code: start..start.saturating_add(length as u64),
        exits,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_that_are_over_are_passed_by() {
        let mut memory = vec![0xCC; 0x100];
        let mut put =
            |address: usize, code: &[u8]| memory[address..][..code.len()].copy_from_slice(code);
        put(0x10, b"\xC3"); // helper: ret
        put(0x20, b"\xE8\xEB\xFF\xFF\xFF\x74\x01\xC3\xEE\xC3"); // issue: call helper; jz 1f; ret; 1: out; ret
        put(0x40, b"\xEB\xDE"); // read: jmp issue
        put(0x50, b"\xE8\xEB\xFF\xFF\xFF\xC3"); // load: call read; ret
        put(0x60, b"\xFF\xD0\xE8\xA9\xFF\xFF\xFF\xC3"); // main: call rax; call helper; ret
        let read = |address: u64, length| {
            let rest = memory.get(address as usize..).unwrap_or_default();
            rest[..rest.len().min(length)].to_vec()
        };
        let stack = [0x25, 7, 0x55, 0x67, 0x62];
        let frames = Callers::default().walk(0x28, stack.into_iter(), 8, &read);
        assert_eq!(frames, [0x28, 0x55, 0x62]);
    }
}

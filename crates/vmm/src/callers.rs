//! Tells one call stack of the guest's from another, without symbols.
//!
//! A stack also holds the return addresses of calls that are long over. A live one follows a call to
//! the function at hand. No other function starts between that one's start and its current
//! instruction, so of all the calls on the stack, the live one has the nearest target below.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::instruction;
use crate::kvm::{Cpu, View, code_address, word_bytes};
use crate::stack::stack_address;

/// What lies further up is often another thread's stack.
const SEARCHED_BYTES: usize = 2048;
const MOST_FRAMES: usize = 12;
/// So many reach from a port helper, through the driver, to the code that called it.
const INNER_FRAMES: usize = 4;
/// A call to an address further below an instruction is taken for a call to another function.
const LONGEST_FUNCTION: u64 = 8192;
/// The longest call has a REX prefix, a SIB byte and a 32-bit displacement.
const LONGEST_CALL: usize = 8;
/// Stacks hold data too, so the decoded words are forgotten when there are this many.
const MOST_DECODED: usize = 1 << 16;

/// A word on the stack that follows a call instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Return {
    address: u64,
    /// `None` for a call through a pointer.
    target: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Callers {
    decoded: HashMap<u64, Option<Return>>,
}

impl Callers {
    /// A hash of the vCPU's instruction and of its callers. The upper half covers only the innermost.
    pub(crate) fn hash(&mut self, cpu: &Cpu) -> Option<u64> {
        let (regs, sregs) = (cpu.fd.get_regs().ok()?, cpu.fd.get_sregs().ok()?);
        let view = View {
            vm: cpu.vm(),
            sregs: &sregs,
        };
        if self.decoded.len() > MOST_DECODED {
            self.decoded.clear();
        }
        let width = word_bytes(&sregs);
        // A 16-bit return address lacks its segment.
        let searched = if width == 2 { 0 } else { SEARCHED_BYTES };
        let stack = view.read(stack_address(&regs, &sregs), searched);
        let returns = stack.chunks_exact(width as usize).filter_map(|bytes| {
            let word = (bytes.iter().rev()).fold(0, |word, &byte| word << 8 | u64::from(byte));
            *(self.decoded.entry(word)).or_insert_with(|| return_at(view, width, word))
        });
        let calls = live_calls(code_address(&sregs, regs.rip), &Vec::from_iter(returns));
        let hash = |calls: &[u64]| BuildHasherDefault::<DefaultHasher>::new().hash_one(calls) >> 32;
        Some(hash(&calls[..calls.len().min(INNER_FRAMES)]) << 32 | hash(&calls))
    }
}

fn return_at(view: View<'_>, width: u64, address: u64) -> Option<Return> {
    let code = view.read(address.checked_sub(LONGEST_CALL as u64)?, LONGEST_CALL);
    let calls = instruction::ending_at(code.get(..LONGEST_CALL)?, width, address);
    let targets = calls.filter_map(|call| match call.is_call_near() {
        true => Some(Some(call.near_branch_target())),
        false => call.is_call_near_indirect().then_some(None),
    });
    // The end of a direct call can look like a call through a pointer too.
    targets.max().map(|target| Return { address, target })
}

/// The instruction, and then the return address of each call that is under way.
fn live_calls(instruction: u64, mut stack: &[Return]) -> Vec<u64> {
    let (mut calls, mut current) = (vec![instruction], instruction);
    while !stack.is_empty() && calls.len() <= MOST_FRAMES {
        let distances = stack.iter().enumerate().filter_map(|(index, call)| {
            let distance = current.checked_sub(call.target?)?;
            (distance < LONGEST_FUNCTION).then_some((distance, index))
        });
        // Without a direct call, the function was reached through a pointer or by a jump.
        let index = distances.min().map_or(0, |(_, index)| index);
        (current, stack) = (stack[index].address, &stack[index + 1..]);
        calls.push(current);
    }
    calls
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_that_are_over_are_passed_by() {
        let call = |address, target| Return { address, target };
        // A helper at 1000h, the driver at 1100h, its caller at 9000h, and `main` at 20000h.
        let stack = [
            call(0x1120, Some(0x1000)),
            call(0x9040, Some(0x1100)),
            call(0x2_0010, None),
            call(0x2_0020, Some(0x9000)),
            call(0x5_0000, None),
        ];
        assert_eq!(
            live_calls(0x1180, &stack),
            [0x1180, 0x9040, 0x2_0020, 0x5_0000]
        );
    }
}

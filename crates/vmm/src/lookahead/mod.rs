//! Finds whether a vCPU is about to read a port at once, by interpreting its next instructions.
//!
//! No clock can tell: an exit takes up to 80 µs, and varies by far more than the 400 ns that an ATA
//! driver must wait. Single steps do not work on every KVM. The interpreter knows only quick integer
//! instructions, and takes anything else for a wait, so an answer is never a guess.

mod state;
#[cfg(test)]
mod tests;

use std::ops::Range;

use iced_x86::{Code, ConditionCode, Instruction, Mnemonic, OpKind, Register};

use crate::kvm::{Cpu, View};
use state::State;

/// The cost of what counts as "at once". A plain instruction costs 1, so a processor of 1 GHz needs
/// about 200 ns for this.
const BUDGET: u32 = 200;
const RDTSC_COST: u32 = 40;
/// It is RAM here, but an access to it is a bus cycle on a real machine.
const VIDEO_MEMORY: Range<u64> = 0xA_0000..0xC_0000;

/// Whether the vCPU, which has just written to one of `ports`, reads one before it does anything
/// that takes time.
pub(crate) fn reads_at_once(cpu: &Cpu, ports: &[u16]) -> bool {
    let (Ok(regs), Ok(sregs)) = (cpu.fd.get_regs(), cpu.fd.get_sregs()) else {
        return false;
    };
    let (vm, sregs) = (cpu.vm(), &sregs);
    let view = View { vm, sregs };
    let memory = |address, length| match view.physical(address) {
        Some(place) if !VIDEO_MEMORY.contains(&place.0) => view.read(address, length),
        _ => Vec::new(),
    };
    next_read(State::new(&regs, sregs, &memory), ports).is_some_and(|port| ports.contains(&port))
}

/// The port of the next `in`, if that is sure to come within the budget.
fn next_read(mut state: State, ports: &[u16]) -> Option<u16> {
    let (mut flags, mut spent) = (None, 0);
    while spent < BUDGET {
        let instruction = state.fetch()?;
        let port = |operand| state.operand(&instruction, operand)?.map(|it| it as u16);
        match instruction.mnemonic() {
            Mnemonic::In => return port(1),
            // Some KVMs report a write before they move past its instruction.
            Mnemonic::Out if spent == 0 && ports.contains(&port(0)?) => {}
            Mnemonic::Rdtsc => {
                state.set_register(Register::EAX, None);
                state.set_register(Register::EDX, None);
                spent += RDTSC_COST;
            }
            _ => execute(&instruction, &mut state, &mut flags)?,
        }
        spent += 1;
    }
    None
}

/// `None` if the instruction may take time, or if where it leads is not known.
fn execute(instruction: &Instruction, state: &mut State, flags: &mut Option<Flags>) -> Option<()> {
    use Mnemonic::*;
    let operand = |number| state.operand(instruction, number);
    let bits = |number| state::operand_bytes(instruction, number) as u32 * 8;
    let pushed_bytes = instruction.stack_pointer_increment().unsigned_abs() as usize;
    let is_near = instruction.op0_kind() != OpKind::FarBranch16
        && instruction.op0_kind() != OpKind::FarBranch32
        && !instruction.is_call_far_indirect()
        && !instruction.is_jmp_far_indirect();
    let holds = || flags.and_then(|flags| flags.meet(instruction.condition_code()));
    let result = match instruction.mnemonic() {
        _ if instruction.has_lock_prefix() || !is_near => return None,
        Nop | Endbr32 | Endbr64 | Cli | Sti | Cld => return Some(()),
        Push => return state.push(operand(0)?, pushed_bytes),
        Call => {
            let target = operand(0)??;
            state.push(Some(instruction.next_ip()), pushed_bytes)?;
            return state.jump(target);
        }
        Ret => {
            let size = pushed_bytes - usize::from(instruction.immediate16());
            let target = state.pop(size, pushed_bytes)??;
            return state.jump(target);
        }
        Leave => {
            return state.leave(match instruction.code() {
                Code::Leavew => Register::BP,
                Code::Leaved => Register::EBP,
                _ => Register::RBP,
            });
        }
        Jmp => return state.jump(operand(0)??),
        _ if instruction.is_jcc_short_or_near() => {
            return state.jump(if holds()? {
                operand(0)??
            } else {
                instruction.next_ip()
            });
        }
        Seta | Setae | Setb | Setbe | Sete | Setne | Setg | Setge | Setl | Setle | Sets | Setns => {
            holds().map(u64::from)
        }
        Pop => state.pop(pushed_bytes, pushed_bytes)?,
        Mov | Movzx => operand(1)?,
        Movsx | Movsxd => operand(1)?.map(|it| sign_extended(it, bits(1)).cast_unsigned()),
        Lea => state.address(instruction, 1),
        Imul if instruction.op_count() > 1 => {
            let last = instruction.op_count() - 1;
            let factors = operand(last - 1)?.zip(operand(last)?);
            *flags = None;
            factors.map(|(left, right)| left.wrapping_mul(right))
        }
        mnemonic @ (Add | Sub | Cmp | And | Test | Or | Xor | Inc | Dec | Shl | Shr) => {
            let is_self_cancelling = matches!(mnemonic, Xor | Sub)
                && instruction.op_kinds().all(|it| it == OpKind::Register)
                && instruction.op0_register() == instruction.op1_register();
            let operands = match mnemonic {
                _ if is_self_cancelling => Some((0, 0)),
                Inc | Dec => operand(0)?.zip(Some(1)),
                _ => operand(0)?.zip(operand(1)?),
            };
            let outcome = operands.map(|(left, right)| calculate(mnemonic, left, right, bits(0)));
            *flags = outcome.and_then(|(_, flags)| flags);
            if matches!(mnemonic, Cmp | Test) {
                return Some(());
            }
            outcome.map(|(result, _)| result)
        }
        _ => return None,
    };
    state.set_destination(instruction, result)
}

fn sign_extended(value: u64, bits: u32) -> i64 {
    (value << (64 - bits)).cast_signed() >> (64 - bits)
}

/// The result of an operation on operands of `bits` bits, and its flags if they are worked out.
fn calculate(mnemonic: Mnemonic, left: u64, right: u64, bits: u32) -> (u64, Option<Flags>) {
    use Mnemonic::*;
    // At the top of a word, operands of every size carry and overflow alike.
    let unused = 64 - bits;
    let count = right & if bits == 64 { 63 } else { 31 };
    let (a, b) = (left << unused, right << unused);
    let (signed_a, signed_b) = (a.cast_signed(), b.cast_signed());
    let ((result, carry), overflow) = match mnemonic {
        Shl => return (left << count, None),
        Shr => return (left >> count, None),
        Add | Inc => (a.overflowing_add(b), signed_a.overflowing_add(signed_b).1),
        Sub | Cmp | Dec => (a.overflowing_sub(b), signed_a.overflowing_sub(signed_b).1),
        And | Test => ((a & b, false), false),
        Or => ((a | b, false), false),
        _ => ((a ^ b, false), false),
    };
    let flags = Flags {
        carry: (!matches!(mnemonic, Inc | Dec)).then_some(carry),
        zero: result == 0,
        sign: result.cast_signed() < 0,
        overflow,
    };
    (result >> unused, Some(flags))
}

#[derive(Clone, Copy)]
struct Flags {
    carry: Option<bool>,
    zero: bool,
    sign: bool,
    overflow: bool,
}

impl Flags {
    fn meet(self, condition: ConditionCode) -> Option<bool> {
        let is_less = self.sign != self.overflow;
        Some(match condition {
            ConditionCode::e => self.zero,
            ConditionCode::ne => !self.zero,
            ConditionCode::s => self.sign,
            ConditionCode::ns => !self.sign,
            ConditionCode::o => self.overflow,
            ConditionCode::no => !self.overflow,
            ConditionCode::b => self.carry?,
            ConditionCode::ae => !self.carry?,
            ConditionCode::be => self.carry? || self.zero,
            ConditionCode::a => !(self.carry? || self.zero),
            ConditionCode::l => is_less,
            ConditionCode::ge => !is_less,
            ConditionCode::le => is_less || self.zero,
            ConditionCode::g => !(is_less || self.zero),
            _ => return None,
        })
    }
}

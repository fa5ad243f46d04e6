//! Tells the instructions that a polling loop is made of from all others.

use iced_x86::{ConditionCode, Instruction, Mnemonic, OpKind};

use crate::instruction::decode;

/// What an instruction can depend on, beside the general registers and the flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    /// At most the stack.
    Stack,
    /// Any address, which may be a device's.
    Memory,
    Port,
}

/// `None` for any that may read a clock, change other state, or show that it is being stepped.
pub(super) fn reach(code: &[u8], word_bytes: u64) -> Option<Reach> {
    let instruction = decode(code, word_bytes, 0)?;
    // `mov`, `push` and `pop` also have forms for segment, control and debug registers.
    let mut registers =
        (0..instruction.op_count()).filter(|&it| instruction.op_kind(it) == OpKind::Register);
    if !registers.all(|operand| instruction.op_register(operand).is_gpr()) {
        return None;
    }
    match instruction.mnemonic() {
        Mnemonic::In => Some(Reach::Port),
        // These name an address, and do not access it.
        Mnemonic::Lea | Mnemonic::Nop => Some(Reach::Stack),
        _ if !is_plain(&instruction) => None,
        _ if instruction.op_kinds().any(|it| it == OpKind::Memory) => Some(Reach::Memory),
        _ => Some(Reach::Stack),
    }
}

fn is_plain(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    match instruction.mnemonic() {
        Add | Adc | Sub | Sbb | Inc | Dec | Neg | Cmp => true,
        And | Or | Xor | Not | Test | Bt | Btc | Btr | Bts => true,
        Rol | Ror | Rcl | Rcr | Sal | Sar | Shl | Shr => true,
        Mov | Movzx | Movsx | Movsxd | Xchg | Cmpxchg => true,
        Cbw | Cwde | Cdqe | Cwd | Cdq | Cqo => true,
        Push | Pop | Leave | Ret | Loop | Jcxz | Jecxz | Jrcxz => true,
        Pause | Cli | Endbr32 | Endbr64 => true,
        Call => instruction.is_call_near() || instruction.is_call_near_indirect(),
        Jmp => instruction.is_jmp_short_or_near() || instruction.is_jmp_near_indirect(),
        // A conditional jump, loop, move or set.
        _ => instruction.condition_code() != ConditionCode::None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_tells_the_time_or_leaves_the_loop_is_refused() {
        let refused: [&[u8]; 18] = [
            b"\x0F\x31",         // rdtsc
            b"\x0F\x01\xF9",     // rdtscp
            b"\x0F\x32",         // rdmsr
            b"\x0F\x33",         // rdpmc
            b"\x48\x0F\xC7\xF0", // rdrand rax
            b"\xC7\xF8\0\0\0\0", // xbegin
            b"\x9C\x90",         // pushf
            b"\xFB\x90",         // sti
            b"\xF4\x90",         // hlt
            b"\xCD\x13",         // int
            b"\xEE\x90",         // out
            b"\x17\x90",         // pop ss
            b"\x8E\xD0",         // mov ss, ax
            b"\x0F\x20\xD8",     // mov rax, cr3
            b"\x0F\xA1",         // pop fs
            b"\xFF\x2B",         // jmp far [rbx]
            b"\xCB",             // retf
            b"\x66",
        ];
        assert_eq!(refused.map(|code| reach(code, 8)), [None; 18]);
        assert_eq!(reach(b"\x17", 4), None, "pop ss");
        for (code, wanted) in [
            (&b"\xEB\xFE"[..], Reach::Stack),
            (b"\xF3\x90", Reach::Stack),
            (b"\x84\xC0", Reach::Stack),
            (b"\x75\xFE", Reach::Stack),
            (b"\x48\x8D\x03", Reach::Stack),
            (b"\x0F\x94\x03", Reach::Memory),
            (b"\x66\xED", Reach::Port),
            (b"\x48\x8B\x03", Reach::Memory),
            (b"\x0F\xB6\x45\xFF", Reach::Memory),
        ] {
            assert_eq!(reach(code, 8), Some(wanted), "{code:x?}");
        }
        // Outside long mode it is `dec eax`, and no prefix.
        assert_eq!(reach(b"\x48\x0F\x31", 4), Some(Reach::Stack));
    }
}

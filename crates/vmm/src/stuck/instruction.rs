//! Tells the instructions that a polling loop is made of from all others.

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
pub(super) fn reach(mut code: &[u8], is_64_bit: bool) -> Option<Reach> {
    while let [prefix, rest @ ..] = code
        && (matches!(
            prefix,
            0x26 | 0x2E | 0x36 | 0x3E | 0x64..=0x67 | 0xF0 | 0xF2 | 0xF3
        ) || is_64_bit && matches!(prefix, 0x40..=0x4F))
    {
        code = rest;
    }
    let by_operand = |mod_rm: u8| match mod_rm >> 6 {
        3 => Reach::Stack,
        _ => Reach::Memory,
    };
    let variant = |mod_rm: u8| mod_rm >> 3 & 7;
    Some(match *code {
        // The eight arithmetic operations, with two operands and with a constant.
        [opcode @ 0x00..=0x3F, mod_rm, ..] if opcode & 7 < 4 => by_operand(mod_rm),
        [opcode @ 0x00..=0x3F, ..] if opcode & 7 < 6 => Reach::Stack,
        // inc, dec, push, pop; jumps; lea; nop, pause, xchg, sign extension; test and mov of a constant.
        [
            0x40..=0x5F
            | 0x68
            | 0x6A
            | 0x70..=0x7F
            | 0x8D
            | 0x90..=0x99
            | 0xA8
            | 0xA9
            | 0xB0..=0xBF,
            ..,
        ] => Reach::Stack,
        // ret, leave; loop; call, jmp; cli.
        [
            0xC2 | 0xC3 | 0xC9 | 0xE0..=0xE3 | 0xE8 | 0xE9 | 0xEB | 0xFA,
            ..,
        ] => Reach::Stack,
        // movsxd; arithmetic, test, xchg, mov; shifts.
        [0x63 | 0x80..=0x8B | 0xC0 | 0xC1 | 0xD0..=0xD3, mod_rm, ..] => by_operand(mod_rm),
        [0xC6 | 0xC7, mod_rm, ..] if variant(mod_rm) == 0 => by_operand(mod_rm),
        // test, not, neg.
        [0xF6 | 0xF7, mod_rm, ..] if variant(mod_rm) < 4 => by_operand(mod_rm),
        // inc, dec, and near call, jmp and push.
        [0xFE | 0xFF, mod_rm, ..] if !matches!(variant(mod_rm), 3 | 5 | 7) => by_operand(mod_rm),
        [0xA0..=0xA3, ..] => Reach::Memory,
        [0xE4 | 0xE5 | 0xEC | 0xED, ..] => Reach::Port,
        // endbr; nop; jumps.
        [0x0F, 0x1E, 0xFA | 0xFB, ..] | [0x0F, 0x1F | 0x80..=0x8F, ..] => Reach::Stack,
        // cmov, setcc, bt, cmpxchg, movzx, movsx.
        [
            0x0F,
            0x40..=0x4F | 0x90..=0x9F | 0xA3 | 0xB0 | 0xB1 | 0xB6 | 0xB7 | 0xBA | 0xBE | 0xBF,
            mod_rm,
            ..,
        ] => by_operand(mod_rm),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whatever_tells_the_time_or_leaves_the_loop_is_refused() {
        let refused: [&[u8]; 13] = [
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
            b"\x66",
        ];
        assert_eq!(refused.map(|code| reach(code, true)), [None; 13]);
        for (code, wanted) in [
            (&b"\xEB\xFE"[..], Reach::Stack),
            (b"\xF3\x90", Reach::Stack),
            (b"\x84\xC0", Reach::Stack),
            (b"\x66\xED", Reach::Port),
            (b"\x48\x8B\x03", Reach::Memory),
            (b"\x0F\xB6\x45\xFF", Reach::Memory),
        ] {
            assert_eq!(reach(code, true), Some(wanted), "{code:x?}");
        }
        // Outside long mode it is `dec eax`, and no prefix.
        assert_eq!(reach(b"\x48\x0F\x31", false), Some(Reach::Stack));
    }
}

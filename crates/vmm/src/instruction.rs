//! Finds the start of the instruction that has just written to a device.
//!
//! KVM reports most writes with the instruction pointer already past them. x86 code cannot be read
//! backwards, so each length is tried, and the one that explains the write is taken.

use kvm_bindings::kvm_regs;

use crate::fast::Place;

pub(crate) const LONGEST: usize = 15;

/// A write that made the guest leave.
#[derive(Clone, Copy)]
pub(crate) struct Write {
    place: Place,
    width: usize,
    /// Its first byte.
    value: u8,
}

impl Write {
    pub(crate) fn new(place: Place, width: usize, data: &[u8]) -> Write {
        let value = data.first().copied().unwrap_or(0);
        Write {
            place,
            width,
            value,
        }
    }
}

/// A vCPU just after that.
pub(crate) struct Context<'a> {
    pub(crate) regs: &'a kvm_regs,
    /// 2, 4 or 8, by the mode of its code.
    pub(crate) word_bytes: u64,
}

/// The length of a ModRM byte and what follows from it, with 32-bit or 64-bit addresses.
pub(crate) fn operand_bytes(code: &[u8]) -> Option<usize> {
    let (mode, has_sib) = (code.first()? >> 6, code[0] & 7 == 4);
    let base = code.get(usize::from(has_sib && mode != 3))? & 7;
    let displacement = match mode {
        3 => return Some(1),
        0 if base != 5 => 0,
        1 => 1,
        _ => 4,
    };
    Some(1 + usize::from(has_sib) + displacement)
}

impl Context<'_> {
    /// The length of the instruction that ends where `before` does, if it made the write.
    pub(crate) fn length_of(&self, write: Write, before: &[u8]) -> Option<usize> {
        (1..=before.len()).find(|length| self.explains(write, &before[before.len() - length..]))
    }

    /// Whether this code starts with an instruction that makes such a write to a port.
    pub(crate) fn starts_with(&self, write: Write, code: &[u8]) -> bool {
        let mut starts = (1..=code.len().min(4)).map(|length| &code[..length]);
        matches!(write.place, Place::Port(_)) && starts.any(|it| self.explains(write, it))
    }

    fn explains(&self, write: Write, mut code: &[u8]) -> bool {
        let (mut is_short, mut rex) = (self.word_bytes == 2, 0);
        while let [prefix @ (0x66 | 0xF3), rest @ ..] = code {
            is_short ^= *prefix == 0x66;
            code = rest;
        }
        if let (8, [prefix @ 0x40..=0x4F, rest @ ..]) = (self.word_bytes, code) {
            (rex, code) = (*prefix, rest);
        }
        let [opcode, operands @ ..] = code else {
            return false;
        };
        let width = match (opcode & 1, rex & 8, is_short) {
            (0, ..) => 1,
            (_, 8, _) => 8,
            (.., true) => 2,
            _ => 4,
        };
        width == write.width
            && match (write.place, opcode, operands) {
                (Place::Port(port), 0xE6 | 0xE7, [number]) => port == u16::from(*number),
                (Place::Port(port), 0x6E | 0x6F | 0xEE | 0xEF, []) => port == self.regs.rdx as u16,
                (Place::Memory(address), ..) => self.stores(write, address, rex, *opcode, operands),
                _ => false,
            }
    }

    fn stores(&self, write: Write, address: u64, rex: u8, opcode: u8, operands: &[u8]) -> bool {
        let constant_bytes = match opcode {
            0xA2 | 0xA3 => {
                return operands.len() as u64 == self.word_bytes && operands[0] == address as u8;
            }
            // mov, xchg, and arithmetic with a register.
            0x86..=0x89 | 0x00 | 0x01 | 0x08 | 0x09 | 0x20 | 0x21 | 0x30 | 0x31 => 0,
            0x80 | 0x83 => 1,
            0x81 | 0xC6 | 0xC7 => write.width.min(4),
            _ => return false,
        };
        let Some(length) =
            operand_bytes(operands).filter(|it| it + constant_bytes == operands.len())
        else {
            return false;
        };
        let source = self.register(operands[0] >> 3 & 7, rex & 4);
        // Paging changes all but an address's place in its page.
        let target = self.target(rex, &operands[..length]);
        target.is_some_and(|it| (it ^ address) & 0xFFF == 0)
            && (opcode != 0x89 || source as u8 == write.value)
    }

    fn target(&self, rex: u8, operand: &[u8]) -> Option<u64> {
        let (mode, has_sib) = (operand[0] >> 6, operand[0] & 7 == 4);
        let (head, displacement) = operand.split_at_checked(1 + usize::from(has_sib))?;
        let last = head[head.len() - 1];
        let base = match (mode, last & 7) {
            (3, _) => return None,
            (0, 5) if self.word_bytes == 8 && !has_sib => self.regs.rip,
            (0, 5) => 0,
            (_, number) => self.register(number, rex & 1),
        };
        let index = match (has_sib, last >> 3 & 7, rex & 2) {
            (false, ..) | (_, 4, 0) => 0,
            (_, number, high) => self.register(number, high) << (last >> 6),
        };
        let displacement = match *displacement {
            [byte] => byte.cast_signed().into(),
            [a, b, c, d] => i32::from_le_bytes([a, b, c, d]).into(),
            _ => 0,
        };
        Some(base.wrapping_add(index).wrapping_add_signed(displacement))
    }

    fn register(&self, number: u8, high: u8) -> u64 {
        let r = self.regs;
        let bank = match high {
            0 => [r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi],
            _ => [r.r8, r.r9, r.r10, r.r11, r.r12, r.r13, r.r14, r.r15],
        };
        bank[usize::from(number)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_traced_to_the_start_of_its_instruction() {
        let regs = kvm_regs {
            rax: 7,
            rbx: 0xFFFF_8000_0000_5100,
            rcx: 2,
            rdx: 0x1F7,
            r8: 0x5100,
            r9: 1,
            ..Default::default()
        };
        let (port, memory) = (Place::Port(0x1F7), Place::Memory(0xFEBF_1138));
        let cases: [(u64, Place, usize, &[u8]); 10] = [
            (4, port, 1, b"\xEE"),
            (4, port, 2, b"\x66\xEF"),
            (2, port, 2, b"\xEF"),
            (8, memory, 4, b"\xC7\x43\x38\x01\0\0\0"), // mov dword [rbx+38h], 1
            (8, memory, 4, b"\x44\x89\x4B\x38"),       // mov [rbx+38h], r9d
            (8, memory, 4, b"\x45\x89\x48\x38"),       // mov [r8+38h], r9d
            (8, memory, 4, b"\x83\x4C\x8B\x30\x01"),   // or dword [rbx+rcx*4+30h], 1
            (8, memory, 2, b"\x66\xC7\x43\x38\x01\0"), // mov word [rbx+38h], 1
            (4, memory, 4, b"\xA3\x38\x11\xBF\xFE"),   // mov [FEBF1138h], eax
            (4, memory, 4, b"\xC7\x05\x38\x11\xBF\xFE\x01\0\0\0"),
        ];
        for (word_bytes, place, width, code) in cases {
            let context = Context {
                regs: &regs,
                word_bytes,
            };
            let write = Write {
                place,
                width,
                value: 1,
            };
            let before = [b"\x89\x41\x66", code].concat();
            assert_eq!(
                context.length_of(write, &before),
                Some(code.len()),
                "{code:x?}"
            );
            assert_eq!(context.length_of(write, b"\x90\x90\x31\xC0"), None);
        }
    }
}

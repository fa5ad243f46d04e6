//! Decodes the guest's code, and finds the start of the instruction that has just written to a device.
//!
//! KVM reports most writes with the instruction pointer already past them. x86 code cannot be read
//! backwards, so each length is tried, and the one that explains the write is taken.

use iced_x86::{Decoder, DecoderOptions, Instruction, Mnemonic, OpKind, Register};
use kvm_bindings::kvm_regs;

use crate::fast::Place;

pub(crate) const LONGEST: usize = 15;

/// The instruction that `code` starts with at `address`, if it is valid and whole. `word_bytes` is
/// 2, 4 or 8, by the mode of the code.
///
/// The first call builds the decoder's tables, so a run calls it only when it needs the answer.
pub(crate) fn decode(code: &[u8], word_bytes: u64, address: u64) -> Option<Instruction> {
    let bits = word_bytes as u32 * 8;
    let instruction = Decoder::with_ip(bits, code, address, DecoderOptions::NONE).decode();
    (!instruction.is_invalid()).then_some(instruction)
}

/// Each instruction that could end where `code` does, at the address `end`. The shortest is first.
pub(crate) fn ending_at(
    code: &[u8],
    word_bytes: u64,
    end: u64,
) -> impl Iterator<Item = Instruction> {
    (1..=code.len().min(LONGEST)).filter_map(move |length| {
        let (bytes, start) = (
            &code[code.len() - length..],
            end.wrapping_sub(length as u64),
        );
        decode(bytes, word_bytes, start).filter(|it| it.len() == length)
    })
}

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

impl Context<'_> {
    /// The length of the instruction that ends where `before` does, if it made the write.
    pub(crate) fn length_of(&self, write: Write, before: &[u8]) -> Option<usize> {
        let mut candidates = ending_at(before, self.word_bytes, self.regs.rip);
        let found = candidates.find(|it| match write.place {
            Place::Port(_) => self.is_port_write(write, it),
            Place::Memory(address) => self.is_store(write, address, it),
        });
        found.map(|it| it.len())
    }

    /// The instruction that `code` starts with, if it makes such a write to a port.
    pub(crate) fn port_write_at(&self, write: Write, code: &[u8]) -> Option<Instruction> {
        decode(code, self.word_bytes, self.regs.rip).filter(|it| self.is_port_write(write, it))
    }

    fn is_port_write(&self, write: Write, instruction: &Instruction) -> bool {
        let width = match instruction.mnemonic() {
            Mnemonic::Out => instruction.op1_register().size(),
            Mnemonic::Outsb | Mnemonic::Outsw | Mnemonic::Outsd => instruction.memory_size().size(),
            _ => return false,
        };
        let port = match instruction.op0_kind() {
            OpKind::Immediate8 => instruction.immediate8().into(),
            _ => self.regs.rdx as u16,
        };
        width == write.width && write.place == Place::Port(port)
    }

    fn is_store(&self, write: Write, address: u64, instruction: &Instruction) -> bool {
        use Mnemonic::{Adc, Add, And, Mov, Or, Sbb, Sub, Xchg, Xor};
        let stores_the_value = match instruction.mnemonic() {
            Mov if instruction.op1_kind() == OpKind::Register => {
                self.register(instruction.op1_register()).map(|it| it as u8) == Some(write.value)
            }
            Mov | Xchg | Add | Adc | Sub | Sbb | And | Or | Xor => true,
            _ => false,
        };
        let target = || instruction.virtual_address(0, 0, |register, _, _| self.register(register));
        stores_the_value
            && instruction.op0_kind() == OpKind::Memory
            && instruction.memory_size().size() == write.width
            // Paging changes all but an address's place in its page.
            && target().is_some_and(|it| (it ^ address) & 0xFFF == 0)
    }

    /// A general register's value, with any bits above it. Every segment is taken to start at 0.
    fn register(&self, register: Register) -> Option<u64> {
        if !register.is_gpr() {
            return register.is_segment_register().then_some(0);
        }
        let r = self.regs;
        let banks = [
            [r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi],
            [r.r8, r.r9, r.r10, r.r11, r.r12, r.r13, r.r14, r.r15],
        ];
        let value = banks.as_flattened()[register.full_register().number()];
        Some(match register {
            Register::AH | Register::CH | Register::DH | Register::BH => value >> 8,
            _ => value,
        })
    }
}

/// Whether `code` begins with `jmp $`, whose displacement has 8 bits or 32.
pub(crate) fn jumps_to_itself(code: &[u8]) -> bool {
    matches!(code, [0xEB, 0xFE, ..] | [0xE9, 0xFB, 0xFF, 0xFF, 0xFF, ..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_is_traced_to_the_start_of_its_instruction() {
        let regs = kvm_regs {
            rip: 0x2000,
            rax: 0x0101,
            rbx: 0xFFFF_8000_0000_5100,
            rcx: 2,
            rdx: 0x1F7,
            r8: 0x5100,
            r9: 1,
            ..Default::default()
        };
        let (port, memory) = (Place::Port(0x1F7), Place::Memory(0xFEBF_1138));
        let cases: [(u64, Place, usize, &[u8]); 14] = [
            (4, port, 1, b"\xEE"),
            (4, port, 2, b"\x66\xEF"),
            (2, port, 2, b"\xEF"),
            (4, port, 2, b"\x66\x6F"),                 // outsw
            (8, memory, 1, b"\x88\x63\x38"),           // mov [rbx+38h], ah
            (2, memory, 2, b"\x89\x47\x38"),           // mov [bx+38h], ax
            (8, memory, 4, b"\x89\x05\x38\x01\0\0"),   // mov [rip+138h], eax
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

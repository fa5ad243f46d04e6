//! Finds the bytes that an `ins` instruction is about to overwrite.
//!
//! KVM stores whatever a port read is answered with. So a read that must leave its destination as it
//! was is answered with those bytes.

use iced_x86::OpKind;
use kvm_bindings::{kvm_regs, kvm_sregs};

use crate::instruction::decode;
use crate::kvm::{Cpu, View, word_bytes};

/// EFLAGS.DF.
const DESCENDING: u64 = 1 << 10;

/// Answers the accesses in `offsets` of the pending port read with what their destination holds.
/// A plain `in` has no destination in memory, and keeps the answer that it has.
pub(crate) fn keep_destination(cpu: &Cpu, offsets: std::ops::Range<usize>) {
    let (Ok(regs), Ok(sregs)) = (cpu.fd.get_regs(), cpu.fd.get_sregs()) else {
        return;
    };
    let Some(destination) = Destination::of(&cpu.code(), &regs, &sregs) else {
        return;
    };
    let (vm, sregs, width) = (cpu.vm(), &sregs, cpu.shared.port_width());
    for offset in offsets.step_by(width) {
        let held = View { vm, sregs }.read(destination.address(offset), width);
        cpu.shared.answer_port_read(offset, &held);
    }
}

/// Where an `ins` stores. KVM reads up to 1 KiB ahead in one exit, and the registers at that exit
/// are those of its first access.
struct Destination {
    first: u64,
    descends: bool,
    /// Linear addresses wrap at 4 GiB outside 64-bit code.
    mask: u64,
}

impl Destination {
    /// `code` starts with the instruction that reads the port.
    fn of(code: &[u8], regs: &kvm_regs, sregs: &kvm_sregs) -> Option<Self> {
        let word_bytes = word_bytes(sregs);
        let index = match decode(code, word_bytes, regs.rip)?.op0_kind() {
            OpKind::MemoryESDI => regs.rdi & 0xFFFF,
            OpKind::MemoryESEDI => regs.rdi & 0xFFFF_FFFF,
            OpKind::MemoryESRDI => regs.rdi,
            _ => return None,
        };
        let (base, mask) = match word_bytes {
            8 => (0, u64::MAX),
            _ => (sregs.es.base, u32::MAX.into()),
        };
        Some(Self {
            first: base.wrapping_add(index),
            descends: regs.rflags & DESCENDING != 0,
            mask,
        })
    }

    /// The linear address of the access that starts `offset` bytes into the exit's data.
    fn address(&self, offset: usize) -> u64 {
        let address = match self.descends {
            true => self.first.wrapping_sub(offset as u64),
            false => self.first.wrapping_add(offset as u64),
        };
        address & self.mask
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::kvm::bits;

    #[test]
    fn the_destination_follows_the_mode_the_address_size_and_the_direction() {
        let address = |word_bytes, code: &[u8], rflags| {
            let regs = kvm_regs {
                rdi: 0x7_8001_2000,
                rflags,
                ..Default::default()
            };
            let mut sregs = kvm_sregs::default();
            sregs.es.base = 0x8000_0000;
            match word_bytes {
                8 => (sregs.efer, sregs.cs.l) = (bits::LONG_MODE_ACTIVE, 1),
                _ => sregs.cs.db = u8::from(word_bytes == 4),
            }
            Destination::of(code, &regs, &sregs).map(|it| it.address(4))
        };
        assert_eq!(address(2, b"\xF3\x6D", 0), Some(0x8000_2004));
        assert_eq!(address(2, b"\x67\xF3\x6D", 0), Some(0x1_2004));
        assert_eq!(address(4, b"\x66\x6D", 0), Some(0x1_2004));
        assert_eq!(address(8, b"\xF3\x6D", 0), Some(0x7_8001_2004));
        assert_eq!(address(8, b"\x67\xF3\x6D", 0), Some(0x8001_2004));
        assert_eq!(address(8, b"\xF3\x6D", DESCENDING), Some(0x7_8001_1FFC));
        assert_eq!(address(8, b"\x66\xED", 0), None);
    }
}

//! Guest memory as one vCPU sees it.
//!
//! KVM can translate too, but it marks pages as accessed, and under SMAP it refuses a user's.

use kvm_bindings::kvm_sregs;
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use super::{Vm, bits};
use crate::layout::PAGE;

const PRESENT: u64 = 1;
const IS_LARGE: u64 = 1 << 7;
const FRAME: u64 = (1 << 52) - PAGE;

#[derive(Clone, Copy)]
pub(crate) struct View<'a> {
    pub(crate) vm: &'a Vm,
    pub(crate) sregs: &'a kvm_sregs,
}

impl<'a> View<'a> {
    /// Up to `length` bytes: as many as are mapped to memory. It never touches a device.
    pub(crate) fn read(self, address: u64, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let mut filled = 0;
        for (memory, place, count) in self.pieces(address, length) {
            filled += memory
                .read(&mut bytes[filled..][..count], place)
                .unwrap_or(0);
        }
        bytes.truncate(filled);
        bytes
    }

    /// Writes all of it, even to pages that the guest may only read, or else nothing.
    pub(crate) fn write(self, address: u64, mut bytes: &[u8]) -> bool {
        let pieces = Vec::from_iter(self.pieces(address, bytes.len()));
        pieces.iter().map(|(.., count)| count).sum::<usize>() == bytes.len()
            && pieces.into_iter().all(|(memory, place, count)| {
                let piece = bytes.split_off(..count).unwrap_or_default();
                memory.write_slice(piece, place).is_ok()
            })
    }

    pub(crate) fn physical(self, address: u64) -> Option<GuestAddress> {
        translate(self.vm.memory(), self.sregs, address).map(GuestAddress)
    }

    /// A range's share of each page, up to the first that is not memory.
    fn pieces(
        self,
        mut address: u64,
        mut length: usize,
    ) -> impl Iterator<Item = (&'a GuestMemoryMmap, GuestAddress, usize)> {
        std::iter::from_fn(move || {
            let count = length.min((PAGE - address % PAGE) as usize);
            let place = self.physical(address).filter(|_| count > 0)?;
            let mut memories = [self.vm.memory(), self.vm.device_memory()].into_iter();
            let memory = memories.find(|memory| memory.address_in_range(place))?;
            (address, length) = (address.wrapping_add(count as u64), length - count);
            Some((memory, place, count))
        })
    }
}

fn translate(ram: &GuestMemoryMmap, sregs: &kvm_sregs, address: u64) -> Option<u64> {
    if sregs.cr0 & bits::PAGING == 0 {
        return Some(address);
    }
    let is_long = sregs.efer & bits::LONG_MODE_ACTIVE != 0;
    let (levels, index_bits, mut table) = match (is_long, sregs.cr4 & bits::PAE != 0) {
        (true, _) if sregs.cr4 & bits::FIVE_LEVELS != 0 => (5, 9, sregs.cr3 & FRAME),
        (true, _) => (4, 9, sregs.cr3 & FRAME),
        (false, true) => (3, 9, sregs.cr3 & 0xFFFF_FFE0),
        (false, false) => (2, 10, sregs.cr3 & 0xFFFF_F000),
    };
    let is_valid = match is_long {
        true => matches!(address.cast_signed() >> (11 + 9 * levels), 0 | -1),
        false => address >> 32 == 0,
    };
    let has_large_pages = index_bits == 9 || sregs.cr4 & bits::LARGE_PAGES != 0;
    for level in (0..levels).rev().filter(|_| is_valid) {
        let shift = 12 + index_bits * level;
        let index = address >> shift & ((1 << index_bits) - 1);
        let entry: u64 = match index_bits {
            9 => ram.read_obj(GuestAddress(table + index * 8)).ok()?,
            _ => (ram.read_obj::<u32>(GuestAddress(table + index * 4)).ok()?).into(),
        };
        if entry & PRESENT == 0 {
            return None;
        }
        table = entry & FRAME;
        if level == 0 || entry & IS_LARGE != 0 && has_large_pages {
            let within = (1 << shift) - 1;
            return Some(table & !within | address & within);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_page_table_is_followed() {
        let translated = |cr4, efer, entries: &[(u64, u64)], address| {
            let ram = GuestMemoryMmap::from_ranges(&[(GuestAddress(0), 1 << 16)]).unwrap();
            for &(place, entry) in entries {
                ram.write_obj(entry, GuestAddress(place)).unwrap();
            }
            let sregs = kvm_sregs {
                cr0: bits::PAGING,
                cr3: 0x1000,
                cr4,
                efer,
                ..Default::default()
            };
            translate(&ram, &sregs, address)
        };
        let small = [(0x1800, 0x2001), (0x2004, 0x7_7001)];
        assert_eq!(translated(0, 0, &small, 0x8000_1234), Some(0x7_7234));
        assert_eq!(translated(0, 0, &small, 0x8000_2234), None);
        let large = [(0x1800, 0x40_0081)];
        let address = 0x8012_3456;
        assert_eq!(
            translated(bits::LARGE_PAGES, 0, &large, address),
            Some(0x52_3456)
        );
        let pae = [(0x1010, 0x2001), (0x2000, 0x60_0081)];
        assert_eq!(translated(bits::PAE, 0, &pae, address), Some(0x72_3456));

        let long = [(0x1FF8, 0x2001), (0x2FF0, 1 << 63 | 0x4000_0081)];
        let in_long_mode = |address| translated(bits::PAE, bits::LONG_MODE_ACTIVE, &long, address);
        assert_eq!(in_long_mode(0xFFFF_FFFF_8012_3456), Some(0x4012_3456));
        assert_eq!(in_long_mode(0x0000_FFFF_8012_3456), None);
    }
}

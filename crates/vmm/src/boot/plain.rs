//! An ELF64 file with no boot header. It starts in long mode, as under Linux's 64-bit protocol.

use std::collections::BTreeMap;

use kvm_bindings::kvm_regs;

use super::elf::Elf;
use super::loader::Loader;
use super::{Kernel, KernelEntry, linux};
use crate::BootError;
use crate::layout::{FOUR_GIB, PAGE};

/// Present, writable and open to ring 3.
const MAPPED: u64 = 0x7;
const LARGE: u64 = 0x80;
const LARGE_PAGE: u64 = 2 << 20;
const ENTRIES: u64 = 512;

pub(super) fn check(elf: &Elf<'_>) -> Result<(), BootError> {
    let problem = if elf.is_linux_program() {
        "it is a program for Linux, not a kernel; give --kernel a Multiboot 1, PVH, \
         freestanding ELF64 or bzImage file"
    } else if !elf.is_64_bit {
        "it is a 32-bit ELF file with no Multiboot header or PVH note; add one (check the \
         header's checksum and 4-byte alignment), or boot its disk image with --bios"
    } else if !elf.is_executable {
        "it is position-independent, so not a kernel with a load address; \
         link it with -no-pie, or with -C relocation-model=static"
    } else {
        return Ok(());
    };
    Err(BootError::Unsupported(problem))
}

pub(super) fn load(
    elf: &Elf<'_>,
    kernel: &Kernel,
    mut loader: Loader<'_>,
) -> Result<KernelEntry, BootError> {
    loader.load_segments(&elf.segments)?;
    let zero_page = linux::load_zero_page(linux::default_header(), kernel, &mut loader)?;

    let mut tables = PageTables::new(&mut loader)?;
    for address in (0..FOUR_GIB).step_by(LARGE_PAGE as usize) {
        tables.map(address, address | LARGE, 1)?;
    }
    // A higher-half kernel also finds itself where it was linked.
    for segment in elf.segments.iter().filter(|s| s.linked_at >= FOUR_GIB) {
        let first = segment.physical / PAGE * PAGE;
        for physical in (first..segment.physical + segment.size).step_by(PAGE as usize) {
            let address = (segment.linked_at / PAGE * PAGE).wrapping_add(physical - first);
            tables.map(address, physical, 0)?;
        }
    }
    let root = tables.root;
    let registers = kvm_regs {
        rip: elf.entry,
        rsi: zero_page,
        rdi: zero_page,
        ..Default::default()
    };
    loader.finish(registers, linux::CODE_SELECTOR, Some(root))
}

struct PageTables<'a, 'm> {
    loader: &'a mut Loader<'m>,
    root: u64,
    /// The table that each entry leads to, by the entry's address.
    children: BTreeMap<u64, u64>,
}

impl<'a, 'm> PageTables<'a, 'm> {
    fn new(loader: &'a mut Loader<'m>) -> Result<Self, BootError> {
        Ok(PageTables {
            root: loader.allocate(PAGE, PAGE)?,
            loader,
            children: BTreeMap::new(),
        })
    }

    /// Sets the entry for `address` at `level`, where 0 is the level of 4 KiB pages.
    fn map(&mut self, address: u64, target: u64, level: u32) -> Result<(), BootError> {
        let entry = |table: u64, level: u32| table + (address >> (12 + 9 * level)) % ENTRIES * 8;
        let mut table = self.root;
        for level in (level + 1..4).rev() {
            let entry = entry(table, level);
            table = match self.children.get(&entry) {
                Some(&child) => child,
                None => {
                    let child = self.loader.allocate(PAGE, PAGE)?;
                    self.loader.write(entry, &(child | MAPPED).to_le_bytes());
                    self.children.insert(entry, child);
                    child
                }
            };
        }
        self.loader
            .write(entry(table, level), &(target | MAPPED).to_le_bytes());
        Ok(())
    }
}

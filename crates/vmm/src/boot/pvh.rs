//! Xen's PVH protocol: an ELF note names a 32-bit entry point, which gets `hvm_start_info` in EBX.

use kvm_bindings::kvm_regs;
use linux_loader::start_info::{hvm_memmap_table_entry, hvm_modlist_entry, hvm_start_info};
use vm_memory::ByteValued;

use super::elf::Elf;
use super::image::Image;
use super::loader::Loader;
use super::{Kernel, KernelEntry, linux};
use crate::BootError;
use crate::layout::TABLES;

const PHYS32_ENTRY: u32 = 18;
const MAGIC: u32 = 0x336E_C578;

/// The entry point, if this is a PVH kernel.
pub(super) fn entry(elf: &Elf<'_>) -> Option<u32> {
    Image(elf.note(b"Xen", PHYS32_ENTRY)?).u32(0).ok()
}

pub(super) fn load(
    elf: &Elf<'_>,
    entry: u32,
    kernel: &Kernel,
    mut loader: Loader<'_>,
) -> Result<KernelEntry, BootError> {
    loader.load_segments(&elf.segments)?;

    let mut modules = Vec::new();
    if elf.is_linux_kernel() && !kernel.modules.is_empty() {
        // Linux looks at the first module only.
        let initrd = linux::load_initrd(&kernel.modules, u64::MAX, &mut loader)?;
        modules.push(module_entry(initrd, 0));
    } else {
        for module in &kernel.modules {
            let place = loader.load_module(module)?;
            modules.push(module_entry(place, loader.place_string(&module.name)?));
        }
    }
    let regions = loader.ram.regions().into_iter();
    let map: Vec<_> = regions
        .map(|region| hvm_memmap_table_entry {
            addr: region.start,
            size: region.size,
            type_: region.kind,
            reserved: 0,
        })
        .collect();

    let info = hvm_start_info {
        magic: MAGIC,
        version: 1,
        nr_modules: modules.len() as u32,
        modlist_paddr: loader.place(&bytes_of(&modules))?,
        cmdline_paddr: loader.place_string(&kernel.command_line)?,
        rsdp_paddr: TABLES.start,
        memmap_paddr: loader.place(&bytes_of(&map))?,
        memmap_entries: map.len() as u32,
        ..Default::default()
    };
    let registers = kvm_regs {
        rip: entry.into(),
        rbx: loader.place(info.as_slice())?,
        ..Default::default()
    };
    loader.finish(registers, 0x08, None)
}

fn module_entry(place: std::ops::Range<u64>, name: u64) -> hvm_modlist_entry {
    hvm_modlist_entry {
        paddr: place.start,
        size: place.end - place.start,
        cmdline_paddr: name,
        reserved: 0,
    }
}

fn bytes_of(entries: &[impl ByteValued]) -> Vec<u8> {
    entries
        .iter()
        .flat_map(ByteValued::as_slice)
        .copied()
        .collect()
}

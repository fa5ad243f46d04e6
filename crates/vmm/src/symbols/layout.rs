//! Where a file's sections are. A Linux module is not linked yet, so it is laid out as Linux does.

use std::collections::HashMap;

use object::elf::SHF_EXECINSTR;
use object::{
    Object, ObjectKind, ObjectSection, ObjectSymbol, RelocationKind, RelocationTarget,
    SectionFlags, SectionIndex,
};

use crate::layout::PAGE;
use crate::stack::little_endian;

/// A damaged header can claim any size.
const MAX_SECTION_BYTES: u64 = 1 << 30;
/// Any page will do, but debug information takes address 0 for code that was dropped.
const MODULE_START: u64 = 0x4000_0000;
/// Linux also patches the opcode before a relocation, as when it turns a call into a no-op.
const OPCODE_BYTES: usize = 2;

/// The address of each code section of a module. A linked file has its own.
pub(super) struct Layout(Option<HashMap<SectionIndex, u64>>);

impl Layout {
    pub(super) fn of<'a>(elf: &impl Object<'a>) -> Layout {
        if elf.kind() != ObjectKind::Relocatable {
            return Layout(None);
        }
        let is_init =
            |section: &_| ObjectSection::name(section).is_ok_and(|it| it.starts_with(".init"));
        let (init, core): (Vec<_>, Vec<_>) = elf.sections().filter(is_code).partition(is_init);
        let (mut addresses, mut next) = (HashMap::new(), MODULE_START);
        // Each of the two parts starts on a page, and has its sections in the order of the file.
        for part in [core, init] {
            next = next.next_multiple_of(PAGE);
            for section in part {
                next = next.next_multiple_of(section.align().clamp(1, PAGE));
                addresses.insert(section.index(), next);
                next += section.size().min(MAX_SECTION_BYTES);
            }
        }
        Layout(Some(addresses))
    }

    pub(super) fn is_module(&self) -> bool {
        self.0.is_some()
    }

    /// What to add to the addresses that the file gives for a section and its symbols.
    pub(super) fn shift(&self, section: Option<SectionIndex>) -> u64 {
        let address = self.0.as_ref().and_then(|it| it.get(&section?));
        address.copied().unwrap_or(0)
    }

    /// A section's bytes, with the addresses in them filled in.
    pub(super) fn contents<'a>(
        &self,
        elf: &impl Object<'a>,
        section: &impl ObjectSection<'a>,
    ) -> Vec<u8> {
        let range = section.compressed_file_range().ok();
        let range =
            range.filter(|it| it.uncompressed_size.max(it.compressed_size) <= MAX_SECTION_BYTES);
        let bytes = range.and_then(|_| section.uncompressed_data().ok());
        let mut bytes = bytes.unwrap_or_default().into_owned();
        for (offset, relocation) in section.relocations().filter(|_| self.is_module()) {
            let length = usize::from(relocation.size() / 8).min(size_of::<u64>());
            if let (RelocationKind::Absolute, RelocationTarget::Symbol(index)) =
                (relocation.kind(), relocation.target())
                && let Ok(symbol) = elf.symbol_by_index(index)
                && let Some(field) = bytes
                    .get_mut(offset as usize..)
                    .and_then(|it| it.get_mut(..length))
            {
                // A 32-bit file keeps the addend in the field, which is zero otherwise.
                let held = little_endian(field);
                let target = symbol
                    .address()
                    .wrapping_add(self.shift(symbol.section_index()));
                let value = target
                    .wrapping_add(held)
                    .wrapping_add_signed(relocation.addend());
                field.copy_from_slice(&value.to_le_bytes()[..length]);
            }
        }
        bytes
    }

    /// For each byte of a module's section, whether it depends on where things were loaded.
    pub(super) fn varying_bytes<'a>(
        &self,
        section: &impl ObjectSection<'a>,
        length: usize,
    ) -> Vec<bool> {
        let mut varies = vec![false; if self.is_module() { length } else { 0 }];
        for (offset, relocation) in section.relocations() {
            let start = (offset as usize).saturating_sub(OPCODE_BYTES);
            let patched = varies
                .iter_mut()
                .skip(start)
                .take(OPCODE_BYTES + usize::from(relocation.size() / 8));
            patched.for_each(|it| *it = true);
        }
        varies
    }
}

pub(super) fn is_code<'a>(section: &impl ObjectSection<'a>) -> bool {
    matches!(section.flags(), SectionFlags::Elf { sh_flags, .. } if sh_flags.contains(SHF_EXECINSTR))
}

//! One ELF file: its code, the names of its functions, and their source lines.

use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};

use gimli::{EndianArcSlice, LittleEndian, SectionId};
use headcrash_devices::Frame;
use object::elf::SHF_EXECINSTR;
use object::{
    Architecture, Object, ObjectKind, ObjectSection, ObjectSymbol, ReadRef, SectionFlags,
    SymbolKind,
};

use crate::layout::PAGE;
use crate::stack::Stack;
use crate::sync::lock;

/// A damaged header can claim any size.
const MAX_SECTION_BYTES: u64 = 1 << 30;
/// The sections that give names and lines. The rest of DWARF is for debuggers.
const UNREAD: [SectionId; 6] = [
    SectionId::DebugLoc,
    SectionId::DebugLocLists,
    SectionId::DebugMacinfo,
    SectionId::DebugMacro,
    SectionId::DebugNames,
    SectionId::DebugTypes,
];

pub(super) type Reader = EndianArcSlice<LittleEndian>;

pub(super) struct Program {
    pub(super) is_64_bit: bool,
    text: Vec<Text>,
    /// In the order of their addresses, and with no overlap.
    functions: Vec<Function>,
    lines: Option<Mutex<addr2line::Context<Reader>>>,
    /// With its address.
    pub(super) eh_frame: (u64, Reader),
    pub(super) debug_frame: Reader,
}

/// A section of code. A file of debug information has its addresses, and not its bytes.
struct Text {
    addresses: Range<u64>,
    bytes: Vec<u8>,
}

pub(super) struct Function {
    pub(super) addresses: Range<u64>,
    name: String,
}

impl Function {
    pub(super) fn name(&self) -> String {
        addr2line::demangle_auto(self.name.as_str().into(), None).into_owned()
    }
}

impl Program {
    pub(super) fn read<'a>(data: impl ReadRef<'a>) -> Option<Program> {
        let elf = object::File::parse(data).ok()?;
        let is_x86 = matches!(
            elf.architecture(),
            Architecture::I386 | Architecture::X86_64
        );
        if !is_x86 || elf.kind() == ObjectKind::Relocatable {
            return None;
        }
        let named = |name: &str| {
            let bytes = elf.section_by_name(name).map(|section| contents(&section));
            Reader::new(Arc::from(bytes.unwrap_or_default()), LittleEndian)
        };
        let is_code = |flags| matches!(flags, SectionFlags::Elf { sh_flags, .. } if sh_flags.contains(SHF_EXECINSTR));
        let text = elf.sections().filter(|section| is_code(section.flags()));
        let text = Vec::from_iter(text.map(|section| Text {
            addresses: section.address()..section.address().saturating_add(section.size()),
            bytes: contents(&section),
        }));
        let dwarf = gimli::Dwarf::load(|id| {
            Ok::<_, gimli::Error>(named(if UNREAD.contains(&id) { "" } else { id.name() }))
        });
        let dwarf = dwarf.ok()?;
        let first_unit = dwarf.units().next().ok().flatten();
        let eh_frame_address = elf.section_by_name(".eh_frame").map(|it| it.address());
        Some(Program {
            // Multiboot makes kernels wrap 64-bit code in a 32-bit file.
            is_64_bit: elf.is_64() || first_unit.as_ref().is_some_and(|it| it.address_size() == 8),
            functions: functions(&elf, &text),
            text,
            lines: first_unit
                .and_then(|_| addr2line::Context::from_dwarf(dwarf).ok().map(Mutex::new)),
            eh_frame: (eh_frame_address.unwrap_or(0), named(".eh_frame")),
            debug_frame: named(".debug_frame"),
        })
    }

    pub(super) fn code_bytes(&self) -> usize {
        self.text.iter().map(|text| text.bytes.len()).sum()
    }

    pub(super) fn has_code(&self) -> bool {
        self.code_bytes() > 0
    }

    pub(super) fn has_names(&self) -> bool {
        !self.functions.is_empty()
    }

    pub(super) fn has_name(&self, address: u64) -> bool {
        self.function(address).is_some()
    }

    pub(super) fn function(&self, address: u64) -> Option<&Function> {
        let after = (self.functions).partition_point(|it| it.addresses.start <= address);
        (self.functions[..after].last()).filter(|it| it.addresses.contains(&address))
    }

    /// The code of a section before an address, and from it on.
    pub(super) fn code_around(&self, address: u64) -> Option<(&[u8], &[u8])> {
        let holds = |text: &&Text| text.addresses.contains(&address);
        let text = self.text.iter().find(holds)?;
        (text.bytes).split_at_checked((address - text.addresses.start) as usize)
    }

    /// How far from its linked address this program runs, if the guest's code is this program's.
    pub(super) fn slide(&self, stack: &Stack) -> Option<u64> {
        let differences = |address| {
            let (_, code) = self.code_around(address)?;
            let pairs = code.iter().zip(&stack.code);
            Some((pairs.len(), pairs.filter(|(a, b)| a != b).count()))
        };
        if !self.has_code() {
            return Some(0);
        }
        // A kernel may patch its own code, and a debugger may have.
        if differences(stack.instruction).is_some_and(|(all, other)| all > 0 && other * 4 <= all) {
            return Some(0);
        }
        // A kernel that was moved, or has yet to turn paging on, is off by whole pages.
        let places = self.text.iter().flat_map(|text| {
            let first = stack.instruction.wrapping_sub(text.addresses.start) % PAGE;
            let offsets = (first..text.bytes.len() as u64).step_by(PAGE as usize);
            offsets.map(|offset| text.addresses.start.wrapping_add(offset))
        });
        let mut places = places.filter(|&it| differences(it) == Some((Stack::CODE_BYTES, 0)));
        let place = places.next().filter(|_| places.next().is_none())?;
        Some(stack.instruction.wrapping_sub(place))
    }

    /// The function at a linked address, after those that were inlined into it there.
    pub(super) fn frames(&self, address: u64, shown_address: u64) -> Vec<Frame> {
        let Some(function) = self.function(address) else {
            return Vec::new();
        };
        let mut frames = Vec::new();
        if let Some(lines) = &self.lines
            && let Ok(mut found) = lock(lines).find_frames(address).skip_all_loads()
        {
            while let Ok(Some(source)) = found.next() {
                let name = (source.function).and_then(|it| Some(it.demangle().ok()?.into_owned()));
                let mut frame = Frame::new(shown_address, name.unwrap_or_else(|| function.name()));
                if let Some(location) = source.location {
                    (frame.file, frame.line) = (location.file.map(shortened), location.line);
                }
                frames.push(frame);
            }
        }
        if frames.is_empty() {
            frames.push(Frame::new(shown_address, function.name()));
        }
        frames
    }
}

fn contents<'a>(section: &impl ObjectSection<'a>) -> Vec<u8> {
    let range = section.compressed_file_range().ok();
    let range =
        range.filter(|it| it.uncompressed_size.max(it.compressed_size) <= MAX_SECTION_BYTES);
    let bytes = range.and_then(|_| section.uncompressed_data().ok());
    bytes.unwrap_or_default().into_owned()
}

/// Assembly's labels have no size, so each reaches to the next.
fn functions<'a>(elf: &impl Object<'a>, text: &[Text]) -> Vec<Function> {
    let is_code = |kind| {
        matches!(
            kind,
            SymbolKind::Text | SymbolKind::Label | SymbolKind::Unknown
        )
    };
    let symbols = elf.symbols();
    let symbols = symbols.filter(|it| is_code(it.kind()) && it.section_index().is_some());
    let mut symbols = Vec::from_iter(symbols);
    symbols.sort_by_key(|it| (it.address(), it.size() == 0, !it.is_global()));

    let (mut functions, mut taken_to) = (Vec::<Function>::new(), 0);
    for symbol in symbols {
        let (start, size) = (symbol.address(), symbol.size());
        let section = text.iter().find(|it| it.addresses.contains(&start));
        let name = symbol.name().ok().filter(|name| !name.is_empty());
        let (Some(section), Some(name), true) = (section, name, start >= taken_to) else {
            continue;
        };
        if let Some(last) = functions.last_mut() {
            last.addresses.end = last.addresses.end.min(start);
        }
        taken_to = start.saturating_add(size.max(1));
        let end = if size == 0 {
            section.addresses.end
        } else {
            taken_to
        };
        functions.push(Function {
            addresses: start..end,
            name: name.into(),
        });
    }
    functions
}

/// A source path with no detours, and from the current folder if it lies there.
fn shortened(file: &str) -> String {
    let mut tidy = PathBuf::new();
    for component in Path::new(file).components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if tidy.file_name().is_some() => _ = tidy.pop(),
            _ => tidy.push(component),
        }
    }
    let here = std::env::current_dir()
        .ok()
        .filter(|it| it.parent().is_some());
    let short = here.and_then(|here| tidy.strip_prefix(here).ok());
    short.unwrap_or(&tidy).to_string_lossy().into_owned()
}

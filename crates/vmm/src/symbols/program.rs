//! One ELF file: its code, the names of its functions, and their source lines.

use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex};

use gimli::{EndianArcSlice, LittleEndian, SectionId};
use headcrash_devices::Frame;
use object::{Architecture, Object, ObjectSection, ObjectSymbol, ReadRef, SymbolKind};

use super::layout::{Layout, is_code};
use crate::layout::PAGE;
use crate::stack::Stack;
use crate::sync::lock;

/// So many bytes of a module's code must be free of relocations for it to be recognised.
const FEWEST_COMPARED: usize = 12;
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
    /// Whether it is a Linux module, which has no address of its own.
    pub(super) is_module: bool,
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
    /// For a module, which bytes change as it is loaded.
    varies: Vec<bool>,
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
        let layout = is_x86.then(|| Layout::of(&elf))?;
        let named = |name: &str| {
            let bytes = elf
                .section_by_name(name)
                .map(|section| layout.contents(&elf, &section));
            Reader::new(Arc::from(bytes.unwrap_or_default()), LittleEndian)
        };
        let text = Vec::from_iter(elf.sections().filter(is_code).map(|section| {
            let start = match layout.is_module() {
                true => layout.shift(Some(section.index())),
                false => section.address(),
            };
            let bytes = layout.contents(&elf, &section);
            Text {
                addresses: start..start.saturating_add(section.size()),
                varies: layout.varying_bytes(&section, bytes.len()),
                bytes,
            }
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
            is_module: layout.is_module(),
            functions: functions(&elf, &layout, &text),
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

    /// How far from its linked address this program runs, if `code` at `running` is this program's.
    pub(super) fn slide(&self, running: u64, code: &[u8]) -> Option<u64> {
        // How many bytes are compared at a linked address, and how many of them differ.
        let differences = |address| {
            let text = self
                .text
                .iter()
                .find(|it| it.addresses.contains(&address))?;
            let start = (address - text.addresses.start) as usize;
            let pairs = (start..).zip(text.bytes.get(start..)?.iter().zip(code));
            let pairs = pairs.filter(|&(offset, _)| text.varies.get(offset) != Some(&true));
            Some((
                pairs.clone().count(),
                pairs.filter(|(_, (a, b))| a != b).count(),
            ))
        };
        if !self.has_code() {
            return Some(0).filter(|_| !self.is_module);
        }
        // A kernel may patch its own code, and a debugger may have.
        if differences(running).is_some_and(|(all, other)| all > 0 && other * 4 <= all) {
            return Some(0);
        }
        // A kernel that was moved, or has yet to turn paging on, is off by whole pages.
        let places = self.text.iter().flat_map(|text| {
            let first = running.wrapping_sub(text.addresses.start) % PAGE;
            let offsets = (first..text.bytes.len() as u64).step_by(PAGE as usize);
            offsets.map(|offset| text.addresses.start.wrapping_add(offset))
        });
        let fits = |(all, other): (usize, usize)| match self.is_module {
            true => all >= FEWEST_COMPARED && other * 5 <= all,
            false => (all, other) == (Stack::CODE_BYTES, 0),
        };
        let mut places = places.filter(|&it| differences(it).is_some_and(fits));
        let place = places.next().filter(|_| places.next().is_none())?;
        Some(running.wrapping_sub(place))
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

/// Assembly's labels have no size, so each reaches to the next.
fn functions<'a>(elf: &impl Object<'a>, layout: &Layout, text: &[Text]) -> Vec<Function> {
    let names_code = |kind| {
        matches!(
            kind,
            SymbolKind::Text | SymbolKind::Label | SymbolKind::Unknown
        )
    };
    let symbols = elf.symbols();
    let symbols = symbols.filter(|it| names_code(it.kind()) && it.section_index().is_some());
    let mut symbols = Vec::from_iter(symbols.map(|it| {
        (
            it.address().wrapping_add(layout.shift(it.section_index())),
            it,
        )
    }));
    symbols.sort_by_key(|(address, it)| (*address, it.size() == 0, !it.is_global()));

    let (mut functions, mut taken_to) = (Vec::<Function>::new(), 0);
    for (start, symbol) in symbols {
        let size = symbol.size();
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

/// A source path with no detours. It starts from the current folder if it lies there, and at its
/// crate if Cargo has fetched it.
fn shortened(file: &str) -> String {
    let mut tidy = PathBuf::new();
    for component in Path::new(file).components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir if tidy.file_name().is_some() => _ = tidy.pop(),
            _ => tidy.push(component),
        }
    }
    let parts = Vec::from_iter(tidy.iter());
    // `registry/src` holds a folder for each registry, and that one for each crate.
    if let Some(index) = parts
        .windows(4)
        .position(|it| it[..2] == ["registry", "src"])
    {
        return PathBuf::from_iter(&parts[index + 3..])
            .to_string_lossy()
            .into_owned();
    }
    let here = std::env::current_dir()
        .ok()
        .filter(|it| it.parent().is_some());
    let short = here.and_then(|here| tidy.strip_prefix(here).ok());
    short.unwrap_or(&tidy).to_string_lossy().into_owned()
}

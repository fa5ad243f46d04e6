//! The program headers of an x86 ELF file, 32-bit or 64-bit.

use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{FileHeader, NoteIterator, ProgramHeader};
use object::{Endianness, FileKind};

use super::image::{Image, PAST_THE_END, Segment};
use crate::BootError;

/// Far more than any linker makes. They bound the work that a file can ask for.
const MAX_HEADERS: usize = 256;
const MAX_NOTES: usize = 256;

pub(super) struct Elf<'a> {
    pub(super) is_64_bit: bool,
    /// Linked at fixed addresses.
    pub(super) is_executable: bool,
    pub(super) entry: u64,
    pub(super) segments: Vec<Segment<'a>>,
    has_interpreter: bool,
    notes: Vec<Note<'a>>,
}

struct Note<'a> {
    owner: &'a [u8],
    kind: u32,
    value: &'a [u8],
}

impl<'a> Elf<'a> {
    /// `None` if the file is not ELF at all.
    pub(super) fn parse(Image(file): Image<'a>) -> Result<Option<Elf<'a>>, BootError> {
        match FileKind::parse(file) {
            _ if !file.starts_with(&elf::ELFMAG) => Ok(None),
            Ok(FileKind::Elf64) => Elf::read::<FileHeader64<Endianness>>(file).map(Some),
            _ => Elf::read::<FileHeader32<Endianness>>(file).map(Some),
        }
    }

    fn read<H: FileHeader<Endian = Endianness>>(file: &'a [u8]) -> Result<Elf<'a>, BootError> {
        const ORDER: Endianness = Endianness::Little;
        let header =
            H::parse(file).map_err(|_| BootError::Malformed("its ELF header is not valid"))?;
        if !header.is_little_endian()
            || !matches!(header.e_machine(ORDER), elf::EM_386 | elf::EM_X86_64)
        {
            return Err(BootError::Unsupported(
                "it is built for another CPU; build it for x86 or x86-64",
            ));
        }
        let mut parsed = Elf {
            is_64_bit: header.is_class_64(),
            is_executable: header.e_type(ORDER) == elf::ET_EXEC,
            entry: header.e_entry(ORDER).into(),
            segments: Vec::new(),
            has_interpreter: false,
            notes: Vec::new(),
        };
        let parts = header
            .program_headers(ORDER, file)
            .map_err(|_| PAST_THE_END)?;
        if parts.len() > MAX_HEADERS {
            return Err(BootError::Malformed("it has over 256 program headers"));
        }
        for part in parts {
            let (file_size, size): (u64, u64) =
                (part.p_filesz(ORDER).into(), part.p_memsz(ORDER).into());
            match part.p_type(ORDER) {
                elf::PT_LOAD if file_size > size => {
                    return Err(BootError::Malformed(
                        "a segment is larger in the file than in memory",
                    ));
                }
                elf::PT_LOAD if size > 0 => parsed.segments.push(Segment {
                    linked_at: part.p_vaddr(ORDER).into(),
                    physical: part.p_paddr(ORDER).into(),
                    data: part.data(ORDER, file).map_err(|()| PAST_THE_END)?,
                    size,
                }),
                elf::PT_NOTE => {
                    let data = part.data(ORDER, file).map_err(|()| PAST_THE_END)?;
                    // Linker scripts often leave notes with a page's alignment, which means 4.
                    let is_wide = parsed.is_64_bit && part.p_align(ORDER).into() == 8;
                    parsed.add_notes(data, if is_wide { 8 } else { 4 });
                }
                elf::PT_INTERP => parsed.has_interpreter = true,
                _ => {}
            }
        }
        if parsed.segments.is_empty() {
            return Err(BootError::Unsupported(
                "it has nothing to load; if it is an object file, link it first",
            ));
        }
        Ok(parsed)
    }

    /// Takes them up to the first that is damaged. Both classes have the same form of note.
    fn add_notes(&mut self, data: &'a [u8], alignment: u32) {
        let order = Endianness::Little;
        let notes = NoteIterator::<FileHeader32<Endianness>>::new(order, alignment, data);
        let notes = notes.into_iter().flatten().map_while(Result::ok);
        self.notes.extend(notes.take(MAX_NOTES).map(|note| Note {
            owner: note.name(),
            kind: note.n_type(order).0,
            value: note.desc(),
        }));
    }

    /// The entry point for a kernel that starts without paging.
    pub(super) fn physical_entry(&self) -> u64 {
        let translate = |segment: &Segment<'_>| {
            let offset = self.entry.checked_sub(segment.linked_at)?;
            (offset < segment.size).then(|| segment.physical.wrapping_add(offset))
        };
        self.segments
            .iter()
            .find_map(translate)
            .unwrap_or(self.entry)
    }

    /// The value of a note.
    pub(super) fn note(&self, owner: &[u8], kind: u32) -> Option<&'a [u8]> {
        let note = self
            .notes
            .iter()
            .find(|note| note.owner == owner && note.kind == kind)?;
        Some(note.value)
    }

    pub(super) fn is_linux_kernel(&self) -> bool {
        self.notes.iter().any(|note| note.owner == b"Linux")
    }

    pub(super) fn is_linux_program(&self) -> bool {
        const ABI_TAG: u32 = 1;
        self.has_interpreter || self.note(b"GNU", ABI_TAG).is_some()
    }
}

//! The program headers of an x86 ELF file, 32-bit or 64-bit.

use super::image::{Image, Segment};
use crate::BootError;

const CLASS_64: u64 = 2;
const LITTLE_ENDIAN: u64 = 1;
const EXECUTABLE: u64 = 2;
const MACHINES: [u64; 2] = [3, 62];

const LOAD: u32 = 1;
const INTERPRETER: u32 = 3;
const NOTES: u32 = 4;

/// Far more than any linker makes. It bounds the work that a file can ask for.
const MAX_HEADERS: u64 = 256;

pub(super) struct Elf<'a> {
    pub(super) is_64_bit: bool,
    /// Linked at fixed addresses.
    pub(super) is_executable: bool,
    pub(super) entry: u64,
    pub(super) segments: Vec<Segment<'a>>,
    has_interpreter: bool,
    /// Each with the alignment of its notes.
    note_sections: Vec<(Image<'a>, u64)>,
}

struct Note<'a> {
    owner: &'a [u8],
    kind: u32,
    value: &'a [u8],
}

impl<'a> Elf<'a> {
    /// `None` if the file is not ELF at all.
    pub(super) fn parse(image: Image<'a>) -> Result<Option<Elf<'a>>, BootError> {
        if !image.0.starts_with(b"\x7FELF") {
            return Ok(None);
        }
        if image.number(5, 1)? != LITTLE_ENDIAN || !MACHINES.contains(&image.number(18, 2)?) {
            return Err(BootError::Unsupported(
                "it is built for another CPU; build it for x86 or x86-64",
            ));
        }
        let is_64_bit = image.number(4, 1)? == CLASS_64;
        // The two classes differ in the size of a word, and in where `p_flags` is.
        let word = if is_64_bit { 8 } else { 4 };
        let mut elf = Elf {
            is_64_bit,
            is_executable: image.number(16, 2)? == EXECUTABLE,
            entry: image.number(24, word)?,
            segments: Vec::new(),
            has_interpreter: false,
            note_sections: Vec::new(),
        };

        let table = image.number(24 + word, word)?;
        let stride = image.number(30 + 3 * word, 2)?;
        let count = image.number(32 + 3 * word, 2)?;
        if count > MAX_HEADERS {
            return Err(BootError::Malformed("it has over 256 program headers"));
        }
        for index in 0..count {
            let header = image.slice(table.saturating_add(index * stride), stride)?;
            elf.add(image, Image(header), word)?;
        }
        if elf.segments.is_empty() {
            return Err(BootError::Unsupported(
                "it has nothing to load; if it is an object file, link it first",
            ));
        }
        Ok(Some(elf))
    }

    fn add(&mut self, image: Image<'a>, header: Image<'_>, word: u64) -> Result<(), BootError> {
        let field = |index: u64| header.number(index * word, word);
        let (offset, file_size, size) = (field(1)?, field(4)?, field(5)?);
        match header.u32(0)? {
            LOAD if file_size > size => {
                return Err(BootError::Malformed(
                    "a segment is larger in the file than in memory",
                ));
            }
            LOAD if size > 0 => self.segments.push(Segment {
                linked_at: field(2)?,
                physical: field(3)?,
                // The offset of a segment without data need not lie in the file.
                data: image.slice(if file_size == 0 { 0 } else { offset }, file_size)?,
                size,
            }),
            NOTES => {
                let alignment = if self.is_64_bit && field(6)? == 8 {
                    8
                } else {
                    4
                };
                let notes = Image(image.slice(offset, file_size)?);
                self.note_sections.push((notes, alignment));
            }
            INTERPRETER => self.has_interpreter = true,
            _ => {}
        }
        Ok(())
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
            .notes()
            .find(|note| note.owner == owner && note.kind == kind)?;
        Some(note.value)
    }

    pub(super) fn is_linux_kernel(&self) -> bool {
        self.notes().any(|note| note.owner == b"Linux\0")
    }

    pub(super) fn is_linux_program(&self) -> bool {
        const ABI_TAG: u32 = 1;
        self.has_interpreter || self.note(b"GNU\0", ABI_TAG).is_some()
    }

    fn notes(&self) -> impl Iterator<Item = Note<'a>> {
        const MAX_NOTES: usize = 256;
        self.note_sections.iter().flat_map(|&(section, alignment)| {
            let mut start = 0;
            let next = move || {
                let owner_size = u64::from(section.u32(start).ok()?);
                let value_size = u64::from(section.u32(start + 4).ok()?);
                let value = (start + 12 + owner_size).next_multiple_of(alignment);
                let note = Note {
                    kind: section.u32(start + 8).ok()?,
                    owner: section.slice(start + 12, owner_size).ok()?,
                    value: section.slice(value, value_size).ok()?,
                };
                start = (value + value_size).next_multiple_of(alignment);
                Some(note)
            };
            std::iter::from_fn(next).take(MAX_NOTES)
        })
    }
}

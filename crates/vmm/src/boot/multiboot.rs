//! Multiboot 1, version 0.6.96: ELF32, ELF64, or any file with the header's address fields.

use byteorder::{ByteOrder, LittleEndian};
use kvm_bindings::kvm_regs;

use super::elf::Elf;
use super::image::{Image, Segment};
use super::loader::Loader;
use super::multiboot_video::{self, Video};
use super::{Kernel, KernelEntry};
use crate::BootError;
use crate::layout::{EBDA, MIB};

const HEADER_MAGIC: u32 = 0x1BAD_B002;
const LOADER_MAGIC: u64 = 0x2BAD_B002;
const SEARCH_LIMIT: u64 = 8192;

const WANTS_VIDEO: u32 = 1 << 2;
/// A loader must refuse a kernel that sets one of the low 16 flags which it does not know.
const UNKNOWN_REQUIREMENTS: u32 = 0xFFF8;
const HAS_ADDRESSES: u32 = 1 << 16;

/// The information structure: its fields' offsets, and the flags that vouch for them.
mod info {
    pub(super) const FLAGS: usize = 0;
    pub(super) const LOWER_KIB: usize = 4;
    pub(super) const UPPER_KIB: usize = 8;
    pub(super) const COMMAND_LINE: usize = 16;
    pub(super) const MODULE_COUNT: usize = 20;
    pub(super) const MODULES: usize = 24;
    pub(super) const MAP_LENGTH: usize = 44;
    pub(super) const MAP: usize = 48;
    pub(super) const LOADER_NAME: usize = 64;
    pub(super) const SIZE: usize = 120;

    /// Memory sizes, command line, modules, memory map and loader name.
    pub(super) const HAS_BASICS: u64 = 1 | 1 << 2 | 1 << 3 | 1 << 6 | 1 << 9;
}

pub(super) struct Multiboot<'a> {
    segments: Vec<Segment<'a>>,
    entry: u64,
    pub(super) video: Video,
}

impl<'a> Multiboot<'a> {
    /// `None` if the file has no Multiboot header.
    pub(super) fn parse(image: Image<'a>) -> Result<Option<Multiboot<'a>>, BootError> {
        let Some(header) = (0..SEARCH_LIMIT)
            .step_by(4)
            .find(|&at| is_header(image, at))
        else {
            return Ok(None);
        };
        let flags = image.u32(header + 4)?;
        if flags & UNKNOWN_REQUIREMENTS != 0 {
            return Err(BootError::UnknownFlags(flags & UNKNOWN_REQUIREMENTS));
        }
        let (segments, entry) = if flags & HAS_ADDRESSES != 0 {
            let entry = image.u32(header + 28)?.into();
            (vec![addressed_segment(image, header)?], entry)
        } else {
            let elf = Elf::parse(image)?.ok_or(BootError::Malformed(
                "it is not ELF, and its Multiboot header has no address fields (flag 16)",
            ))?;
            let entry = elf.physical_entry();
            (elf.segments, entry)
        };
        Ok(Some(Multiboot {
            segments,
            entry,
            video: match flags & WANTS_VIDEO {
                0 => Video::Unasked,
                _ => Video::asked_by(image, header),
            },
        }))
    }

    pub(super) fn load(
        &self,
        name: &str,
        kernel: &Kernel,
        mut loader: Loader<'_>,
    ) -> Result<KernelEntry, BootError> {
        loader.load_segments(&self.segments)?;

        let mut modules = Vec::new();
        for module in &kernel.modules {
            let place = loader.load_module(module)?;
            let entry = [
                place.start,
                place.end,
                loader.place_string(&module.name)?,
                0,
            ];
            modules.extend(entry.iter().flat_map(|&field| (field as u32).to_le_bytes()));
        }
        let mut map = Vec::new();
        for region in loader.ram.regions() {
            let entry = region.to_e820();
            map.extend((entry.len() as u32).to_le_bytes());
            map.extend(entry);
        }
        // Kernels skip the first word, so it must be one word.
        let name = name.replace(char::is_whitespace, "_");
        let command_line = format!("{name} {}", kernel.command_line);

        let mut bytes = [0; info::SIZE];
        let screen = match (kernel.video_mode(loader.inventory), self.video) {
            (Some(mode), _) => multiboot_video::describe_graphics(mode, &mut bytes, &mut loader)?,
            (None, Video::Unasked) => 0,
            (None, _) => multiboot_video::describe_text(&mut bytes),
        };
        for (offset, value) in [
            (info::FLAGS, info::HAS_BASICS | screen),
            (info::LOWER_KIB, EBDA >> 10),
            (info::UPPER_KIB, (loader.ram.low - MIB) >> 10),
            (info::COMMAND_LINE, loader.place_string(&command_line)?),
            (info::MODULE_COUNT, kernel.modules.len() as u64),
            (info::MODULES, loader.place(&modules)?),
            (info::MAP_LENGTH, map.len() as u64),
            (info::MAP, loader.place(&map)?),
            (info::LOADER_NAME, loader.place_string("headcrash")?),
        ] {
            LittleEndian::write_u32(&mut bytes[offset..], value as u32);
        }
        let registers = kvm_regs {
            rip: self.entry,
            rax: LOADER_MAGIC,
            rbx: loader.place(&bytes)?,
            ..Default::default()
        };
        loader.finish(registers, 0x08, None)
    }
}

fn is_header(image: Image<'_>, at: u64) -> bool {
    let sum = || {
        (0..3).try_fold(0u32, |sum, word| {
            Some(sum.wrapping_add(image.u32(at + word * 4).ok()?))
        })
    };
    image.u32(at) == Ok(HEADER_MAGIC) && sum() == Some(0)
}

fn addressed_segment(image: Image<'_>, header: u64) -> Result<Segment<'_>, BootError> {
    const DISORDER: BootError =
        BootError::Malformed("the address fields of its Multiboot header are out of order");
    let field = |index: u64| image.u32(header + 12 + index * 4).map(u64::from);
    let (header_address, start, data_end, end) = (field(0)?, field(1)?, field(2)?, field(3)?);

    let offset = header_address
        .checked_sub(start)
        .and_then(|before_header| header.checked_sub(before_header))
        .ok_or(DISORDER)?;
    let length = match data_end {
        0 => image.len() - offset,
        _ => data_end.checked_sub(start).ok_or(DISORDER)?,
    };
    let size = match end {
        0 => length,
        _ if end < start + length => return Err(DISORDER),
        _ => end - start,
    };
    Ok(Segment {
        physical: start,
        linked_at: start,
        data: image.slice(offset, length)?,
        size,
    })
}

/// Explains a file that means to be booted by Multiboot, and cannot be.
pub(super) fn refuse_near_miss(image: Image<'_>) -> Result<(), BootError> {
    const MULTIBOOT_2_MAGIC: u32 = 0xE852_50D6;
    // A linker that aligns segments to 2 MiB puts the header this far in.
    const FARTHEST: u64 = 2 * MIB + SEARCH_LIMIT;

    let is_version_2 = |at: u64| {
        let word = |index: u64| image.u32(at + index * 4).unwrap_or(1);
        word(0) == MULTIBOOT_2_MAGIC && (0..4).map(word).fold(0, u32::wrapping_add) == 0
    };
    let problem = if (0..32_768).step_by(8).any(is_version_2) {
        "it is a Multiboot 2 kernel; add a Multiboot 1 header, \
         or put it on a CD with grub-mkrescue and use --cdrom"
    } else if (0..image.len().min(FARTHEST))
        .step_by(4)
        .any(|at| is_header(image, at))
    {
        "its Multiboot header is not in the first 8 KiB of the file; \
         put the header's section first, and link with -z max-page-size=4096"
    } else {
        return Ok(());
    };
    Err(BootError::Unsupported(problem))
}

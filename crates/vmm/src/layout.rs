//! Where things are in the guest's physical address space, and on its interrupt lines, and the
//! host's mappings of that memory.

use std::fs::File;
use std::io;
use std::ops::Range;

use headcrash_devices::PCI_CONFIG_WINDOW;
use rustix::mm::{MapFlags, ProtFlags, mmap};
use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use crate::Error;

pub(crate) const PAGE: u64 = 4096;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const FOUR_GIB: u64 = 1 << 32;

/// The extended BIOS data area, where conventional memory ends.
pub(crate) const EBDA: u64 = 0x9_FC00;
pub(crate) const VGA_MEMORY: u64 = 0xA_0000;
pub(crate) const VGA_TEXT: u64 = 0xB_8000;
/// The ACPI and MP tables of a directly booted kernel.
pub(crate) const TABLES: Range<u64> = 0xF_0000..0xF_3000;
/// Where RAM gives way to devices.
pub(crate) const LOW_RAM_LIMIT: u64 = 3 << 30;
/// Where the video ROM expects the linear frame buffer of an ISA card.
pub(crate) const FRAME_BUFFER: Range<u64> = 0xE000_0000..0xE100_0000;
pub(crate) const IO_APIC: u32 = 0xFEC0_0000;
pub(crate) const LOCAL_APIC: u32 = 0xFEE0_0000;
/// Four pages that KVM needs for real mode on older Intel CPUs.
pub(crate) const KVM_PRIVATE: Range<u64> = 0xFEFF_C000..0xFF00_0000;

/// Interrupt lines.
pub(crate) mod irq {
    pub(crate) const TIMER: u8 = 0;
    pub(crate) const KEYBOARD: u8 = 1;
    pub(crate) const CASCADE: u8 = 2;
    pub(crate) const RTC: u8 = 8;
    pub(crate) const ACPI: u8 = 9;
    pub(crate) const MOUSE: u8 = 12;

    /// The I/O APIC's input for a line. As on every PC, the timer takes the cascade's.
    pub(crate) fn io_apic_pin(line: u8) -> Option<u8> {
        match line {
            TIMER => Some(CASCADE),
            CASCADE => None,
            _ => Some(line),
        }
    }
}

/// An entry of the memory map, with its E820 type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Region {
    pub(crate) start: u64,
    pub(crate) size: u64,
    pub(crate) kind: u32,
}

impl Region {
    pub(crate) fn usable(range: Range<u64>) -> Region {
        Region::new(range, 1)
    }

    pub(crate) fn reserved(range: Range<u64>) -> Region {
        Region::new(range, 2)
    }

    fn new(range: Range<u64>, kind: u32) -> Region {
        Region {
            start: range.start,
            size: range.end - range.start,
            kind,
        }
    }

    pub(crate) fn to_e820(self) -> Vec<u8> {
        let (start, size) = (self.start.to_le_bytes(), self.size.to_le_bytes());
        [&start[..], &size, &self.kind.to_le_bytes()].concat()
    }
}

/// How much RAM lies on each side of the hole under 4 GiB.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ram {
    pub(crate) low: u64,
    pub(crate) high: u64,
}

impl Ram {
    pub(crate) fn new(bytes: u64) -> Result<Ram, Error> {
        if !(2 * MIB..=1 << 40).contains(&bytes) {
            let problem = "the machine takes from 2M to 1T".into();
            return Err(Error::Memory { bytes, problem });
        }
        let total = bytes.next_multiple_of(PAGE);
        let low = total.min(LOW_RAM_LIMIT);
        Ok(Ram {
            low,
            high: total - low,
        })
    }

    pub(crate) fn above_4_gib(self) -> Option<Range<u64>> {
        (self.high > 0).then_some(FOUR_GIB..FOUR_GIB + self.high)
    }

    /// Reserves address space. The host commits a page when it is first touched.
    pub(crate) fn allocate(self) -> Result<GuestMemoryMmap, Error> {
        let ranges = [Some(0..self.low), self.above_4_gib()];
        map(ranges.into_iter().flatten()).map_err(|error| Error::Memory {
            bytes: self.low + self.high,
            problem: error.to_string(),
        })
    }

    /// The map that a directly booted kernel is given.
    pub(crate) fn regions(self) -> Vec<Region> {
        let mut regions = vec![
            Region::usable(0..EBDA),
            Region::reserved(EBDA..VGA_MEMORY),
            Region::reserved(TABLES.start..MIB),
            Region::usable(MIB..self.low),
            Region::reserved(PCI_CONFIG_WINDOW),
            Region::reserved(KVM_PRIVATE),
        ];
        regions.extend(self.above_4_gib().map(Region::usable));
        regions
    }
}

/// Zeroed memory for these ascending ranges, of which there may be none.
pub(crate) fn map(ranges: impl Iterator<Item = Range<u64>>) -> io::Result<GuestMemoryMmap> {
    let ranges: Vec<_> = ranges
        .map(|range| {
            (
                GuestAddress(range.start),
                (range.end - range.start) as usize,
            )
        })
        .collect();
    if ranges.is_empty() {
        return Ok(GuestMemoryMmap::new());
    }
    GuestMemoryMmap::from_ranges(&ranges).map_err(io::Error::other)
}

/// Each region's addresses.
pub(crate) fn ranges(memory: &GuestMemoryMmap) -> impl Iterator<Item = Range<u64>> {
    (memory.iter()).map(|region| region.start_addr().0..region.start_addr().0 + region.len())
}

/// `range`, cut after every `len` bytes.
pub(crate) fn pieces(range: Range<u64>, len: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    (range.step_by(len as usize)).map(move |start| start..end.min(start + len))
}

/// Makes whole pages of `memory` a private copy of part of `file`, which is made as they are written.
///
/// # Safety
///
/// No reference to those pages may be alive.
pub(crate) unsafe fn map_file(
    memory: &GuestMemoryMmap,
    pages: Range<u64>,
    file: &File,
    offset: u64,
) -> io::Result<()> {
    let len = (pages.end - pages.start) as usize;
    let slice = (memory.get_slice(GuestAddress(pages.start), len)).map_err(io::Error::other)?;
    // SAFETY: the pages lie in a mapping that `memory` owns and will unmap, and the new mapping is as
    // private and writable as the old.
    unsafe {
        mmap(
            slice.ptr_guard_mut().as_ptr().cast(),
            len,
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE,
            file,
            offset,
        )?;
    }
    Ok(())
}

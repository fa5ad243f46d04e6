//! RAM that holds seeded bytes, as it does on a machine that has been used.

use std::io::{self, Write};

use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use crate::layout::{self, EBDA, MIB, PAGE};

/// The pattern repeats after this much, unless that would take more mappings than `MOST_COPIES`.
const SHORTEST_PATTERN: u64 = 2 * MIB;
const MOST_COPIES: u64 = 4096;

/// Fills RAM that nothing uses yet. The firmware's own areas keep their zeros.
///
/// One file is mapped over all of it again and again, so the host still commits a page only when
/// the guest writes to it.
pub(super) fn spread(ram: &GuestMemoryMmap, seed: u64) -> io::Result<()> {
    let total: u64 = ram.iter().map(GuestMemoryRegion::len).sum();
    let length = (total / MOST_COPIES)
        .next_multiple_of(PAGE)
        .max(SHORTEST_PATTERN) as usize;
    let mut pattern = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut pattern);
    let mut file = tempfile::tempfile()?;
    file.write_all(&pattern)?;

    for pages in layout::ranges(ram).flat_map(|range| layout::pieces(range, length as u64)) {
        // SAFETY: nothing refers to this memory yet.
        unsafe { layout::map_file(ram, pages, &file, 0) }?;
    }
    for (start, end) in [(0, PAGE), (EBDA, MIB)] {
        let zeros = vec![0; (end - start) as usize];
        (ram.write_slice(&zeros, GuestAddress(start))).map_err(io::Error::other)?;
    }
    Ok(())
}

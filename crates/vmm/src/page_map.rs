//! Which pages of a guest's memory may have been written, as the host's page tables tell.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::layout::PAGE;

const PATH: &str = "/proc/self/pagemap";
/// How much memory one call should cover, at most.
pub(crate) const SCAN_BYTES: u64 = 32 << 20;

/// Bits of an entry.
const IS_PRESENT: u64 = 1 << 63;
const IS_SWAPPED: u64 = 1 << 62;
const IS_OF_FILE: u64 = 1 << 61;

pub(crate) struct PageMap(File);

impl PageMap {
    pub(crate) fn open() -> io::Result<PageMap> {
        let file = File::open(PATH).map_err(|error| io::Error::other(format!("{PATH}: {error}")));
        file.map(PageMap)
    }

    /// The pages of one region that the host has, and not from a file. All others are as mapped.
    pub(crate) fn own_pages(
        &self,
        memory: &GuestMemoryMmap,
        range: Range<u64>,
    ) -> io::Result<Vec<u64>> {
        let host_address = memory.get_host_address(GuestAddress(range.start));
        let first_page = host_address.map_err(io::Error::other)?.addr() as u64 / PAGE;
        let mut entries = vec![[0; 8]; ((range.end - range.start) / PAGE) as usize];
        (self.0).read_exact_at(entries.as_flattened_mut(), first_page * 8)?;
        let is_own = |entry: u64| entry & (IS_PRESENT | IS_SWAPPED) != 0 && entry & IS_OF_FILE == 0;
        let pages = range.step_by(PAGE as usize).zip(entries);
        let own = pages.filter(|(_, entry)| is_own(u64::from_ne_bytes(*entry)));
        Ok(own.map(|(address, _)| address).collect())
    }
}

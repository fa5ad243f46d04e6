//! A guest's memory at one instant.
//!
//! Memory is divided into chunks. One that has changed much is written to a file in RAM, and every
//! machine maps it privately from there, the one that wrote it included. So starting from a
//! checkpoint copies none of it, and the host's page map tells which pages have been written since.
//! Those are kept one by one, and are copied.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap_anonymous};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::layout::{self, PAGE, pieces, ranges};
use crate::page_map::{PageMap, SCAN_BYTES};

const PAGE_BYTES: usize = PAGE as usize;
/// Each may need a mapping, and a process can have some 65,000.
const MOST_CHUNKS: u64 = 1024;
const SMALLEST_CHUNK: u64 = 64 << 10;
/// A chunk goes to the file when it has more pages to copy than one in this many.
const SHARE_TO_COPY: usize = 4;

/// A chunk's place in the file, which is freed with it.
struct Stored {
    file: Arc<File>,
    place: Range<u64>,
}

impl Stored {
    fn len(&self) -> u64 {
        self.place.end - self.place.start
    }
}

impl Drop for Stored {
    fn drop(&mut self) {
        let mode = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE;
        let (start, len) = (self.place.start.cast_signed(), self.len().cast_signed());
        // SAFETY: no pointer is involved. If it fails, the space is freed with the file.
        unsafe { libc::fallocate(self.file.as_raw_fd(), mode, start, len) };
    }
}

/// What has changed since the machine had blank memory. It must outlive any memory that has been
/// saved to it or restored from it, which would otherwise turn to zeros.
#[derive(Clone, Default)]
pub(crate) struct SavedMemory {
    /// Both are by guest address. A page outranks a chunk.
    chunks: BTreeMap<u64, Arc<Stored>>,
    pages: BTreeMap<u64, Arc<[u8]>>,
}

impl SavedMemory {
    /// The memory that it takes beyond an earlier one of the same machine.
    pub(super) fn bytes_beyond(&self, earlier: Option<&SavedMemory>) -> usize {
        fn new<'a, T: ?Sized>(
            ours: &'a BTreeMap<u64, Arc<T>>,
            theirs: Option<&BTreeMap<u64, Arc<T>>>,
        ) -> impl Iterator<Item = &'a T> {
            ours.iter().filter_map(move |(address, ours)| {
                let theirs = theirs.and_then(|theirs| theirs.get(address));
                (!theirs.is_some_and(|theirs| Arc::ptr_eq(ours, theirs))).then_some(&**ours)
            })
        }
        let chunks = new(&self.chunks, earlier.map(|it| &it.chunks)).map(Stored::len);
        let pages = new(&self.pages, earlier.map(|it| &it.pages)).count();
        chunks.sum::<u64>() as usize + pages * PAGE_BYTES
    }

    /// Puts its part of this into `memory`, which must be blank and not yet in use.
    pub(super) fn restore(&self, memory: &GuestMemoryMmap) -> io::Result<()> {
        // SAFETY: nothing refers to this memory yet.
        unsafe { self.add_to(&SavedMemory::default(), memory) }
    }

    /// The same for `memory` that began as zeros, had `earlier` restored, and has been used since.
    /// Most pages stay mapped.
    ///
    /// # Safety
    ///
    /// Nothing else may use `memory` meanwhile.
    pub(super) unsafe fn restore_over(
        &self,
        earlier: &SavedMemory,
        memory: &GuestMemoryMmap,
    ) -> io::Result<()> {
        let page_map = PageMap::open()?;
        for range in ranges(memory) {
            for scanned in pieces(range.clone(), SCAN_BYTES) {
                // The next run will write much the same pages, so only the others are given back.
                let mut unchanged = Vec::new();
                for address in page_map.own_pages(memory, scanned)? {
                    if !self.pages.contains_key(&address) && !self.undo_writes(memory, address)? {
                        unchanged.push(address);
                    }
                }
                for run in unchanged.chunk_by(|page, next| page + PAGE == *next) {
                    let len = run.len() * PAGE_BYTES;
                    // SAFETY: `memory` owns these pages, and no reference to them is alive. They
                    // are private, so they go back to zeros or to what their file holds.
                    unsafe { madvise(start_of(memory, run[0], len)?, len, Advice::LinuxDontNeed) }?;
                }
            }
            for (&address, stored) in earlier.chunks.range(range) {
                if !self.chunks.contains_key(&address) {
                    let len = stored.len() as usize;
                    let access = ProtFlags::READ | ProtFlags::WRITE;
                    let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
                    // SAFETY: as above, and the new mapping is as private and writable as the old.
                    unsafe { mmap_anonymous(start_of(memory, address, len)?, len, access, flags) }?;
                }
            }
        }
        // SAFETY: the caller's promise is the same.
        unsafe { self.add_to(earlier, memory) }
    }

    /// Gives a page what its chunk holds, or else zeros. Returns whether it held anything else.
    fn undo_writes(&self, memory: &GuestMemoryMmap, address: u64) -> io::Result<bool> {
        let [mut wanted, mut found] = [[0; PAGE_BYTES]; 2];
        if let Some((start, stored)) = self.chunks.range(..=address).next_back()
            && address - start < stored.len()
        {
            (stored.file).read_exact_at(&mut wanted, stored.place.start + address - start)?;
        }
        (memory.read_slice(&mut found, GuestAddress(address))).map_err(io::Error::other)?;
        let was_written = found != wanted;
        if was_written {
            (memory.write_slice(&wanted, GuestAddress(address))).map_err(io::Error::other)?;
        }
        Ok(was_written)
    }

    /// Maps the chunks that `mapped` lacks, and copies the pages.
    ///
    /// # Safety
    ///
    /// Nothing else may use `memory` meanwhile.
    unsafe fn add_to(&self, mapped: &SavedMemory, memory: &GuestMemoryMmap) -> io::Result<()> {
        for range in ranges(memory) {
            let mut chunks = Vec::from_iter(self.chunks.range(range.clone()));
            chunks.retain(|(address, ours)| {
                (mapped.chunks.get(address)).is_none_or(|theirs| !Arc::ptr_eq(ours, theirs))
            });
            let runs = chunks.chunk_by(|(address, stored), (next_address, next)| {
                *address + stored.len() == **next_address && stored.place.end == next.place.start
            });
            for run in runs {
                let (&start, first) = run[0];
                let len: u64 = run.iter().map(|(_, stored)| stored.len()).sum();
                // SAFETY: the caller has promised that nothing refers to these pages.
                unsafe {
                    layout::map_file(memory, start..start + len, &first.file, first.place.start)
                }?;
            }
            for (&address, page) in self.pages.range(range) {
                (memory.write_slice(page, GuestAddress(address))).map_err(io::Error::other)?;
            }
        }
        Ok(())
    }
}

/// Where the host has `len` bytes of `memory`, which must lie in one region.
fn start_of(memory: &GuestMemoryMmap, address: u64, len: usize) -> io::Result<*mut c_void> {
    let slice = (memory.get_slice(GuestAddress(address), len)).map_err(io::Error::other)?;
    Ok(slice.ptr_guard_mut().as_ptr().cast())
}

/// Saves one machine's memory again and again.
pub(super) struct MemorySaver {
    page_map: PageMap,
    file: Arc<File>,
    file_len: u64,
    /// The time spent on chunks, which is spent once for what the guest has written.
    pub(super) storing_time: Duration,
}

impl MemorySaver {
    pub(super) fn new() -> io::Result<MemorySaver> {
        // SAFETY: the name is a C string.
        let descriptor = unsafe { libc::memfd_create(c"checkpoints".as_ptr(), libc::MFD_CLOEXEC) };
        if descriptor < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new, so nothing else owns it.
        let file = Arc::new(unsafe { File::from_raw_fd(descriptor) });
        Ok(MemorySaver {
            page_map: PageMap::open()?,
            file,
            file_len: 0,
            storing_time: Duration::ZERO,
        })
    }

    /// Brings `saved` up to date. `began_as_zeros` says what `memory` held when it was blank.
    ///
    /// # Safety
    ///
    /// Nothing else may use `memory` meanwhile: no vCPU, and no device.
    pub(super) unsafe fn update(
        &mut self,
        saved: &mut SavedMemory,
        memory: &GuestMemoryMmap,
        began_as_zeros: bool,
    ) -> io::Result<()> {
        for range in ranges(memory) {
            let chunk_bytes = ((range.end - range.start) / MOST_CHUNKS).next_power_of_two();
            let chunk_bytes = chunk_bytes.max(SMALLEST_CHUNK);
            for scanned in pieces(range, chunk_bytes.max(SCAN_BYTES)) {
                let own = self.page_map.own_pages(memory, scanned.clone())?;
                for pages in own.chunk_by(|a, b| {
                    (a - scanned.start) / chunk_bytes == (b - scanned.start) / chunk_bytes
                }) {
                    let start = pages[0] - (pages[0] - scanned.start) % chunk_bytes;
                    let chunk = start..scanned.end.min(start + chunk_bytes);
                    // SAFETY: the caller's promise is the same.
                    unsafe { self.update_chunk(saved, memory, chunk, pages, began_as_zeros) }?;
                }
            }
        }
        Ok(())
    }

    /// # Safety
    ///
    /// As for [`update`](Self::update).
    unsafe fn update_chunk(
        &mut self,
        saved: &mut SavedMemory,
        memory: &GuestMemoryMmap,
        chunk: Range<u64>,
        own_pages: &[u64],
        began_as_zeros: bool,
    ) -> io::Result<()> {
        let len = (chunk.end - chunk.start) as usize;
        let slice = (memory.get_slice(GuestAddress(chunk.start), len)).map_err(io::Error::other)?;
        // SAFETY: `memory` keeps these bytes mapped, and nothing writes to them meanwhile.
        let bytes = unsafe { std::slice::from_raw_parts(slice.ptr_guard().as_ptr(), len) };
        let page = |address: u64| &bytes[(address - chunk.start) as usize..][..PAGE_BYTES];

        let is_stored = saved.chunks.contains_key(&chunk.start);
        let known = BTreeMap::from_iter(saved.pages.extract_if(chunk.clone(), |_, _| true));
        let is_blank = |address| began_as_zeros && !is_stored && page(address) == [0; PAGE_BYTES];
        let pages = own_pages
            .iter()
            .copied()
            .filter(|&address| !is_blank(address));
        let same = |address| known.get(&address).filter(|old| ***old == *page(address));
        let pages = Vec::from_iter(pages.map(|address| (address, same(address))));

        // Pages that keep changing would have to be stored again and again.
        let settled = match is_stored || !known.is_empty() {
            true => pages.iter().filter(|(_, same)| same.is_some()).count(),
            false => pages.len(),
        };
        if settled <= len / PAGE_BYTES / SHARE_TO_COPY {
            let keep = |(address, same): (u64, Option<&Arc<[u8]>>)| {
                (
                    address,
                    same.cloned().unwrap_or_else(|| page(address).into()),
                )
            };
            saved.pages.extend(pages.into_iter().map(keep));
            return Ok(());
        }

        let start = Instant::now();
        let stored = Stored {
            file: self.file.clone(),
            place: self.file_len..self.file_len + len as u64,
        };
        self.file_len = stored.place.end;
        self.file.write_all_at(bytes, stored.place.start)?;
        // SAFETY: `bytes` is not used again, and the new mapping holds what the old one did.
        unsafe { layout::map_file(memory, chunk.clone(), &self.file, stored.place.start) }?;
        saved.chunks.insert(chunk.start, stored.into());
        self.storing_time += start.elapsed();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_save_restores_what_memory_held_and_shares_the_rest() {
        const SIZE: usize = (1 << 20) + 3 * PAGE_BYTES;
        let blank = || layout::map(std::iter::once(PAGE..PAGE + SIZE as u64)).unwrap();
        let content = |memory: &GuestMemoryMmap| {
            let mut bytes = vec![0; SIZE];
            memory.read_slice(&mut bytes, GuestAddress(PAGE)).unwrap();
            bytes
        };
        let (memory, mut random) = (blank(), fastrand::Rng::with_seed(1));
        let (mut saver, mut saved) = (MemorySaver::new().unwrap(), SavedMemory::default());
        let mut history = Vec::new();
        for round in 0..60 {
            let len = [1, 9000, 100_000][round % 3];
            let address = GuestAddress(PAGE + random.usize(..=SIZE - len) as u64);
            memory
                .write_slice(&vec![random.u8(..3); len], address)
                .unwrap();
            let expected = content(&memory);
            // SAFETY: only this thread has the memory.
            unsafe { saver.update(&mut saved, &memory, true) }.unwrap();
            assert!(content(&memory) == expected);
            history.extend((round % 4 != 1).then(|| (saved.clone(), expected)));
        }
        assert!(!saved.chunks.is_empty() && !saved.pages.is_empty());
        assert_eq!(saved.bytes_beyond(Some(&history.last().unwrap().0)), 0);
        let (used, mut earlier) = (blank(), SavedMemory::default());
        random.shuffle(&mut history);
        for (saved, expected) in history {
            // SAFETY: only this thread has the memory.
            unsafe { saved.restore_over(&earlier, &used) }.unwrap();
            assert!(content(&used) == expected);
            let address = GuestAddress(PAGE + random.usize(..=SIZE - 100_000) as u64);
            used.write_slice(&vec![9; 100_000], address).unwrap();
            earlier = saved.clone();

            let copy = blank();
            saved.restore(&copy).unwrap();
            assert!(content(&copy) == expected);
            copy.write_slice(&vec![9; SIZE], GuestAddress(PAGE))
                .unwrap();
        }
    }
}

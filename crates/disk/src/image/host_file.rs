//! The system calls on a sparse host file.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use vm_memory::{FileOffset, MmapRegion};
use vmm_sys_util::fallocate::{FallocateMode, fallocate};
use vmm_sys_util::seek_hole::SeekHole;

use super::{Blocking, write_zeros};
use crate::ExtentMap;
use crate::scatter::Scatter;

const PAGE_BYTES: u64 = 4096;
const VECTORS_PER_CALL: usize = 64;

/// How to learn that a read will not wait for the host's disk.
enum Residency {
    /// The kernel refuses such a read (`RWF_NOWAIT`).
    Refusal,
    /// It never will: the file is in tmpfs.
    Always,
    /// By `mincore` on a mapping that is never touched, as on overlayfs.
    Mapping(MmapRegion),
    Unknown,
}

pub(super) struct HostFile {
    file: File,
    len: u64,
    residency: Residency,
    /// Those that reads have met. Asking the host for them can block, as on ZFS.
    holes: ExtentMap<()>,
}

impl HostFile {
    pub(super) fn new(file: File, len: u64) -> Self {
        Self {
            file,
            len,
            residency: Residency::Refusal,
            holes: ExtentMap::default(),
        }
    }

    pub(super) fn read(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        into.part(self.len..u64::MAX).fill_with_zeros();
        let into = into.part(0..self.len);
        if self.holes.gaps(into.range()).next().is_none() {
            into.fill_with_zeros();
            return Ok(());
        }
        if blocking == Blocking::Refused {
            return self.read_resident(&into);
        }
        self.read_vectored(&into, 0)?;
        // The host caches a hole only once it has been read, so it would refuse the next read too.
        let start = into.range().start;
        let data = self.file.seek_data(start).unwrap_or(Some(start));
        self.holes.insert(start..data.unwrap_or(self.len), ());
        Ok(())
    }

    pub(super) fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.holes.remove(offset..offset + data.len() as u64);
        self.file.write_all_at(data, offset)?;
        self.len = self.len.max(offset + data.len() as u64);
        Ok(())
    }

    pub(super) fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        let mut range = range.start..range.end.min(self.len);
        if range.is_empty() {
            return Ok(());
        }
        let len = range.end - range.start;
        if fallocate(&self.file, FallocateMode::PunchHole, true, range.start, len).is_ok() {
            return Ok(());
        }
        // Not every file system has holes. If the cause was another, the writes report it.
        while let Some(data) = self.next_data(range.clone()) {
            write_zeros(data.clone(), |offset, zeros| self.write(offset, zeros))?;
            range.start = data.end;
        }
        Ok(())
    }

    pub(super) fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// Where the host cannot tell holes from data, everything is data.
    pub(super) fn next_data(&mut self, within: Range<u64>) -> Option<Range<u64>> {
        let limit = within.end.min(self.len);
        let start = self
            .file
            .seek_data(within.start)
            .unwrap_or(Some(within.start))?;
        if start >= limit {
            return None;
        }
        // Finding the end can cost as much as the file has extents: not worth it for a short range.
        if limit - start <= 1 << 20 {
            return Some(start..limit);
        }
        let hole = self
            .file
            .seek_hole(start)
            .ok()
            .flatten()
            .filter(|&hole| hole > start);
        Some(start..hole.map_or(limit, |hole| hole.min(limit)))
    }

    fn read_resident(&mut self, into: &Scatter) -> io::Result<()> {
        match &self.residency {
            Residency::Refusal => match self.read_vectored(into, libc::RWF_NOWAIT) {
                Err(error)
                    if matches!(
                        Errno::from_io_error(&error),
                        Some(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL)
                    ) =>
                {
                    self.residency = self.residency_without_refusal();
                    self.read_resident(into)
                }
                result => result,
            },
            Residency::Always => self.read_vectored(into, 0),
            Residency::Mapping(map) if is_resident(map, into.range()) => {
                self.read_vectored(into, 0)
            }
            Residency::Mapping(_) | Residency::Unknown => Err(ErrorKind::WouldBlock.into()),
        }
    }

    fn residency_without_refusal(&self) -> Residency {
        // The field's type differs among C libraries.
        let in_tmpfs = rustix::fs::fstatfs(&self.file)
            .is_ok_and(|about| i128::from(about.f_type) == i128::from(libc::TMPFS_MAGIC));
        // Device nodes live in tmpfs too.
        if in_tmpfs && self.file.metadata().is_ok_and(|about| about.is_file()) {
            return Residency::Always;
        }
        self.map().map_or(Residency::Unknown, Residency::Mapping)
    }

    fn map(&self) -> Option<MmapRegion> {
        let file = FileOffset::new(self.file.try_clone().ok()?, 0);
        MmapRegion::build(
            Some(file),
            self.len as usize,
            libc::PROT_NONE,
            libc::MAP_PRIVATE,
        )
        .ok()
    }

    /// `rustix` reads only into `&mut [u8]`, which memory that a guest can change must never be.
    fn read_vectored(&self, into: &Scatter, flags: i32) -> io::Result<()> {
        let Range { mut start, end } = into.range();
        while start < end {
            let unused = libc::iovec {
                iov_base: std::ptr::null_mut(),
                iov_len: 0,
            };
            let mut vectors = [unused; VECTORS_PER_CALL];
            let mut count = 0;
            for (vector, piece) in vectors.iter_mut().zip(into.part(start..end).pieces()) {
                vector.iov_base = piece.ptr_guard_mut().as_ptr().cast();
                vector.iov_len = piece.len();
                count += 1;
            }
            let fd = self.file.as_raw_fd();
            // SAFETY: the first `count` vectors each describe a `VolatileSlice` of `into`, which
            // is writable memory that outlives the call.
            let read =
                unsafe { libc::preadv2(fd, vectors.as_ptr(), count, start.cast_signed(), flags) };
            match u64::try_from(read).map_err(|_| io::Error::last_os_error()) {
                // Linux 5.9 and 5.10 answer so in place of EAGAIN.
                Ok(0) if flags != 0 => return Err(ErrorKind::WouldBlock.into()),
                Ok(0) => return Err(io::Error::other("another program has shortened the image")),
                Ok(read) => start += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// `rustix` has no `mincore`.
fn is_resident(map: &MmapRegion, range: Range<u64>) -> bool {
    const PAGES_PER_CALL: u64 = 256;
    let first = range.start - range.start % PAGE_BYTES;
    let mut starts = (first..range.end).step_by((PAGES_PER_CALL * PAGE_BYTES) as usize);
    range.end <= map.size() as u64
        && starts.all(|start| {
            let len = (range.end - start).min(PAGES_PER_CALL * PAGE_BYTES);
            let mut pages = [1; PAGES_PER_CALL as usize];
            let address = map.as_ptr().wrapping_add(start as usize).cast();
            // SAFETY: the kernel writes one byte for each page, and `pages` has that many.
            let status = unsafe { libc::mincore(address, len as usize, pages.as_mut_ptr()) };
            status == 0 && pages.iter().all(|page| page & 1 != 0)
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cached_data_and_known_holes_are_read_where_the_kernel_has_no_nowait() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(64 << 20).unwrap();
        let mut file = HostFile::new(file, 64 << 20);
        file.write(0, &vec![7; 2 << 20]).unwrap();
        file.residency = Residency::Mapping(file.map().unwrap());
        let mut read = |offset, blocking| {
            let mut sector = [1; 512];
            let slices = [sector.as_mut_slice().into()];
            file.read(&Scatter::new(offset, &slices), blocking).is_ok()
        };
        assert!(!read(8 << 20, Blocking::Refused), "only a seek could tell");
        assert!(read(8 << 20, Blocking::Allowed));
        file.write(60 << 20, &vec![9; 2 << 20]).unwrap();
        for (offset, expected) in [(512, 7), (32 << 20, 0), (60 << 20, 9)] {
            let mut data = vec![1; (2 << 20) - 512];
            let slices = [data.as_mut_slice().into()];
            file.read(&Scatter::new(offset, &slices), Blocking::Refused)
                .unwrap();
            assert!(data.iter().all(|&byte| byte == expected));
        }
    }
}

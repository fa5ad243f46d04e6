//! An image behind a volatile write cache.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use vm_memory::VolatileSlice;

use crate::cache::WriteCache;
use crate::image::{self, Blocking, Grown, Image, MemoryImage, Noted, Opened, Snapshot};
use crate::log::{Standing, Tap};
use crate::scatter::{Scatter, ZEROS};
use crate::{ExtentMap, Format, LogClock, LogPosition, OpenError};

/// What 48 bits of 512-byte sectors reach.
pub(crate) const MAX_SIZE: u64 = 1 << 57;
const MAX_CACHE_BYTES: usize = 4 << 30;

/// How to open a [`Disk`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OpenOptions {
    /// Refuse writes.
    pub read_only: bool,
    /// Keep writes in a temporary file, and leave the image as it is.
    pub snapshot: bool,
    /// The image's format. Without it, qcow2 where both name and content say so, else raw.
    /// Only an image that is stated to be qcow2 may have backing files outside its folder.
    pub format: Option<Format>,
    /// Whether it is for a CD-ROM drive, which takes an ISO image that has no boot sector.
    pub is_disc: bool,
    /// The size of the volatile write cache. The default is 32 MiB.
    pub cache_bytes: usize,
    /// The logical sector size: 512, the default, or 4096.
    pub sector_size: u32,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            read_only: false,
            snapshot: false,
            format: None,
            is_disc: false,
            cache_bytes: 32 << 20,
            sector_size: 512,
        }
    }
}

impl OpenOptions {
    /// The size of a disk whose image has `size` bytes.
    fn padded(&self, size: u64) -> Result<u64, OpenError> {
        if !matches!(self.sector_size, 512 | 4096) {
            Err(OpenError::SectorSize(self.sector_size))
        } else if self.cache_bytes > MAX_CACHE_BYTES {
            Err(OpenError::CacheSize(self.cache_bytes))
        } else if !(1..=MAX_SIZE).contains(&size) {
            Err(OpenError::Size(size))
        } else {
            Ok(size.next_multiple_of(self.sector_size.into()))
        }
    }
}

/// What a completed write promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// Nothing until the next flush.
    Cached,
    /// It survives a power cut, and a crash of the host.
    Durable,
}

/// What a drive stores.
///
/// Writes and trims cover whole sectors; reads may be of any bytes. A request outside the disk
/// fails with [`ErrorKind::InvalidInput`]. Dropping a disk writes its cache back, as
/// [`close`](Self::close) does, but cannot report an error.
pub struct Disk {
    image: Noted,
    files: Vec<PathBuf>,
    size: u64,
    sector_size: u32,
    physical_sector_size: u32,
    read_only: bool,
    cache: WriteCache,
    unflushed: bool,
    /// The image holds writes that the host has not synced and that the cache no longer has.
    evicted: bool,
    /// A sync failed while it did. The host drops such data and reports that only once.
    lost_by_host: Option<io::Error>,
    pub(crate) tap: Option<Tap>,
    /// What has been written or trimmed, if a fingerprint is wanted.
    pub(crate) touched: Option<ExtentMap<()>>,
    /// The image's changes up to the last [`save`](Self::save).
    layers: Vec<Arc<saved::Layer>>,
}

impl std::fmt::Debug for Disk {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Disk")
            .field("files", &self.files)
            .field("size", &self.size)
            .finish_non_exhaustive()
    }
}

impl Disk {
    /// Opens and locks an image file or a block device.
    pub fn open(path: impl AsRef<Path>, options: &OpenOptions) -> Result<Self, OpenError> {
        let Opened {
            mut image,
            size,
            files,
        } = image::open(path.as_ref(), options)?;
        let size = options.padded(size)?;
        if options.snapshot && !options.read_only {
            image = Box::new(Snapshot::new(image, size)?);
        }
        Ok(Self::new(image, size, files, options))
    }

    /// A disk of zeros, in a temporary file that has no name.
    pub fn scratch(size: u64, options: &OpenOptions) -> Result<Self, OpenError> {
        let size = options.padded(size)?;
        let image = Snapshot::new(Box::new(MemoryImage::default()), size)?;
        Ok(Self::new(Box::new(image), size, Vec::new(), options))
    }

    /// A disk of zeros on the heap, with the default options. Only what is written takes memory.
    pub fn in_memory(size: u64) -> Self {
        let options = OpenOptions::default();
        let size = size
            .min(MAX_SIZE)
            .next_multiple_of(options.sector_size.into());
        Self::new(Box::new(MemoryImage::default()), size, Vec::new(), &options)
    }

    pub(crate) fn new(
        image: Box<dyn Image>,
        size: u64,
        files: Vec<PathBuf>,
        options: &OpenOptions,
    ) -> Self {
        Self {
            image: Noted {
                inner: image,
                changes: None,
            },
            files,
            size,
            sector_size: options.sector_size,
            physical_sector_size: options.sector_size,
            read_only: options.read_only,
            cache: WriteCache::new(options.cache_bytes),
            unflushed: false,
            evicted: false,
            lost_by_host: None,
            tap: None,
            touched: None,
            layers: Vec::new(),
        }
    }

    /// The size in bytes: the image's, rounded up to a whole sector.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Makes it `size` bytes long, and leaves its image as it is. The added part is not kept.
    #[doc(hidden)]
    pub fn grow(&mut self, size: u64) {
        let base = std::mem::replace(&mut self.image.inner, Box::new(MemoryImage::default()));
        self.image.inner = Box::new(Grown::new(base, self.size));
        self.size = size.max(self.size);
    }

    /// The logical sector size in bytes.
    pub fn sector_size(&self) -> u32 {
        self.sector_size
    }

    /// Sets both sector sizes, before the first write. `bytes` must divide the disk's size.
    #[doc(hidden)]
    pub fn set_sector_size(&mut self, bytes: u32) {
        (self.sector_size, self.physical_sector_size) = (bytes, bytes);
    }

    /// The unit that a power cut never tears.
    pub fn physical_sector_size(&self) -> u32 {
        self.physical_sector_size
    }

    /// Sets the unit that a power cut never tears. It is at least a logical sector.
    pub fn set_physical_sector_size(&mut self, bytes: u32) {
        self.physical_sector_size = (bytes - bytes % self.sector_size).max(self.sector_size);
    }

    /// Whether writes are refused.
    pub fn is_read_only(&self) -> bool {
        self.read_only
    }

    /// The host files that it reads: the image, then its backing files.
    pub fn files(&self) -> &[PathBuf] {
        &self.files
    }

    /// Whether a cached write or a trim has come since the last flush.
    pub fn has_unflushed_writes(&self) -> bool {
        self.unflushed
    }

    /// The clock of the log that records this disk. Ask after the recorder is attached.
    pub fn log_clock(&self) -> LogClock {
        self.tap.as_ref().map(Tap::clock).unwrap_or_default()
    }

    /// Hands the recording over to a drive, which knows when the guest sees a command end.
    #[doc(hidden)]
    pub fn take_tap(&mut self) -> Option<Tap> {
        self.tap.take()
    }

    /// Whether it has a write cache at all.
    pub fn has_cache(&self) -> bool {
        self.cache.capacity() > 0
    }

    /// Reads, waiting for the host if need be.
    pub fn read(&mut self, offset: u64, data: &mut [u8]) -> io::Result<()> {
        self.read_into(&Scatter::new(offset, &[data.into()]), Blocking::Allowed)
    }

    /// Reads if that needs no waiting. After `false`, the slices hold nothing of use: call
    /// [`read`](Self::read).
    pub fn try_read(&mut self, offset: u64, slices: &[VolatileSlice]) -> io::Result<bool> {
        match self.read_into(&Scatter::new(offset, slices), Blocking::Refused) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
            result => result.map(|()| true),
        }
    }

    fn read_into(&mut self, into: &Scatter, blocking: Blocking) -> io::Result<()> {
        if into.range().end > self.size {
            return Err(io::Error::new(
                ErrorKind::InvalidInput,
                "read past the end of the disk",
            ));
        }
        if !self.cache.covers(into.range()) {
            self.image.read(into, blocking)?;
        }
        self.cache.overlay(into);
        Ok(())
    }

    /// Passes `visit` each run of 512-byte blocks in `range` that are not all zeros, with its
    /// offset. Holes in the image cost nothing.
    pub fn for_each_data(
        &mut self,
        mut range: Range<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        const BLOCK: usize = 512;
        const CHUNK: u64 = 256 << 10;
        let mut buffer = Vec::new();
        while let Some(data) = self.next_data(range.clone())? {
            let start = range.start.max(data.start - data.start % BLOCK as u64);
            range.start = range.end.min(data.end.next_multiple_of(BLOCK as u64));
            for offset in (start..range.start).step_by(CHUNK as usize) {
                buffer.resize(CHUNK.min(range.start - offset) as usize, 0);
                self.read(offset, &mut buffer)?;
                let mut run = 0;
                for (index, block) in buffer.chunks(BLOCK).chain([&[][..]]).enumerate() {
                    if ZEROS.starts_with(block) {
                        let end = buffer.len().min(index * BLOCK);
                        if run < end {
                            visit(offset + run as u64, &buffer[run..end])?;
                        }
                        run = end + BLOCK;
                    }
                }
            }
        }
        Ok(())
    }

    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        if within.is_empty() {
            return Ok(None);
        }
        let cached = self.cache.first_in(within.clone());
        let end = cached.as_ref().map_or(within.end, |cached| cached.start);
        Ok(self.image.next_data(within.start..end)?.or(cached))
    }

    /// Carries out one write command, which has been in flight since `issued`.
    pub fn write(
        &mut self,
        offset: u64,
        data: &[u8],
        durability: Durability,
        issued: LogPosition,
    ) -> io::Result<()> {
        let range = self.writable(offset, data.len() as u64)?;
        if data.is_empty() {
            return Ok(());
        }
        if durability == Durability::Durable {
            self.image.write(offset, data)?;
            self.cache.supersede(range.clone());
            self.sync()?;
        } else if let Some(place) = self.cache_command(range.clone(), data.len())? {
            place.copy_from_slice(data);
        } else {
            self.image.write(offset, data)?;
        }
        if let Some(tap) = &self.tap {
            tap.change(range, data, (Standing::Completed, durability), issued);
        }
        Ok(())
    }

    /// Carries out a cached write if that needs no waiting. After `false`, nothing has changed:
    /// call [`write`](Self::write).
    pub fn try_write(&mut self, offset: u64, slices: &[VolatileSlice]) -> bool {
        let from = Scatter::new(offset, slices);
        // Appending to the log may wait for the host.
        if self.tap.is_some()
            || from.len() == 0
            || self.writable(offset, from.len() as u64).is_err()
        {
            return false;
        }
        let Some(place) = self.cache.push(from.range(), from.len()) else {
            return false;
        };
        from.copy_to(place);
        self.unflushed = true;
        true
    }

    /// Makes a range read as zeros and frees its space. Volatile, like a cached write.
    pub fn trim(&mut self, offset: u64, len: u64, issued: LogPosition) -> io::Result<()> {
        let range = self.writable(offset, len)?;
        if len == 0 {
            return Ok(());
        }
        if self.cache_command(range.clone(), 0)?.is_none() {
            self.image.zero(range.clone())?;
        }
        if let Some(tap) = &self.tap {
            tap.change(
                range,
                &[],
                (Standing::Completed, Durability::Cached),
                issued,
            );
        }
        Ok(())
    }

    /// Finds a command a place in the cache. `None` if it is larger than the cache, which is then
    /// empty: the caller passes it on to the image.
    fn cache_command(&mut self, range: Range<u64>, len: usize) -> io::Result<Option<&mut [u8]>> {
        self.unflushed = true;
        let before = self.cache.commands().len();
        let made = self.cache.make_room(len, &mut self.image);
        self.evicted |= self.cache.commands().len() < before;
        made?;
        let place = self.cache.push(range, len);
        self.evicted |= place.is_none();
        Ok(place)
    }

    /// Checks a range that is about to change, and notes it for the fingerprint.
    fn writable(&mut self, offset: u64, len: u64) -> io::Result<Range<u64>> {
        if self.read_only {
            return Err(io::Error::new(
                ErrorKind::PermissionDenied,
                "the disk is read-only",
            ));
        }
        match offset.checked_add(len) {
            Some(end)
                if end <= self.size && (offset | len).is_multiple_of(self.sector_size.into()) =>
            {
                if let Some(touched) = &mut self.touched {
                    touched.insert(offset..end, ());
                }
                Ok(offset..end)
            }
            _ => Err(io::Error::new(
                ErrorKind::InvalidInput,
                "not whole sectors of the disk",
            )),
        }
    }

    /// Makes every earlier write and trim durable. After an error they are all still cached.
    pub fn flush(&mut self) -> io::Result<()> {
        if self.unflushed {
            self.cache
                .write_back(self.cache.commands().len(), &mut self.image)?;
            self.sync()?;
            if let Some(error) = &self.lost_by_host {
                return Err(io::Error::new(
                    error.kind(),
                    format!("earlier writes were lost: {error}"),
                ));
            }
            self.cache.clear();
            self.unflushed = false;
        }
        if let Some(tap) = &self.tap {
            tap.flush();
        }
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        let result = self.image.sync();
        if std::mem::take(&mut self.evicted)
            && let Err(error) = &result
        {
            self.lost_by_host = Some(io::Error::new(error.kind(), error.to_string()));
        }
        result
    }

    /// Writes the cache back and unlocks the image.
    pub fn close(mut self) -> io::Result<()> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> io::Result<()> {
        // The guest did not ask for this flush, so the log must not promise it.
        self.tap = None;
        let result = self.flush();
        if result.is_err() {
            // Save what the host still accepts.
            for command in self.cache.commands() {
                let _ = self
                    .cache
                    .write_back_part(command, command.range.clone(), &mut self.image);
            }
            let _ = self.image.sync();
        }
        self.unflushed = false;
        result
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = self.shut_down();
    }
}

#[cfg(test)]
mod host_errors;
mod losses;
mod saved;

pub use losses::CacheLoss;
pub use saved::SavedDisk;

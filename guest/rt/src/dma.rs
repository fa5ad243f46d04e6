//! Memory that a device can reach.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use core::ops::{Deref, DerefMut, Range};
use core::ptr::NonNull;
use core::{fmt, slice};

/// An owned run of bytes with a bus address.
///
/// It splits into owned pieces and rejoins without allocating. The memory is released when the
/// last piece drops. The default is empty.
#[derive(Default)]
pub struct DmaBuffer {
    region: Option<Arc<Region>>,
    offset: usize,
    len: usize,
}

struct Region {
    start: NonNull<u8>,
    bus_address: Option<u64>,
    _owner: Box<dyn Send + Sync>,
}

// SAFETY: the pointer is only used through `DmaBuffer`s, which cover disjoint ranges and follow
// the borrowing rules of a `Box<[u8]>`.
unsafe impl Send for Region {}
// SAFETY: as for `Send`.
unsafe impl Sync for Region {}

impl DmaBuffer {
    /// A buffer of no bytes.
    pub const fn empty() -> Self {
        Self {
            region: None,
            offset: 0,
            len: 0,
        }
    }

    /// Zeroed heap memory with no bus address, for RAM disks and tests.
    pub fn on_heap(len: usize) -> Self {
        let mut bytes = vec![0_u8; len];
        let start = NonNull::new(bytes.as_mut_ptr()).expect("a vector's pointer is never null");
        // SAFETY: moving a vector leaves its elements in place, and nothing else can reach them.
        unsafe { Self::from_raw_parts(start, len, None, bytes) }
    }

    /// Wraps memory from a kernel's own allocator. `owner` is dropped with the last piece.
    ///
    /// # Safety
    ///
    /// Until then, the `len` bytes at `start` must be initialised, writable, used by nothing else,
    /// and contiguous on the bus from `bus_address`.
    pub unsafe fn from_raw_parts(
        start: NonNull<u8>,
        len: usize,
        bus_address: Option<u64>,
        owner: impl Send + Sync + 'static,
    ) -> Self {
        let region = Region {
            start,
            bus_address,
            _owner: Box::new(owner),
        };
        Self {
            region: Some(Arc::new(region)),
            offset: 0,
            len,
        }
    }

    /// Where a device finds the first byte, if it can.
    pub fn bus_address(&self) -> Option<u64> {
        Some(self.region.as_ref()?.bus_address? + self.offset as u64)
    }

    /// Keeps the bytes before `at`, and returns the rest.
    ///
    /// # Panics
    ///
    /// If `at` is past the end.
    #[must_use]
    pub fn split_off(&mut self, at: usize) -> Self {
        let front = self.split_to(at);
        core::mem::replace(self, front)
    }

    /// Returns the bytes before `at`, and keeps the rest.
    ///
    /// # Panics
    ///
    /// If `at` is past the end.
    #[must_use]
    pub fn split_to(&mut self, at: usize) -> Self {
        assert!(
            at <= self.len,
            "split at {at} of a buffer of {} bytes",
            self.len
        );
        let front = Self {
            region: self.region.clone(),
            offset: self.offset,
            len: at,
        };
        self.offset += at;
        self.len -= at;
        front
    }

    /// Appends the piece that follows this one, or gives back one that does not.
    /// An empty buffer joins with any.
    pub fn join(&mut self, next: Self) -> Result<(), Self> {
        match (&self.region, &next.region) {
            _ if next.len == 0 => {}
            _ if self.len == 0 => *self = next,
            (Some(ours), Some(theirs))
                if Arc::ptr_eq(ours, theirs) && self.offset + self.len == next.offset =>
            {
                self.len += next.len;
            }
            _ => return Err(next),
        }
        Ok(())
    }

    /// A second buffer for some of these bytes.
    ///
    /// # Safety
    ///
    /// The range must lie in this buffer. While the second one or a piece of it lives, nothing else
    /// may use those bytes: so this one must not be dereferenced.
    #[doc(hidden)]
    pub unsafe fn alias(&self, bytes: Range<usize>) -> Self {
        Self {
            region: self.region.clone(),
            offset: self.offset + bytes.start,
            len: bytes.len(),
        }
    }

    /// Where the bytes are. Unlike the slice's own pointer, it takes no reference to them.
    #[doc(hidden)]
    #[inline]
    pub fn start(&self) -> *mut u8 {
        let region = self
            .region
            .as_ref()
            .map_or(NonNull::dangling(), |region| region.start);
        region.as_ptr().wrapping_add(self.offset)
    }
}

impl Deref for DmaBuffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies in the region, which `self` keeps alive, and no other piece has it.
        unsafe { slice::from_raw_parts(self.start(), self.len) }
    }
}

impl DerefMut for DmaBuffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start(), self.len) }
    }
}

impl fmt::Debug for DmaBuffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DmaBuffer")
            .field("bus_address", &self.bus_address())
            .field("len", &self.len)
            .finish()
    }
}

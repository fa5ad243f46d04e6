//! A page's bytes, and leases on them.
//!
//! Nobody dereferences a whole page. Each sector is lent to one holder at a time, and this module
//! checks that itself: a mistake in the pool's locking is a panic, not a data race.

#![allow(unsafe_code)]

use alloc::sync::Arc;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::{mem, slice};

use headcrash_rt::DmaBuffer;

use crate::sectors::{PAGE_SIZE, Sectors};

/// One allocation from the kernel, which yields its pages. It is freed with the last of them.
pub(crate) struct Bank {
    bytes: Arc<DmaBuffer>,
    number: u32,
    len: usize,
    taken: usize,
}

impl Bank {
    pub(crate) fn new(bytes: DmaBuffer, number: u32) -> Self {
        Self {
            len: bytes.len(),
            bytes: Arc::new(bytes),
            number,
            taken: 0,
        }
    }

    pub(crate) fn pages_left(&self) -> usize {
        (self.len - self.taken) / PAGE_SIZE
    }

    pub(crate) fn next_page(&mut self) -> Option<Memory> {
        let offset = (self.pages_left() > 0).then_some(self.taken)?;
        self.taken += PAGE_SIZE;
        Some(Memory {
            start: Start(NonNull::new(self.bytes.start().wrapping_add(offset))?),
            bank: Some(self.bytes.clone()),
            bank_number: self.number,
            lent: Sectors::empty(),
            in_buffers: Sectors::empty(),
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Start(NonNull<u8>);

// SAFETY: it is dereferenced only by a `Lease`, which follows the borrowing rules of a `Box<[u8]>`.
unsafe impl Send for Start {}
// SAFETY: as for `Send`.
unsafe impl Sync for Start {}

/// A page of a bank. The default is no page, and so has nothing to lend.
pub(crate) struct Memory {
    start: Start,
    bank: Option<Arc<DmaBuffer>>,
    pub(crate) bank_number: u32,
    lent: Sectors,
    /// Those of them that are in buffers, which keep the bank alive themselves.
    in_buffers: Sectors,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            start: Start(NonNull::dangling()),
            bank: None,
            bank_number: 0,
            lent: Sectors::all(),
            in_buffers: Sectors::empty(),
        }
    }
}

impl Memory {
    /// Lends the bytes from the first of `sectors` to the last.
    #[inline]
    pub(crate) fn lend(&mut self, sectors: Sectors) -> Lease {
        let span = Sectors::span(sectors.first()..sectors.end());
        assert!(!self.lent.intersects(span), "a sector has two holders");
        self.lent |= span;
        Lease {
            page: self.start,
            sectors: span,
        }
    }

    #[inline]
    pub(crate) fn take_back(&mut self, lease: Lease) {
        assert!(lease.page == self.start, "the lease is of another page");
        self.lent -= lease.sectors;
    }

    /// [`lend`](Self::lend), as a buffer that a device can be given.
    pub(crate) fn lend_buffer(&mut self, sectors: Sectors) -> DmaBuffer {
        let bytes = self.lend(sectors).sectors.bytes();
        self.in_buffers |= sectors;
        let bank = self.bank.as_ref().expect("only a page can be lent");
        let page = self.start.0.addr().get() - bank.start().addr();
        // SAFETY: the bytes lie in the bank, which is never dereferenced, and stay marked as lent
        // until this buffer is back.
        unsafe { bank.alias(page + bytes.start..page + bytes.end) }
    }

    pub(crate) fn take_buffer_back(&mut self, sectors: Sectors, buffer: DmaBuffer) {
        let start = self.start.0.as_ptr().wrapping_add(sectors.bytes().start);
        let is_whole = buffer.start() == start && buffer.len() == sectors.bytes().len();
        assert!(is_whole, "the buffer is not the one that was lent");
        self.lent -= sectors;
        self.in_buffers -= sectors;
    }
}

impl Drop for Memory {
    fn drop(&mut self) {
        // A lease does not keep its bank alive, so the bank must outlive any that is left.
        if self.lent != self.in_buffers {
            mem::forget(self.bank.take());
        }
    }
}

/// The right to some of a page's bytes, to which it dereferences. The default has none.
pub(crate) struct Lease {
    page: Start,
    sectors: Sectors,
}

impl Default for Lease {
    #[inline]
    fn default() -> Self {
        Self {
            page: Start(NonNull::dangling()),
            sectors: Sectors::empty(),
        }
    }
}

impl Lease {
    #[inline]
    pub(crate) fn sectors(&self) -> Sectors {
        self.sectors
    }

    #[inline]
    fn bytes(&self) -> (*mut u8, usize) {
        let bytes = self.sectors.bytes();
        (self.page.0.as_ptr().wrapping_add(bytes.start), bytes.len())
    }
}

impl Deref for Lease {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        let (start, len) = self.bytes();
        // SAFETY: the bytes are marked as lent, so their bank lives and nobody else has them.
        unsafe { slice::from_raw_parts(start, len) }
    }
}

impl DerefMut for Lease {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        let (start, len) = self.bytes();
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(start, len) }
    }
}

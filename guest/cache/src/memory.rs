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

use crate::sectors::{PAGE_SIZE, SECTOR_SIZE, Sectors};

/// For each set of sectors, the offset and length of its first run. A hit has no time to count bits.
static FIRST_RUNS: [(u16, u16); 256] = {
    let (mut runs, mut bits) = ([(0, 0); 256], u8::MAX);
    while bits > 0 {
        let first = bits.trailing_zeros();
        let (count, size) = ((bits >> first).trailing_ones(), SECTOR_SIZE as u16);
        runs[bits as usize] = (first as u16 * size, count as u16 * size);
        bits -= 1;
    }
    runs
};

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

impl Start {
    #[inline]
    fn plus(self, bytes: u16) -> Self {
        Self(
            self.0
                .map_addr(|address| address.saturating_add(bytes.into())),
        )
    }
}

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
    pub(crate) fn lent(&self) -> Sectors {
        self.lent
    }

    /// Lends consecutive sectors, which nobody has.
    pub(crate) fn lend(&mut self, sectors: Sectors) -> Lease {
        self.try_lend(sectors).expect("a sector has one holder")
    }

    #[inline]
    pub(crate) fn try_lend(&mut self, sectors: Sectors) -> Option<Lease> {
        if self.lent.intersects(sectors) {
            return None;
        }
        self.lent |= sectors;
        let (offset, len) = FIRST_RUNS[usize::from(sectors.bits())];
        Some(Lease {
            start: self.start.plus(offset),
            word: u64::from(len) << 8 | u64::from(sectors.bits()),
        })
    }

    #[inline]
    pub(crate) fn take_back(&mut self, lease: Lease) {
        let (offset, _) = FIRST_RUNS[usize::from(lease.sectors().bits())];
        assert!(
            lease.start == self.start.plus(offset),
            "the lease is of another page"
        );
        self.lent -= lease.sectors();
    }

    /// [`lend`](Self::lend), as a buffer that a device can be given.
    pub(crate) fn lend_buffer(&mut self, sectors: Sectors) -> DmaBuffer {
        let lease = self.lend(sectors);
        self.in_buffers |= sectors;
        let bank = self.bank.as_ref().expect("only a page can be lent");
        let offset = lease.start.0.addr().get() - bank.start().addr();
        // SAFETY: the bytes lie in the bank, which is never dereferenced, and stay marked as lent
        // until this buffer is back.
        unsafe { bank.alias(offset..offset + lease.length()) }
    }

    pub(crate) fn take_buffer_back(&mut self, sectors: Sectors, buffer: DmaBuffer) {
        let (offset, len) = FIRST_RUNS[usize::from(sectors.bits())];
        let is_whole =
            buffer.start() == self.start.plus(offset).0.as_ptr() && buffer.len() == len.into();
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
///
/// It is two words, so that it travels in registers.
pub(crate) struct Lease {
    start: Start,
    /// From the lowest bit: 8 of sectors, 16 of length, and 40 of label.
    word: u64,
}

impl Default for Lease {
    #[inline]
    fn default() -> Self {
        let start = Start(NonNull::dangling());
        Self { start, word: 0 }
    }
}

impl Lease {
    const LABEL_SHIFT: u32 = 24;

    #[inline]
    pub(crate) fn sectors(&self) -> Sectors {
        Sectors::from_bits_retain(self.word as u8)
    }

    /// The 40 bits in which its holder may note what it likes.
    #[inline]
    pub(crate) fn label(&self) -> u64 {
        self.word >> Self::LABEL_SHIFT
    }

    #[inline]
    pub(crate) fn labelled(mut self, label: u64) -> Self {
        self.word = self.word & ((1 << Self::LABEL_SHIFT) - 1) | label << Self::LABEL_SHIFT;
        self
    }

    #[inline]
    fn length(&self) -> usize {
        usize::from((self.word >> 8) as u16)
    }
}

impl Deref for Lease {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are marked as lent, so their bank lives and nobody else has them.
        unsafe { slice::from_raw_parts(self.start.0.as_ptr(), self.length()) }
    }
}

impl DerefMut for Lease {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { slice::from_raw_parts_mut(self.start.0.as_ptr(), self.length()) }
    }
}

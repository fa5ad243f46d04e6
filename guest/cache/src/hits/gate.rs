//! What a hit needs of one frame, under a lock of that frame's own.

use alloc::boxed::Box;
use core::mem;

use headcrash_rt::block::DeviceId;
use headcrash_rt::sync::Once;
use headcrash_rt::{SpinLock, SpinLockGuard};

use super::{CpuId, DevicePage};
use crate::memory::{Lease, Memory};
use crate::pool::FrameId;
use crate::sectors::Sectors;

/// Gates are made this many at a time, so that a pool that is little used costs little.
const ROW: usize = 32;

#[derive(Default)]
pub(crate) struct Gate {
    pub(crate) memory: Memory,
    index: u64,
    device: u32,
    /// The sectors that hits may take. None, while the gate is closed.
    open: Sectors,
    /// How many buffers they have now. The pool knows nothing of those.
    holders: u8,
    pub(super) is_logged: bool,
    /// The next frame in the log.
    pub(super) older: FrameId,
    pub(super) uses: Uses,
    /// The CPUs whose `bh_lru` may refer to the frame.
    pub(super) cpus: u16,
    /// The hits of one CPU that its own count still lacks. This lock keeps that exact for nothing.
    pub(super) uncounted: (CpuId, u16),
}

impl Gate {
    /// Lets hits take `sectors`, which must be valid and unlocked.
    pub(crate) fn open(&mut self, page: DevicePage, sectors: Sectors) {
        (self.device, self.index, self.open) = (page.device.0, page.index, sectors);
    }

    /// Returns the sectors that hits have locked, and how many references those are. From now on
    /// their holders must give them back to the pool.
    pub(crate) fn close(&mut self) -> (Sectors, u32) {
        let taken = mem::take(&mut self.open) & self.memory.lent();
        (taken, mem::take(&mut self.holders).into())
    }

    #[inline]
    pub(super) fn is_of(&self, page: DevicePage) -> bool {
        (DeviceId(self.device), self.index) == (page.device, page.index)
    }

    #[inline]
    pub(super) fn enter(&mut self, sectors: Sectors) -> Option<Lease> {
        if !self.open.contains(sectors) {
            return None;
        }
        let lease = self.memory.try_lend(sectors)?;
        self.holders += 1;
        Some(lease)
    }

    /// Fails if the gate has closed since the lease was taken.
    #[inline]
    pub(super) fn leave(&mut self, lease: Lease) -> Result<(), Lease> {
        // A gate never opens for sectors that the pool knows to be locked.
        if !self.open.intersects(lease.sectors()) {
            return Err(lease);
        }
        self.holders -= 1;
        self.memory.take_back(lease);
        Ok(())
    }
}

/// The hits on a frame that replacement has yet to learn of.
#[derive(Clone, Copy, Default)]
#[repr(C, packed(2))]
pub(crate) struct Uses {
    /// Of the last, on its CPU's clock.
    pub(crate) time: u32,
    /// The sectors asked for in the latest visit to the page.
    pub(crate) asked: Sectors,
    facts: u8,
}

impl Uses {
    const ANY: u8 = 1;
    const REPEATED: u8 = 2;
    const RETURNED: u8 = 4;

    #[inline]
    pub(super) fn add(&mut self, sectors: Sectors, now: u32) {
        // A page that is hit often soon has nothing new to tell but the time.
        if self.facts != Self::ANY | Self::REPEATED | Self::RETURNED {
            if self.asked.intersects(sectors) {
                let has_been_away = !self.is_latest(now.wrapping_sub(1));
                self.facts |= Self::REPEATED | (u8::from(has_been_away) * Self::RETURNED);
                self.asked = Sectors::empty();
            }
            self.asked |= sectors;
            self.facts |= Self::ANY;
        }
        self.time = now;
    }

    #[inline]
    pub(super) fn is_latest(self, now: u32) -> bool {
        self.exist() && { self.time } == now
    }

    #[inline]
    pub(crate) fn exist(self) -> bool {
        self.facts & Self::ANY != 0
    }

    /// Whether a sector was asked for twice.
    pub(crate) fn were_repeated(self) -> bool {
        self.facts & Self::REPEATED != 0
    }

    /// Whether other pages were used between two such times.
    pub(crate) fn were_apart(self) -> bool {
        self.facts & Self::RETURNED != 0
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Line(SpinLock<Gate>);

#[cfg(not(shuttle))]
const _: () = assert!(size_of::<Line>() == 64, "a gate fits a cache line");

pub(super) struct Gates(Box<[Once<Box<[Line; ROW]>>]>);

impl Gates {
    pub(super) fn new(frames: usize) -> Self {
        Self((0..frames.div_ceil(ROW)).map(|_| Once::new()).collect())
    }

    pub(super) fn add(&self, frame: FrameId) {
        self.0[frame as usize / ROW].call_once(Box::default);
    }

    #[inline]
    pub(super) fn lock(&self, frame: FrameId) -> Option<SpinLockGuard<'_, Gate>> {
        let row = self.0.get(frame as usize / ROW)?.get()?;
        // Out of order, or a CPU that goes through its frames would prefetch another's gates.
        Some(row[frame as usize * 13 % ROW].0.lock())
    }
}

//! What an AHCI controller's ports share: its registers and its interrupt.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicU32, Ordering};

use headcrash_ata::ahci::{PortInterrupt, hba, port};
use headcrash_rt::{DmaBuffer, Platform, SpinLock, SpinLockGuard};

use crate::wait::Signal;

/// The link went down or came up. Only PxSERR clears these.
pub(super) const LINK_CHANGE: PortInterrupt = PortInterrupt::PCS.union(PortInterrupt::PRCS);

pub(super) struct Controller {
    platform: Arc<dyn Platform>,
    base: u64,
    /// The ports that a driver has taken.
    claimed: AtomicU32,
    /// For each port, the PxIS bits that its driver has not seen yet.
    signals: [Signal; 32],
    /// Held while events are neither in their registers nor in their signals. The handler and a
    /// port's task may be on different CPUs.
    collecting: SpinLock<()>,
    /// The memory of released ports, to which the controller may still post FISes.
    retired: SpinLock<Vec<DmaBuffer>>,
}

/// The numbers of the bits that are set, lowest first.
pub(super) fn bits(mut set: u32) -> impl Iterator<Item = u8> {
    core::iter::from_fn(move || {
        let lowest = (set != 0).then_some(set.trailing_zeros() as u8)?;
        set &= set - 1;
        Some(lowest)
    })
}

impl Controller {
    pub(super) fn new(platform: Arc<dyn Platform>, base: u64) -> Self {
        Self {
            platform,
            base,
            claimed: AtomicU32::new(0),
            signals: Default::default(),
            collecting: SpinLock::default(),
            retired: SpinLock::default(),
        }
    }

    pub(super) fn read(&self, offset: u64) -> u32 {
        self.platform.mmio_read(self.base + offset)
    }

    pub(super) fn write(&self, offset: u64, value: u32) {
        self.platform.mmio_write(self.base + offset, value);
    }

    pub(super) fn claim(&self, number: u8) {
        self.claimed.fetch_or(1 << number, Ordering::AcqRel);
    }

    pub(super) fn release(&self, number: u8, memory: DmaBuffer) {
        self.claimed.fetch_and(!(1 << number), Ordering::AcqRel);
        self.retired.lock().push(memory);
    }

    pub(super) fn signal(&self, number: u8) -> &Signal {
        &self.signals[usize::from(number)]
    }

    /// The interrupt handler (AHCI 10.7.2.1).
    pub(super) fn interrupt(&self) {
        let pending = self.read(hba::IS);
        if pending != 0 {
            self.collect(pending);
        }
    }

    /// Keeps another CPU's handler from clearing an error, until this is dropped.
    pub(super) fn freeze_events(&self) -> SpinLockGuard<'_, ()> {
        self.collecting.lock()
    }

    /// Moves the events of `ports` from their registers to their signals.
    pub(super) fn collect(&self, ports: u32) {
        let _collecting = self.collecting.lock();
        let claimed = self.claimed.load(Ordering::Acquire);
        for number in bits(ports) {
            let base = port::base(number);
            if claimed & 1 << number == 0 {
                // Firmware left it on, or it has no disk.
                self.write(base + port::IE, 0);
            }
            let events = self.read(base + port::IS);
            if events & LINK_CHANGE.bits() != 0 {
                self.write(base + port::SERR, u32::MAX);
            }
            if events != 0 {
                self.write(base + port::IS, events);
                self.signal(number).raise(events);
            }
        }
        self.write(hba::IS, ports);
    }
}

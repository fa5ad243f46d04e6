//! What the devices share with the board: the simulated clock and the interrupt lines.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::Duration;

use headcrash_devices::Host;

/// Interrupts below this are lines, and the rest are messages.
pub(crate) const LINES: u8 = 16;
/// Where a message must go. Its data is the interrupt's number.
pub(crate) const MSI_ADDRESS: u32 = 0xFEE0_0000;

#[derive(Clone, Default)]
pub(crate) struct Wires(Arc<State>);

#[derive(Default)]
struct State {
    nanoseconds: AtomicU64,
    high: AtomicU32,
    /// Lines that have risen and messages that have come, and are not yet handled.
    edges: AtomicU32,
}

impl Wires {
    pub(crate) fn advance(&self, time: Duration) {
        let later = self.now().saturating_add(time).as_nanos();
        let later = u64::try_from(later).unwrap_or(u64::MAX);
        self.0.nanoseconds.store(later, Relaxed);
    }

    /// The interrupts to handle now, given the lines that are level-triggered.
    pub(crate) fn take_pending(&self, level_triggered: u32) -> u32 {
        let edges = self.0.edges.swap(0, Relaxed) & !level_triggered;
        edges | self.0.high.load(Relaxed) & level_triggered
    }

    pub(crate) fn any_pending(&self, level_triggered: u32) -> bool {
        self.0.edges.load(Relaxed) | self.0.high.load(Relaxed) & level_triggered != 0
    }
}

impl Host for Wires {
    fn now(&self) -> Duration {
        Duration::from_nanos(self.0.nanoseconds.load(Relaxed))
    }

    fn set_irq(&mut self, line: u8, level: bool) {
        let bit = 1 << (line % LINES);
        if level {
            self.0.high.fetch_or(bit, Relaxed);
            self.0.edges.fetch_or(bit, Relaxed);
        } else {
            self.0.high.fetch_and(!bit, Relaxed);
        }
    }

    fn send_msi(&mut self, address: u64, data: u32) {
        if address == u64::from(MSI_ADDRESS) && (LINES.into()..u32::BITS).contains(&data) {
            self.0.edges.fetch_or(1 << data, Relaxed);
        }
    }
}

//! Time from the TSC, and wake-ups from the PIT.

use core::sync::atomic::{AtomicU32, Ordering};
use core::time::Duration;

use crate::port;

const PIT_COUNTER: u16 = 0x40;
const PIT_MODE: u16 = 0x43;
const PIT_LATCH: u8 = 0x00;
const PIT_ONE_SHOT: u8 = 0x30;
const PIT_PERIODIC: u8 = 0x34;
const PIT_NANOS_PER_TICK: u64 = 838;

/// The interrupt line of [`set_alarm`].
pub(crate) const ALARM_LINE: u8 = 0;

/// KVM's `pvclock_vcpu_time_info`. It stays zero under anything else.
#[repr(C, align(32))]
pub(crate) struct KvmClock([AtomicU32; 8]);

pub(crate) static KVM_CLOCK: KvmClock = KvmClock([const { AtomicU32::new(0) }; 8]);

pub(crate) struct Clock {
    start: u64,
    /// Nanoseconds in 2^32 cycles.
    scale: u64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let scale = scale_from_kvm().unwrap_or_else(scale_from_pit);
        // Ends the periodic interrupt that firmware leaves, which would wake an idle guest.
        set_alarm(Duration::MAX);
        Self {
            start: cycles(),
            scale,
        }
    }

    pub(crate) fn now(&self) -> Duration {
        let elapsed = u128::from(cycles().saturating_sub(self.start));
        Duration::from_nanos(((elapsed * u128::from(self.scale)) >> 32) as u64)
    }
}

/// Interrupts after `delay`, or after the PIT's longest, 55 ms. Returns which it will be.
pub(crate) fn set_alarm(delay: Duration) -> Duration {
    let ticks = delay.as_nanos().div_ceil(PIT_NANOS_PER_TICK.into());
    let ticks = u16::try_from(ticks).unwrap_or(u16::MAX).max(2);
    start_pit(PIT_ONE_SHOT, ticks);
    Duration::from_nanos(u64::from(ticks) * PIT_NANOS_PER_TICK)
}

fn start_pit(mode: u8, ticks: u16) {
    port::out8(PIT_MODE, mode);
    for byte in ticks.to_le_bytes() {
        port::out8(PIT_COUNTER, byte);
    }
}

fn cycles() -> u64 {
    // SAFETY: every x86-64 CPU has the instruction, and CR4.TSD is clear.
    unsafe { core::arch::x86_64::_rdtsc() }
}

fn scale_from_kvm() -> Option<u64> {
    let multiplier = u64::from(KVM_CLOCK.0[6].load(Ordering::Relaxed));
    let shift = (KVM_CLOCK.0[7].load(Ordering::Relaxed) as u8).cast_signed();
    let scale = match shift {
        ..0 => multiplier >> shift.unsigned_abs(),
        0.. => multiplier << shift,
    };
    (scale != 0).then_some(scale)
}

/// Counts cycles over 2 ms of the PIT. The host may deschedule the guest at any point, so it takes
/// the median of several tries.
fn scale_from_pit() -> u64 {
    const TICKS: u16 = 2400;
    let read = || {
        port::out8(PIT_MODE, PIT_LATCH);
        let now = cycles();
        (
            u16::from_le_bytes([port::in8(PIT_COUNTER), port::in8(PIT_COUNTER)]),
            now,
        )
    };
    start_pit(PIT_PERIODIC, 0);
    let mut scales = [0; 5].map(|_| {
        let (first, start) = read();
        loop {
            let (count, now) = read();
            let ticks = first.wrapping_sub(count);
            if ticks >= TICKS {
                return ((u64::from(ticks) * PIT_NANOS_PER_TICK) << 32) / (now - start).max(1);
            }
        }
    });
    scales.sort_unstable();
    scales[scales.len() / 2]
}

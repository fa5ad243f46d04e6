//! Time from kvmclock or else the TSC, and wake-ups from the PIT.
//!
//! On PVM, only kvmclock follows a machine whose clock jumps or that resumes from a checkpoint.

use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use core::time::Duration;

use crate::{cpus, port};

const PIT_COUNTER: u16 = 0x40;
const PIT_MODE: u16 = 0x43;
const PIT_LATCH: u8 = 0x00;
const PIT_ONE_SHOT: u8 = 0x30;
const PIT_PERIODIC: u8 = 0x34;
const PIT_NANOS_PER_TICK: u64 = 838;

/// The interrupt line of [`set_alarm`].
pub(crate) const ALARM_LINE: u8 = 0;

/// KVM's `pvclock_vcpu_time_info`. Each CPU has one, which stays zero under anything else.
#[derive(Default)]
#[repr(C, align(32))]
pub(crate) struct KvmClock([AtomicU32; 8]);

impl KvmClock {
    /// In nanoseconds. `None` if nothing keeps it.
    fn read(&self) -> Option<u64> {
        let word = |index: usize| self.0[index].load(Ordering::Acquire);
        let pair = |index: usize| u64::from(word(index)) | u64::from(word(index + 1)) << 32;
        loop {
            let version = word(0);
            let (stamp, time, multiplier) = (pair(2), pair(4), word(6));
            let passed = cycles().saturating_sub(stamp);
            let passed = match (word(7) as u8).cast_signed() {
                shift @ ..0 => passed >> shift.unsigned_abs(),
                shift => passed << shift,
            };
            // KVM makes the version odd while it rewrites the rest.
            if version.is_multiple_of(2) && word(0) == version {
                return (multiplier != 0).then(|| time + scaled(passed, multiplier.into()));
            }
        }
    }
}

pub(crate) struct Clock {
    start: u64,
    /// Nanoseconds in 2^32 cycles, if there is no kvmclock.
    scale: u64,
    /// KVM's corrections can step back by a little, and CPUs can differ by as much.
    latest: AtomicU64,
}

impl Clock {
    pub(crate) fn new() -> Self {
        let scale = cpus::local()
            .kvm_clock
            .read()
            .map_or_else(scale_from_pit, |_| 0);
        // Ends the periodic interrupt that firmware leaves, which would wake an idle guest.
        set_alarm(Duration::MAX);
        Self {
            start: nanoseconds(scale),
            scale,
            latest: AtomicU64::new(0),
        }
    }

    pub(crate) fn now(&self) -> Duration {
        let elapsed = nanoseconds(self.scale).saturating_sub(self.start);
        Duration::from_nanos(elapsed.max(self.latest.fetch_max(elapsed, Ordering::Relaxed)))
    }
}

fn nanoseconds(scale: u64) -> u64 {
    (cpus::local().kvm_clock.read()).unwrap_or_else(|| scaled(cycles(), scale))
}

fn scaled(cycles: u64, scale: u64) -> u64 {
    ((u128::from(cycles) * u128::from(scale)) >> 32) as u64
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

//! The local APIC's registers, as KVM hands them out.

use std::time::Duration;

use kvm_bindings::kvm_lapic_state;

/// Of an entry in the I/O APIC or the local vector table.
pub(super) const MASKED: u32 = 1 << 16;

const TASK_PRIORITY: usize = 0x80;
pub(super) const SPURIOUS_VECTOR: usize = 0xF0;
const IN_SERVICE: usize = 0x100;
const REQUESTED: usize = 0x200;
const TIMER: usize = 0x320;
pub(super) const PERFORMANCE_COUNTERS: usize = 0x340;
pub(super) const LINT0: usize = 0x350;
pub(super) const LINT1: usize = 0x360;
const INITIAL_COUNT: usize = 0x380;
const CURRENT_COUNT: usize = 0x390;
const DIVIDER: usize = 0x3E0;

const PERIODIC: u32 = 1 << 17;
const BY_TSC: u32 = 1 << 18;

#[derive(Clone, Copy)]
pub(super) struct Apic(pub(super) kvm_lapic_state);

/// What the local APIC's timer is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timer {
    /// It will not interrupt.
    Silent,
    /// It interrupts after this long.
    Due(Duration),
    /// It has run out. If that was a moment ago, KVM still owes the interrupt, and does not show it.
    Spent,
}

impl Apic {
    pub(super) fn get(&self, register: usize) -> u32 {
        u32::from_le_bytes(std::array::from_fn(|byte| {
            self.0.regs[register + byte].cast_unsigned()
        }))
    }

    pub(super) fn set(&mut self, register: usize, value: u32) {
        self.0.regs[register..][..4].copy_from_slice(&value.to_le_bytes().map(u8::cast_signed));
    }

    /// Whether an interrupt waits that nothing holds back.
    pub(super) fn has_request(&self) -> bool {
        let highest_class = |first: usize| {
            let has =
                |class: &usize| self.get(first + class / 2 * 16) >> (class % 2 * 16) & 0xFFFF != 0;
            (0..16).rfind(has).unwrap_or(0)
        };
        let task = self.get(TASK_PRIORITY) as usize >> 4 & 0xF;
        highest_class(REQUESTED) > highest_class(IN_SERVICE).max(task)
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.get(SPURIOUS_VECTOR) & 1 << 8 != 0
    }

    fn has_vector(&self, first: usize, vector: u8) -> bool {
        self.get(first + usize::from(vector / 32) * 16) >> (vector % 32) & 1 != 0
    }

    pub(super) fn is_requested(&self, vector: u8) -> bool {
        self.has_vector(REQUESTED, vector)
    }

    pub(super) fn highest_in_service(&self) -> Option<u8> {
        (0..=u8::MAX).rfind(|&vector| self.has_vector(IN_SERVICE, vector))
    }

    pub(super) fn is_timer_masked(&self) -> bool {
        self.get(TIMER) & MASKED != 0
    }

    /// Whether the timer waits for a value of the TSC, and does not count.
    pub(super) fn is_timer_by_tsc(&self) -> bool {
        self.get(TIMER) & BY_TSC != 0
    }

    /// What it would do if it were not masked.
    pub(super) fn countdown(&self) -> Timer {
        match self.get(CURRENT_COUNT) {
            _ if self.is_timer_by_tsc() || self.get(INITIAL_COUNT) == 0 => Timer::Silent,
            0 if self.get(TIMER) & PERIODIC == 0 => Timer::Spent,
            count => Timer::Due(Duration::from_nanos(u64::from(count) * self.tick_nanos())),
        }
    }

    /// Counts down for `time`. KVM takes a count of 0 for a whole period, so the least is 1.
    pub(super) fn count_down(&mut self, time: Duration) {
        let ticks = time.as_nanos() / u128::from(self.tick_nanos());
        let [count, period] = [CURRENT_COUNT, INITIAL_COUNT].map(|it| u128::from(self.get(it)));
        // An unmasked timer stops at its end, so that its interrupt comes.
        let wraps = self.get(TIMER) & PERIODIC != 0 && self.is_timer_masked() && period != 0;
        let left = match wraps {
            true => (count + period - ticks % period) % period,
            false => count.saturating_sub(ticks),
        };
        self.set(CURRENT_COUNT, (left as u32).max(1));
    }

    pub(super) fn stop_timer(&mut self) {
        for (register, value) in [(TIMER, MASKED), (INITIAL_COUNT, 0), (CURRENT_COUNT, 0)] {
            self.set(register, value);
        }
    }

    /// KVM's bus runs at 1 GHz.
    fn tick_nanos(&self) -> u64 {
        let divider = self.get(DIVIDER);
        1 << (((divider & 3 | divider >> 1 & 4) + 1) & 7)
    }
}

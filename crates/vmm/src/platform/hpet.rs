//! A high precision event timer with three comparators (IA-PC HPET specification 1.0a).

use std::ops::Range;
use std::time::Duration;

use byteorder::{ByteOrder, LittleEndian};

use crate::layout::irq;

pub(crate) const HPET: Range<u64> = 0xFED0_0000..0xFED0_0400;
/// Intel's; it can replace the PIT and RTC; the counter has 64 bits; timers 0 to 2; revision 1.
pub(crate) const HPET_ID: u32 = 0x8086_A201;

const TICK_NANOS: u64 = 10;
/// Faster periods are served at this rate, so that a guest cannot keep the host busy.
const SHORTEST_PERIOD: u64 = 50_000 / TICK_NANOS;
/// An access takes far longer here than on hardware, so a comparator that is set up to this much
/// too late still fires.
const LATENESS: u64 = 100_000_000 / TICK_NANOS;

const CAPABILITIES: u64 = 0x00;
const CONFIGURATION: u64 = 0x10;
const STATUS: u64 = 0x20;
const COUNTER: u64 = 0xF0;
const TIMERS: u64 = 0x100;
const TIMER_BYTES: u64 = 0x20;
const COMPARATOR: u64 = 8;

const RUNNING: u64 = 1;
const LEGACY_ROUTES: u64 = 1 << 1;

const LEVEL: u64 = 1 << 1;
const ENABLED: u64 = 1 << 2;
const PERIODIC: u64 = 1 << 3;
const SET_VALUE: u64 = 1 << 6;
const NARROW: u64 = 1 << 8;
const ROUTE_SHIFT: u32 = 9;
const WRITABLE: u64 = LEVEL | ENABLED | PERIODIC | SET_VALUE | NARROW | 0x1F << ROUTE_SHIFT;
/// It can be periodic, has 64 bits, and reaches the I/O APIC's pins 2, 8 and 16 to 23.
const TIMER_CAPABILITIES: u64 = 0x00FF_0104 << 32 | 0x30;

#[derive(Clone, Copy)]
struct Timer {
    settings: u64,
    comparator: u64,
    period: u64,
    /// The counter's value at the next match.
    due: Option<u64>,
}

impl Timer {
    fn width(&self) -> u64 {
        if self.settings & NARROW == 0 {
            u64::MAX
        } else {
            u32::MAX.into()
        }
    }

    fn schedule(&mut self, counter: u64) {
        let behind = counter.wrapping_sub(self.comparator) & self.width();
        self.due = match behind <= LATENESS.min(counter) {
            true => Some(counter - behind),
            false => counter.checked_add(behind.wrapping_neg() & self.width()),
        };
    }

    /// Whether it has matched since the last call. Periods that were missed count as one.
    fn fires(&mut self, counter: u64) -> bool {
        let Some(due) = self.due.filter(|&due| due <= counter) else {
            return false;
        };
        let period = self.period & self.width();
        let step = match self.settings & PERIODIC != 0 && period != 0 {
            true => ((counter - due).saturating_add(SHORTEST_PERIOD.saturating_sub(period))
                / period
                + 1)
            .checked_mul(period),
            // The comparator stays, and matches again when the counter has wrapped.
            false => self.width().checked_add(1),
        };
        self.due = step
            .and_then(|step| due.checked_add(step))
            .filter(|&next| next > counter);
        self.comparator = self.due.map_or(self.comparator, |next| next & self.width());
        true
    }
}

#[derive(Clone)]
pub(crate) struct Hpet {
    configuration: u64,
    /// A bit for each level-triggered timer that has fired.
    status: u64,
    /// The counter's value at a time. While it is stopped, its value.
    counted: (u64, Duration),
    timers: [Timer; 3],
    /// A bit for each line.
    edges: u32,
}

impl Hpet {
    pub(super) fn new() -> Hpet {
        let timer = Timer {
            settings: 0,
            comparator: u64::MAX,
            period: 0,
            due: None,
        };
        Hpet {
            configuration: 0,
            status: 0,
            counted: (0, Duration::ZERO),
            timers: [timer; 3],
            edges: 0,
        }
    }

    fn is_running(&self) -> bool {
        self.configuration & RUNNING != 0
    }

    /// Whether it has taken the lines of the PIT and the RTC.
    pub(super) fn replaces_legacy_timers(&self) -> bool {
        self.is_running() && self.configuration & LEGACY_ROUTES != 0
    }

    fn counter(&self, now: Duration) -> u64 {
        let (value, since) = self.counted;
        let ticks = now.saturating_sub(since).as_nanos() as u64 / TICK_NANOS;
        value.wrapping_add(if self.is_running() { ticks } else { 0 })
    }

    /// The bit of the line that a timer interrupts on, or none.
    fn line(&self, number: usize) -> u32 {
        let settings = self.timers[number].settings;
        match (number, (settings >> ROUTE_SHIFT) as u8 & 0x1F) {
            _ if settings & ENABLED == 0 || !self.is_running() => 0,
            (0, _) if self.replaces_legacy_timers() => 1 << irq::TIMER,
            (1, _) if self.replaces_legacy_timers() => 1 << irq::RTC,
            (_, irq::CASCADE) => 1 << irq::TIMER,
            (_, pin) => 1 << pin & (TIMER_CAPABILITIES >> 32) as u32,
        }
    }

    /// Notes the matches up to `now`.
    pub(super) fn advance(&mut self, now: Duration) {
        let counter = self.counter(now);
        if counter < self.counted.0 {
            self.fire_up_to(u64::MAX);
            self.counted = (counter, now);
            self.schedule_all();
        }
        self.fire_up_to(counter);
    }

    fn fire_up_to(&mut self, counter: u64) {
        for number in 0..self.timers.len() {
            if self.is_running() && self.timers[number].fires(counter) {
                match self.timers[number].settings & LEVEL {
                    0 => self.edges |= self.line(number),
                    _ => self.status |= 1 << number,
                }
            }
        }
    }

    /// When to call [`Hpet::advance`].
    pub(super) fn deadline(&self) -> Option<Duration> {
        let wired = (0..self.timers.len()).filter(|&number| self.line(number) != 0);
        let due = wired.filter_map(|number| self.timers[number].due).min()?;
        let (value, since) = self.counted;
        Some(since + Duration::from_nanos(due.saturating_sub(value).checked_mul(TICK_NANOS)?))
    }

    /// A bit for each line that has had an edge since the last call.
    pub(super) fn take_edges(&mut self) -> u32 {
        std::mem::take(&mut self.edges)
    }

    /// A bit for each line that is held high.
    pub(crate) fn levels(&self) -> u32 {
        let fired = (0..self.timers.len()).filter(|number| self.status & 1 << number != 0);
        fired.fold(0, |lines, number| lines | self.line(number))
    }

    fn register(&self, offset: u64, now: Duration) -> u64 {
        let timer = offset
            .checked_sub(TIMERS)
            .and_then(|offset| self.timers.get((offset / TIMER_BYTES) as usize));
        match (offset, timer, offset % TIMER_BYTES) {
            (CAPABILITIES, ..) => (TICK_NANOS * 1_000_000) << 32 | u64::from(HPET_ID),
            (CONFIGURATION, ..) => self.configuration,
            (STATUS, ..) => self.status,
            (COUNTER, ..) => self.counter(now),
            (_, Some(timer), 0) => timer.settings | TIMER_CAPABILITIES,
            (_, Some(timer), COMPARATOR) => timer.comparator,
            _ => 0,
        }
    }

    /// Registers have 64 bits. An access reaches the part of one that it covers.
    pub(crate) fn read(&mut self, offset: u64, data: &mut [u8], now: Duration) {
        self.advance(now);
        let value = self.register(offset & !7, now) >> (offset % 8 * 8);
        data.copy_from_slice(&value.to_le_bytes()[..data.len()]);
    }

    pub(crate) fn write(&mut self, offset: u64, data: &[u8], now: Duration) {
        self.advance(now);
        let shift = offset % 8 * 8;
        let written = LittleEndian::read_uint(data, data.len()) << shift;
        let covered = u64::MAX >> (64 - 8 * data.len()) << shift;
        let onto = |old: u64| old & !covered | written;
        self.counted = (self.counter(now), now);
        match offset & !7 {
            CONFIGURATION => {
                let was_running = self.is_running();
                self.configuration = onto(self.configuration) & (RUNNING | LEGACY_ROUTES);
                if !was_running {
                    self.schedule_all();
                }
            }
            STATUS => self.status &= !written,
            COUNTER => {
                self.counted.0 = onto(self.counted.0);
                self.schedule_all();
            }
            offset @ TIMERS.. => self.write_timer(offset - TIMERS, onto),
            _ => {}
        }
        self.advance(now);
    }

    fn schedule_all(&mut self) {
        (self.timers.iter_mut()).for_each(|timer| timer.schedule(self.counted.0));
    }

    fn write_timer(&mut self, offset: u64, onto: impl Fn(u64) -> u64) {
        let Some(timer) = self.timers.get_mut((offset / TIMER_BYTES) as usize) else {
            return;
        };
        match offset % TIMER_BYTES {
            0 => {
                let width = timer.width();
                timer.settings = onto(timer.settings) & WRITABLE;
                if timer.width() == width {
                    return;
                }
            }
            COMPARATOR => {
                // A periodic timer takes a write as its period, and only on request as its next match.
                timer.period = onto(timer.period);
                if timer.settings & (PERIODIC | SET_VALUE) != PERIODIC {
                    timer.comparator = onto(timer.comparator);
                }
                timer.settings &= !SET_VALUE;
            }
            _ => return,
        }
        timer.comparator &= timer.width();
        timer.schedule(self.counted.0);
    }
}

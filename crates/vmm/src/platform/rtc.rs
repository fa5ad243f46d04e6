//! The MC146818 clock and its memory. It runs on UTC, and does no work unless it may interrupt.

use std::mem;
use std::time::Duration;

use super::calendar::Date;

const SECOND: usize = 0x00;
const MINUTE: usize = 0x02;
const HOUR: usize = 0x04;
const WEEKDAY: usize = 0x06;
const DAY: usize = 0x07;
const MONTH: usize = 0x08;
const YEAR: usize = 0x09;
const RATE: usize = 0x0A;
const CONTROL: usize = 0x0B;
const FLAGS: usize = 0x0C;
const BATTERY: usize = 0x0D;
pub(crate) const CENTURY: u8 = 0x32;

const UPDATING: u8 = 0x80;
const UPDATE_WARNING: Duration = Duration::from_micros(244);

const SETTING: u8 = 0x80;
const BINARY: u8 = 0x04;
const HOURS_24: u8 = 0x02;
const AFTERNOON: u8 = 0x80;

// The same bits enable an event in CONTROL and report it in FLAGS.
const INTERRUPTING: u8 = 0x80;
const PERIODIC: u8 = 0x40;
const ALARM: u8 = 0x20;
const UPDATED: u8 = 0x10;

const SECOND_NANOS: u128 = 1_000_000_000;

#[derive(Clone)]
pub(crate) struct Rtc {
    memory: [u8; 128],
    index: usize,
    /// The date that the clock showed at a time of the machine's.
    set: (Duration, Duration),
    /// When the flags were last brought up to date.
    now: Duration,
    interrupt: bool,
}

impl Rtc {
    /// `date` is the time since 1970 at the machine's start.
    pub(super) fn new(mut memory: [u8; 128], date: Duration) -> Rtc {
        const RUNNING_AT_1024_HZ: u8 = 0x26;
        const GOOD: u8 = 0x80;
        (memory[RATE], memory[CONTROL], memory[BATTERY]) = (RUNNING_AT_1024_HZ, HOURS_24, GOOD);
        Rtc {
            memory,
            index: 0,
            set: (date, Duration::ZERO),
            now: Duration::ZERO,
            interrupt: false,
        }
    }

    pub(super) fn take_interrupt(&mut self) -> bool {
        mem::take(&mut self.interrupt)
    }

    /// Bit 7 masks the NMI, which nothing here raises.
    pub(super) fn select(&mut self, byte: u8) {
        self.index = usize::from(byte & 0x7F);
    }

    pub(super) fn read(&mut self, now: Duration) -> u8 {
        self.advance(now);
        self.show_date();
        match self.index {
            FLAGS => mem::take(&mut self.memory[FLAGS]),
            RATE if !self.is_held() && self.until_tick(1) <= UPDATE_WARNING => {
                self.memory[RATE] | UPDATING
            }
            index => self.memory[index],
        }
    }

    pub(super) fn write(&mut self, byte: u8, now: Duration) {
        self.advance(now);
        self.show_date();
        match self.index {
            FLAGS | BATTERY => {}
            RATE => self.memory[RATE] = byte & !UPDATING,
            CONTROL => {
                if self.is_held() {
                    self.adopt_date();
                }
                self.memory[CONTROL] = byte;
                self.raise(0);
            }
            index => {
                self.memory[index] = byte;
                if matches!(index, SECOND | MINUTE | HOUR | DAY..=YEAR)
                    || index == usize::from(CENTURY)
                {
                    self.adopt_date();
                }
            }
        }
    }

    /// Notes the events up to `now`.
    pub(crate) fn advance(&mut self, now: Duration) {
        let passed = now.saturating_sub(self.now);
        let mut events = 0;
        if self.rate().is_some_and(|hz| self.until_tick(hz) <= passed) {
            events |= PERIODIC;
        }
        let updated = !self.is_held() && self.until_tick(1) <= passed;
        self.now += passed;
        if updated {
            self.show_date();
            // Each alarm register follows its clock register. C0h and above match anything.
            let matches = |field: usize| {
                let alarm = self.memory[field + 1];
                alarm >= 0xC0 || alarm == self.memory[field]
            };
            let rings = [SECOND, MINUTE, HOUR].into_iter().all(matches);
            events |= UPDATED | if rings { ALARM } else { 0 };
        }
        self.raise(events);
    }

    /// When to call [`Rtc::advance`]. There is no further interrupt until the flags are read.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let enabled = self.memory[CONTROL];
        let periodic = self.rate().filter(|_| enabled & PERIODIC != 0);
        let hz = periodic.or((enabled & (ALARM | UPDATED) != 0 && !self.is_held()).then_some(1))?;
        (self.memory[FLAGS] & INTERRUPTING == 0).then(|| self.now + self.until_tick(hz))
    }

    fn raise(&mut self, events: u8) {
        let mut flags = self.memory[FLAGS] | events;
        if flags & self.memory[CONTROL] & (PERIODIC | ALARM | UPDATED) == 0 {
            flags &= !INTERRUPTING;
        } else if flags & INTERRUPTING == 0 {
            flags |= INTERRUPTING;
            self.interrupt = true;
        }
        self.memory[FLAGS] = flags;
    }

    fn date(&self) -> Duration {
        let (date, when) = self.set;
        date + (self.now - when)
    }

    fn is_held(&self) -> bool {
        self.memory[CONTROL] & SETTING != 0
    }

    /// Of the periodic event, in Hz.
    fn rate(&self) -> Option<u128> {
        match self.memory[RATE] & 0x0F {
            0 => None,
            rate @ (1 | 2) => Some(512 >> rate),
            rate => Some(65_536 >> rate),
        }
    }

    fn until_tick(&self, hz: u128) -> Duration {
        let nanos = u128::from(self.date().subsec_nanos());
        let next = ((nanos * hz / SECOND_NANOS + 1) * SECOND_NANOS).div_ceil(hz);
        Duration::from_nanos((next - nanos) as u64)
    }

    /// Puts the date in the registers, unless the guest is setting them.
    fn show_date(&mut self) {
        if self.is_held() {
            return;
        }
        let date = Date::from_seconds(self.date().as_secs());
        let is_12_hour = self.memory[CONTROL] & HOURS_24 == 0;
        let hour = if is_12_hour {
            (date.hour + 11) % 12 + 1
        } else {
            date.hour
        };
        for (register, value) in [
            (SECOND, date.second),
            (MINUTE, date.minute),
            (HOUR, hour),
            (WEEKDAY, date.weekday()),
            (DAY, date.day),
            (MONTH, date.month),
            (YEAR, (date.year % 100) as u8),
            (CENTURY.into(), (date.year / 100 % 100) as u8),
        ] {
            self.memory[register] = match self.memory[CONTROL] & BINARY {
                0 => ((value / 10) << 4) | (value % 10),
                _ => value,
            };
        }
        if is_12_hour && date.hour >= 12 {
            self.memory[HOUR] |= AFTERNOON;
        }
    }

    /// Runs on from the date in the registers.
    fn adopt_date(&mut self) {
        let memory = &self.memory;
        let decode = |byte: u8| match memory[CONTROL] & BINARY {
            0 => (byte >> 4) * 10 + (byte & 0x0F),
            _ => byte,
        };
        let field = |register: usize| decode(memory[register]);
        let hour = match (memory[CONTROL] & HOURS_24, memory[HOUR] & AFTERNOON) {
            (0, 0) => field(HOUR) % 12,
            (0, _) => decode(memory[HOUR] & !AFTERNOON) % 12 + 12,
            _ => field(HOUR),
        };
        let date = Date {
            year: u64::from(field(CENTURY.into())) * 100 + u64::from(field(YEAR)),
            month: field(MONTH),
            day: field(DAY),
            hour,
            minute: field(MINUTE),
            second: field(SECOND),
        };
        self.set = (
            Duration::new(date.to_seconds(), self.date().subsec_nanos()),
            self.now,
        );
    }
}

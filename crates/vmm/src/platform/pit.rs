//! The 8254 timer, and port 61h, where its third counter is gated and read.
//!
//! KVM has one too, but that one's phase can be neither read nor set, so it cannot follow a clock
//! that jumps.

use std::time::Duration;

pub(super) const FIRST_COUNTER: u16 = 0x40;
pub(super) const CONTROL: u16 = 0x43;
pub(super) const SPEAKER: u16 = 0x61;

const HZ: u128 = 1_193_182;
const SECOND_NANOS: u128 = 1_000_000_000;
/// Faster periods are served at this rate, 5 kHz, so that a guest cannot keep the host busy.
const SHORTEST_PERIOD: u64 = 239;
/// Memory refresh flips a bit of port 61h this often.
const REFRESH_TICKS: u64 = 18;

/// Of a control word: the bytes of the count that are read and written, the mode, and BCD.
const LOW_BYTE: u8 = 0x10;
const HIGH_BYTE: u8 = 0x20;
const BOTH_BYTES: u8 = LOW_BYTE | HIGH_BYTE;
const SETTINGS: u8 = 0x3F;
const DECIMAL: u8 = 0x01;
const RATE_GENERATOR: u8 = BOTH_BYTES | 2 << 1;
/// Of a read-back command.
const WITHOUT_COUNT: u8 = 0x20;
const WITHOUT_STATUS: u8 = 0x10;

const GATE: u8 = 0x01;
const SPEAKER_WRITABLE: u8 = 0x03;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// Modes 0 and 1: the output rises at the end of the count.
    OneShot,
    /// Mode 2: it dips for the last tick of each period.
    Rate,
    /// Mode 3: it is low for the second half of each period.
    SquareWave,
    /// Modes 4 and 5: it dips once, after the count.
    Strobe,
}

#[derive(Clone, Copy)]
struct Counter {
    settings: u8,
    /// In ticks, from 1 to 65,536.
    count: u64,
    /// The tick at which it began to count. `None` while it waits for a count.
    began: Option<u64>,
    written_low: Option<u8>,
    reads_high_next: bool,
    latched_count: Option<u16>,
    latched_status: Option<u8>,
}

impl Counter {
    fn new(settings: u8, began: Option<u64>) -> Counter {
        Counter {
            settings: settings & SETTINGS,
            count: 1 << 16,
            began,
            written_low: None,
            reads_high_next: false,
            latched_count: None,
            latched_status: None,
        }
    }

    fn mode_number(&self) -> u8 {
        self.settings >> 1 & 7
    }

    fn mode(&self) -> Mode {
        match self.mode_number() {
            0 | 1 => Mode::OneShot,
            2 | 6 => Mode::Rate,
            3 | 7 => Mode::SquareWave,
            _ => Mode::Strobe,
        }
    }

    /// The base of a digit of its count, which has four.
    fn radix(&self) -> u64 {
        if self.settings & DECIMAL == 0 { 16 } else { 10 }
    }

    fn value(&self, tick: u64) -> u16 {
        let (passed, radix) = (self.began.map_or(0, |began| tick - began), self.radix());
        let wrap = radix.pow(4);
        let value = match self.mode() {
            Mode::OneShot | Mode::Strobe => self.count + wrap - passed % wrap,
            Mode::Rate => self.count - passed % self.count,
            Mode::SquareWave => (self.count - 2 * passed % self.count) & !1,
        };
        let digits = (0..4).map(|place| (value / radix.pow(place) % radix) << (4 * place));
        digits.sum::<u64>() as u16
    }

    fn output(&self, tick: u64) -> bool {
        let Some(passed) = self.began.map(|began| tick - began) else {
            return self.mode_number() != 0;
        };
        match self.mode() {
            Mode::OneShot => passed >= self.count,
            Mode::Rate => passed % self.count != self.count - 1,
            Mode::SquareWave => passed % self.count < self.count.div_ceil(2),
            Mode::Strobe => passed != self.count,
        }
    }

    /// The first tick after `tick` at which the output rises.
    fn next_edge(&self, tick: u64) -> Option<u64> {
        let began = self.began?;
        let after = match self.mode() {
            Mode::OneShot => self.count,
            Mode::Strobe => self.count + 1,
            Mode::Rate | Mode::SquareWave => {
                (tick - began + 1).next_multiple_of(SHORTEST_PERIOD.next_multiple_of(self.count))
            }
        };
        Some(began + after).filter(|&edge| edge > tick)
    }

    fn latch_count(&mut self, tick: u64) {
        if self.latched_count.is_none() {
            (self.latched_count, self.reads_high_next) = (Some(self.value(tick)), false);
        }
    }

    fn latch_status(&mut self, tick: u64) {
        let status = u8::from(self.output(tick)) << 7 | u8::from(self.began.is_none()) << 6;
        self.latched_status.get_or_insert(status | self.settings);
    }

    fn read(&mut self, tick: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let [low, high] = self.latched_count.unwrap_or(self.value(tick)).to_le_bytes();
        let bytes = self.settings & BOTH_BYTES;
        let is_high = bytes == HIGH_BYTE || self.reads_high_next;
        self.reads_high_next = bytes == BOTH_BYTES && !is_high;
        if !self.reads_high_next {
            self.latched_count = None;
        }
        if is_high { high } else { low }
    }

    fn write(&mut self, byte: u8, tick: u64) {
        let bytes = match (self.settings & BOTH_BYTES, self.written_low.take()) {
            (LOW_BYTE, _) => [byte, 0],
            (HIGH_BYTE, _) => [0, byte],
            (_, Some(low)) => [low, byte],
            (_, None) => return self.written_low = Some(byte),
        };
        let (value, radix) = (u64::from(u16::from_le_bytes(bytes)), self.radix());
        let digits = (0..4).map(|place| (value >> (4 * place) & 0xF) * radix.pow(place));
        self.count = if value == 0 {
            radix.pow(4)
        } else {
            digits.sum()
        };
        self.began = Some(tick);
    }
}

#[derive(Clone)]
pub(super) struct Pit {
    counters: [Counter; 3],
    speaker: u8,
    /// The tick up to which interrupts have been noted.
    tick: u64,
    interrupt: bool,
}

impl Pit {
    /// It interrupts 18.2 times a second, as a BIOS leaves it.
    pub(super) fn new() -> Pit {
        Pit {
            counters: [Counter::new(RATE_GENERATOR, Some(0)); 3],
            speaker: 0,
            tick: 0,
            interrupt: false,
        }
    }

    /// Notes the interrupts up to `now`. Periods that were missed count as one.
    pub(super) fn advance(&mut self, now: Duration) {
        let tick = self.tick.max((now.as_nanos() * HZ / SECOND_NANOS) as u64);
        self.interrupt |= (self.counters[0].next_edge(self.tick)).is_some_and(|edge| edge <= tick);
        self.tick = tick;
    }

    /// When to call [`Pit::advance`].
    pub(super) fn deadline(&self) -> Option<Duration> {
        let edge = u128::from(self.counters[0].next_edge(self.tick)?);
        Some(Duration::from_nanos(
            (edge * SECOND_NANOS).div_ceil(HZ) as u64
        ))
    }

    pub(super) fn take_interrupt(&mut self) -> bool {
        std::mem::take(&mut self.interrupt)
    }

    pub(super) fn read(&mut self, port: u16, now: Duration) -> Option<u8> {
        self.advance(now);
        if port == SPEAKER {
            let refresh = (self.tick / REFRESH_TICKS % 2) as u8;
            let output = u8::from(self.counters[2].output(self.tick));
            return Some(self.speaker | refresh << 4 | output << 5);
        }
        let counter = self.counters.get_mut(usize::from(port - FIRST_COUNTER))?;
        Some(counter.read(self.tick))
    }

    pub(super) fn write(&mut self, port: u16, byte: u8, now: Duration) {
        self.advance(now);
        match port {
            CONTROL => self.control(byte),
            SPEAKER => {
                let counter = &mut self.counters[2];
                // A low gate stops nothing, since guests that were written on QEMU leave it low.
                if byte & !self.speaker & GATE != 0 && !matches!(counter.mode_number(), 0 | 4) {
                    counter.began = counter.began.and(Some(self.tick));
                }
                self.speaker = byte & SPEAKER_WRITABLE;
            }
            _ => self.counters[usize::from(port - FIRST_COUNTER)].write(byte, self.tick),
        }
    }

    fn control(&mut self, word: u8) {
        match self.counters.get_mut(usize::from(word >> 6)) {
            Some(counter) if word & BOTH_BYTES == 0 => counter.latch_count(self.tick),
            Some(counter) => *counter = Counter::new(word, None),
            None => {
                let numbered = self.counters.iter_mut().enumerate();
                for (_, counter) in numbered.filter(|(number, _)| word & 2 << number != 0) {
                    if word & WITHOUT_COUNT == 0 {
                        counter.latch_count(self.tick);
                    }
                    if word & WITHOUT_STATUS == 0 {
                        counter.latch_status(self.tick);
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(ticks: u64) -> Duration {
        Duration::from_nanos((u128::from(ticks) * SECOND_NANOS).div_ceil(HZ) as u64)
    }

    fn programmed(word: u8, count: u16) -> Pit {
        let mut pit = Pit::new();
        pit.write(CONTROL, word, at(0));
        for byte in count.to_le_bytes() {
            pit.write(FIRST_COUNTER + u16::from(word >> 6), byte, at(0));
        }
        pit
    }

    fn interrupts(mut pit: Pit) -> Vec<Duration> {
        let next = || {
            let time = pit.deadline()?;
            pit.advance(time - Duration::from_nanos(1));
            assert!(!pit.take_interrupt());
            pit.advance(time);
            pit.take_interrupt().then_some(time)
        };
        std::iter::from_fn(next).take(2).collect()
    }

    #[test]
    fn each_mode_interrupts_when_its_output_rises() {
        assert_eq!(interrupts(Pit::new()), [at(65_536), at(131_072)]);
        assert_eq!(interrupts(programmed(0x30, 1000)), [at(1000)]);
        assert_eq!(interrupts(programmed(0x38, 1000)), [at(1001)]);
        assert_eq!(interrupts(programmed(0x36, 1000)), [at(1000), at(2000)]);
        assert_eq!(interrupts(programmed(0x35, 0x1000)), [at(1000), at(2000)]);
        assert_eq!(interrupts(programmed(0x34, 100)), [at(300), at(600)]);
        let mut stopped = Pit::new();
        stopped.write(CONTROL, 0x30, at(5));
        assert_eq!(interrupts(stopped), []);
    }

    #[test]
    fn a_latch_holds_the_count_until_it_is_read() {
        for (word, ticks, value) in [
            (0x30, 0x234, 0x1000),
            (0x30, 0x1235, 0xFFFF),
            (0x34, 0x1235, 0x1233),
            (0x36, 0x10, 0x1214),
            (0x35, 35, 0x1199),
        ] {
            let mut pit = programmed(word, 0x1234);
            pit.write(CONTROL, 0, at(ticks));
            let bytes = [1, 2].map(|later| pit.read(FIRST_COUNTER, at(ticks + later)).unwrap());
            assert_eq!(u16::from_le_bytes(bytes), value, "{word:#x}");
        }
    }

    #[test]
    fn read_back_gives_the_status_and_then_the_count() {
        let mut pit = programmed(0x30, 0x200);
        pit.write(CONTROL, 0xC2, at(0x201));
        let bytes = [0; 3].map(|_| pit.read(FIRST_COUNTER, at(0x900)).unwrap());
        assert_eq!(bytes, [0xB0, 0xFF, 0xFF]);
    }

    #[test]
    fn the_gate_restarts_a_one_shot_whose_end_shows_at_port_61h() {
        let mut pit = programmed(0xB2, 1000);
        pit.write(SPEAKER, GATE, at(500));
        let output = [1499, 1500].map(|tick| pit.read(SPEAKER, at(tick)).unwrap() & 0x21);
        assert_eq!(output, [0x01, 0x21]);
    }
}

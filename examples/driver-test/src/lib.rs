//! A polling driver for the primary IDE master, as a kernel might have it.
//!
//! It reaches the hardware only through [`Machine`], which the tests implement on Headcrash's devices.

#![no_std]

use core::time::Duration;

const DATA: u16 = 0x1f0;
const ERROR: u16 = 0x1f1;
const COUNT: u16 = 0x1f2;
const STATUS: u16 = 0x1f7;
const CONTROL: u16 = 0x3f6;

const BSY: u8 = 0x80;
const ERR: u8 = 0x01;
const UNC: u8 = 0x40;
const SOFT_RESET: u8 = 0x04;
const READ_SECTORS: u8 = 0x20;

const TIMEOUT: Duration = Duration::from_secs(30);
const POLL: Duration = Duration::from_millis(10);
const TRIES: usize = 3;

/// What the driver needs of its kernel.
pub trait Machine {
    /// Reads a port that is `data.len()` bytes wide.
    fn input(&mut self, port: u16, data: &mut [u8]);
    fn output(&mut self, port: u16, value: u8);
    fn sleep(&mut self, time: Duration);
}

#[derive(Debug, PartialEq)]
pub enum Error {
    BadSector,
    /// The drive refused or ignored every try.
    GaveUp,
}

/// Reads a sector. Tries again after any failure but a bad sector.
pub fn read(machine: &mut impl Machine, lba: u32) -> Result<[u8; 512], Error> {
    let [low, middle, high, top] = lba.to_le_bytes();
    for _ in 0..TRIES {
        for (port, value) in (COUNT..).zip([1, low, middle, high, 0xe0 | top, READ_SECTORS]) {
            machine.output(port, value);
        }
        match wait(machine) {
            None => reset(machine),
            Some(status) if status & ERR == 0 => {
                let mut sector = [0; 512];
                for word in sector.chunks_mut(2) {
                    machine.input(DATA, word);
                }
                return Ok(sector);
            }
            Some(_) if register(machine, ERROR) & UNC != 0 => return Err(Error::BadSector),
            Some(_) => {}
        }
    }
    Err(Error::GaveUp)
}

/// The status once the drive is no longer busy, or `None` if that takes too long.
fn wait(machine: &mut impl Machine) -> Option<u8> {
    (0..TIMEOUT.as_millis() / POLL.as_millis()).find_map(|_| {
        machine.sleep(POLL);
        Some(register(machine, STATUS)).filter(|status| status & BSY == 0)
    })
}

fn reset(machine: &mut impl Machine) {
    machine.output(CONTROL, SOFT_RESET);
    machine.sleep(Duration::from_micros(5));
    machine.output(CONTROL, 0);
    wait(machine);
}

fn register(machine: &mut impl Machine, port: u16) -> u8 {
    let mut value = [0];
    machine.input(port, &mut value);
    value[0]
}

//! A polling driver for the primary master, a sector at a time.

use crate::port;

const DATA: u16 = 0x1f0;
const ERROR: u16 = 0x1f1;
const COUNT: u16 = 0x1f2;
const STATUS: u16 = 0x1f7;
const ALTERNATE_STATUS: u16 = 0x3f6;

const BSY: u8 = 0x80;
const ERR: u8 = 0x01;
const UNC: u8 = 0x40;

const READ_SECTORS: u8 = 0x20;
const WRITE_SECTORS: u8 = 0x30;
const FLUSH_CACHE: u8 = 0xe7;

#[derive(PartialEq)]
pub enum Error {
    BadSector,
    Other,
}

/// Reads a sector, and gives each of its words to `word`.
pub fn read(lba: u32, mut word: impl FnMut(u16)) -> Result<(), Error> {
    issue(READ_SECTORS, lba)?;
    (0..256).for_each(|_| word(port::read_word(DATA)));
    wait()
}

/// Fills a sector with one word, durably.
pub fn fill(lba: u32, word: u16) -> Result<(), Error> {
    issue(WRITE_SECTORS, lba)?;
    (0..256).for_each(|_| port::write_word(DATA, word));
    wait()?;
    issue(FLUSH_CACHE, 0)
}

fn issue(command: u8, lba: u32) -> Result<(), Error> {
    let [low, middle, high, top] = lba.to_le_bytes();
    for (register, value) in (COUNT..).zip(&[1, low, middle, high, 0xe0 | top, command]) {
        port::write(register, *value);
    }
    wait()
}

fn wait() -> Result<(), Error> {
    // Status is not valid for the first 400 ns.
    for _ in 0..4 {
        port::read(ALTERNATE_STATUS);
    }
    while port::read(ALTERNATE_STATUS) & BSY != 0 {}
    if port::read(STATUS) & ERR == 0 {
        Ok(())
    } else if port::read(ERROR) & UNC != 0 {
        Err(Error::BadSector)
    } else {
        Err(Error::Other)
    }
}

//! A polling driver for the master of an IDE channel. It knows nothing of Headcrash.

#![no_std]

use core::arch::asm;

const DATA: u16 = 0;
const ERROR: u16 = 1;
const COUNT: u16 = 2;
const DEVICE: u16 = 6;
const STATUS: u16 = 7;

const BSY: u8 = 0x80;
const DRDY: u8 = 0x40;
const DF: u8 = 0x20;
const ERR: u8 = 0x01;
const MASTER_LBA: u8 = 0xE0;

const READ_SECTORS: u8 = 0x20;
const WRITE_SECTORS: u8 = 0x30;
const FLUSH_CACHE: u8 = 0xE7;

pub type Sector = [u16; 256];

/// The Error register after a command that failed.
#[derive(Debug)]
pub struct Error(pub u8);

pub struct Disk {
    command: u16,
    control: u16,
}

impl Disk {
    /// The channel's master, if there is one.
    ///
    /// # Safety
    ///
    /// The ports must be those of an IDE channel that nothing else uses.
    pub unsafe fn open(command: u16, control: u16) -> Option<Self> {
        let disk = Self { command, control };
        disk.set(DEVICE, MASTER_LBA);
        let status = disk.settle();
        // An empty channel may float high.
        (status & DRDY != 0 && status | BSY != 0xFF).then_some(disk)
    }

    pub fn read(&mut self, lba: u32) -> Result<Sector, Error> {
        self.issue(READ_SECTORS, lba)?;
        let sector = core::array::from_fn(|_| self.read_word());
        self.wait().map(|()| sector)
    }

    pub fn write(&mut self, lba: u32, sector: &Sector) -> Result<(), Error> {
        self.issue(WRITE_SECTORS, lba)?;
        sector.iter().for_each(|&word| self.write_word(word));
        while self.settle() & BSY != 0 {}
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.issue(FLUSH_CACHE, 0)
    }

    fn issue(&self, command: u8, lba: u32) -> Result<(), Error> {
        let [low, middle, high, top] = lba.to_le_bytes();
        for (register, value) in (COUNT..).zip([1, low, middle, high, MASTER_LBA | top, command]) {
            self.set(register, value);
        }
        self.wait()
    }

    fn wait(&self) -> Result<(), Error> {
        while self.settle() & BSY != 0 {}
        match self.get(self.command + STATUS) & (ERR | DF) {
            0 => Ok(()),
            _ => Err(Error(self.get(self.command + ERROR))),
        }
    }

    /// Reads Alternate Status, which is not valid for the first 400 ns.
    fn settle(&self) -> u8 {
        (0..5).fold(0, |_, _| self.get(self.control))
    }

    fn get(&self, port: u16) -> u8 {
        let value;
        // SAFETY: the caller of `open` gave this driver the port.
        unsafe { asm!("in al, dx", in("dx") port, out("al") value) };
        value
    }

    fn set(&self, register: u16, value: u8) {
        // SAFETY: as in `get`.
        unsafe { asm!("out dx, al", in("dx") self.command + register, in("al") value) };
    }

    fn read_word(&self) -> u16 {
        let word;
        // SAFETY: as in `get`.
        unsafe { asm!("in ax, dx", in("dx") self.command + DATA, out("ax") word) };
        word
    }

    fn write_word(&self, word: u16) {
        // SAFETY: as in `get`.
        unsafe { asm!("out dx, ax", in("dx") self.command + DATA, in("ax") word) };
    }
}

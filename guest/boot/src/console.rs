//! Output on the first 16550.

use core::fmt;

use crate::port;

const DATA: u16 = 0x3F8;
const FIFO_CONTROL: u16 = DATA + 2;
const LINE_CONTROL: u16 = DATA + 3;
const LINE_STATUS: u16 = DATA + 5;

const EIGHT_BITS: u8 = 0x03;
const FIFO_ON: u8 = 0x01;
const FIFO_EMPTY: u8 = 0x20;
const FIFO_BYTES: usize = 16;

pub(crate) struct Console;

impl Console {
    pub(crate) fn init() {
        port::out8(LINE_CONTROL, EIGHT_BITS);
        port::out8(FIFO_CONTROL, FIFO_ON);
    }

    pub(crate) fn print(text: &str) {
        Self::write(text.as_bytes());
    }

    pub(crate) fn write(bytes: &[u8]) {
        for burst in bytes.chunks(FIFO_BYTES) {
            while port::in8(LINE_STATUS) & FIFO_EMPTY == 0 {}
            port::out8_string(DATA, burst);
        }
    }
}

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        Self::print(text);
        Ok(())
    }
}

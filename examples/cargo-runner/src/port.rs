//! Port I/O.

use core::arch::asm;

pub fn read(port: u16) -> u8 {
    let value;
    // SAFETY: none of the ports that this kernel uses can touch its memory.
    unsafe { asm!("in al, dx", in("dx") port, out("al") value, options(nomem, nostack)) };
    value
}

pub fn write(port: u16, value: u8) {
    // SAFETY: as in `read`.
    unsafe { asm!("out dx, al", in("dx") port, in("al") value, options(nomem, nostack)) };
}

pub fn read_word(port: u16) -> u16 {
    let value;
    // SAFETY: as in `read`.
    unsafe { asm!("in ax, dx", in("dx") port, out("ax") value, options(nomem, nostack)) };
    value
}

pub fn write_word(port: u16, value: u16) {
    // SAFETY: as in `read`.
    unsafe { asm!("out dx, ax", in("dx") port, in("ax") value, options(nomem, nostack)) };
}

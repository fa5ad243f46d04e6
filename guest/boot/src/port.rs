//! Port I/O. The task state segment lets ring 3 use every port.

use core::arch::asm;

/// Reads a byte.
pub fn in8(port: u16) -> u8 {
    let value;
    // SAFETY: the port is allowed, and the instruction touches no memory.
    unsafe { asm!("in al, dx", in("dx") port, out("al") value, options(nostack, preserves_flags)) };
    value
}

/// Reads a word.
pub fn in16(port: u16) -> u16 {
    let value;
    // SAFETY: as in `in8`.
    unsafe { asm!("in ax, dx", in("dx") port, out("ax") value, options(nostack, preserves_flags)) };
    value
}

/// Reads a doubleword.
pub fn in32(port: u16) -> u32 {
    let value;
    // SAFETY: as in `in8`.
    unsafe {
        asm!("in eax, dx", in("dx") port, out("eax") value, options(nostack, preserves_flags))
    };
    value
}

/// Writes a byte.
pub fn out8(port: u16, value: u8) {
    // SAFETY: as in `in8`.
    unsafe { asm!("out dx, al", in("dx") port, in("al") value, options(nostack, preserves_flags)) };
}

/// Writes a word.
pub fn out16(port: u16, value: u16) {
    // SAFETY: as in `in8`.
    unsafe { asm!("out dx, ax", in("dx") port, in("ax") value, options(nostack, preserves_flags)) };
}

/// Writes a doubleword.
pub fn out32(port: u16, value: u32) {
    // SAFETY: as in `in8`.
    unsafe {
        asm!("out dx, eax", in("dx") port, in("eax") value, options(nostack, preserves_flags))
    };
}

/// Fills `bytes`, a word at a time.
pub fn in16_string(port: u16, bytes: &mut [u8]) {
    // SAFETY: the instruction writes only within `bytes`.
    unsafe {
        asm!("rep insw", in("dx") port, inout("rdi") bytes.as_mut_ptr() => _,
            inout("rcx") bytes.len() / 2 => _, options(nostack, preserves_flags));
    }
}

/// Writes `bytes`, a word at a time.
pub fn out16_string(port: u16, bytes: &[u8]) {
    // SAFETY: the instruction reads only within `bytes`.
    unsafe {
        asm!("rep outsw", in("dx") port, inout("rsi") bytes.as_ptr() => _,
            inout("rcx") bytes.len() / 2 => _, options(nostack, preserves_flags));
    }
}

pub(crate) fn in32_string(port: u16, bytes: &mut [u8]) {
    // SAFETY: the instruction writes only within `bytes`.
    unsafe {
        asm!("rep insd", in("dx") port, inout("rdi") bytes.as_mut_ptr() => _,
            inout("rcx") bytes.len() / 4 => _, options(nostack, preserves_flags));
    }
}

pub(crate) fn out32_string(port: u16, bytes: &[u8]) {
    // SAFETY: the instruction reads only within `bytes`.
    unsafe {
        asm!("rep outsd", in("dx") port, inout("rsi") bytes.as_ptr() => _,
            inout("rcx") bytes.len() / 4 => _, options(nostack, preserves_flags));
    }
}

pub(crate) fn out8_string(port: u16, bytes: &[u8]) {
    // SAFETY: the instruction reads only within `bytes`.
    unsafe {
        asm!("rep outsb", in("dx") port, inout("rsi") bytes.as_ptr() => _,
            inout("rcx") bytes.len() => _, options(nostack, preserves_flags));
    }
}

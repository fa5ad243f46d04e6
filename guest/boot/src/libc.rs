//! What the precompiled libraries of a Linux target expect from the C library.

use core::arch::global_asm;
use core::ffi::{c_int, c_void};
use core::slice;

use crate::console::Console;

global_asm!(include_str!("libc.s"), write = sym write);

// Panics abort, so nothing unwinds.
#[cfg(not(feature = "std"))]
global_asm!(
    ".global rust_eh_personality, _Unwind_Resume",
    "rust_eh_personality:",
    "_Unwind_Resume:",
    "ud2",
);

/// All that `println!` needs. No file can be opened, so every descriptor is the console.
unsafe extern "C" fn write(_descriptor: c_int, bytes: *const c_void, len: usize) -> isize {
    // SAFETY: the caller gives `len` readable bytes.
    Console::write(unsafe { slice::from_raw_parts(bytes.cast(), len) });
    len.cast_signed()
}

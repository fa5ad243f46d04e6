//! The least that a kernel needs to test a disk driver: a console, an exit, and the driver.

#![no_std]

pub mod ide;
mod port;

use core::panic::PanicInfo;

const SERIAL_DATA: u16 = 0x3f8;
const EXIT_PORT: u16 = 0xf4;

/// Writes to the serial port, which is Headcrash's standard output.
pub fn print(text: &str) {
    text.bytes().for_each(|byte| port::write(SERIAL_DATA, byte));
}

/// Ends the run. Code 0 passes, and any other fails.
pub fn exit(code: u8) -> ! {
    loop {
        port::write(EXIT_PORT, code);
    }
}

/// Runs one test, which fails by panicking.
pub fn test(name: &str, body: fn()) {
    print(name);
    body();
    print(" ... ok\n");
}

#[panic_handler]
fn panic(info: &PanicInfo) -> ! {
    print(" ... FAILED: ");
    print(info.message().as_str().unwrap_or("panicked"));
    print("\n");
    exit(1)
}

/// This target's prebuilt `core` refers to it, though nothing unwinds.
#[unsafe(no_mangle)]
extern "C" fn rust_eh_personality() {}

// Headcrash enters a plain ELF64 kernel in long mode, with memory mapped one to one.
core::arch::global_asm!(
    ".globl _start",
    "_start: lea rsp, [rip + stack_top]",
    "call kernel_main",
    ".pushsection .bss",
    ".balign 16",
    ".skip 65536",
    "stack_top:",
    ".popsection",
);

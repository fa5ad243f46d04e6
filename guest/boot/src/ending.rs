//! Ends the run: with an exit code, or with a panic.

use core::fmt::{Display, Write};
use core::panic::Location;

use crate::console::Console;
use crate::port;
use crate::ring0::Service;

/// QEMU's `isa-debug-exit`, at its usual address.
const EXIT_PORT: u16 = 0xF4;
/// PM1a control as QEMU's firmware places it, and the value that powers off.
const POWER_OFF: (u16, u16) = (0x604, 0x2000);
const PANIC_CODE: u32 = 101;

/// Ends the run. Code 0 passes, and any other says that the work could not be done.
pub fn exit(code: u32) -> ! {
    #[cfg(feature = "std")]
    let _ = std::io::Write::flush(&mut std::io::stdout());
    power_off(code)
}

fn power_off(code: u32) -> ! {
    port::out32(EXIT_PORT, code);
    port::out16(POWER_OFF.0, POWER_OFF.1);
    loop {
        Service::Stop.call();
    }
}

/// Prints a panic. A test then exits as a Rust program does, and the built-in guest crashes.
pub(crate) fn fail(location: Option<&Location<'_>>, message: &dyn Display) -> ! {
    // The console cannot fail.
    let _ = match location {
        Some(location) => writeln!(Console, "FAIL: panic at {location}: {message}"),
        None => writeln!(Console, "FAIL: panic: {message}"),
    };
    if cfg!(feature = "std") {
        power_off(PANIC_CODE);
    }
    loop {
        Service::TripleFault.call();
    }
}

#[cfg(not(feature = "std"))]
#[panic_handler]
fn panic(info: &core::panic::PanicInfo<'_>) -> ! {
    fail(info.location(), &info.message())
}

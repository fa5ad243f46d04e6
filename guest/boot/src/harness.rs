//! Starts a test that may link `std`.
//!
//! `std` is linked against the host's C library, but no loader binds those symbols. So a call to one
//! goes to address 0.

use alloc::boxed::Box;
use core::arch::asm;
use std::process::{ExitCode, Termination};

use crate::{ending, exit, memory};

/// Names the test's main function, which returns `()` or a `Result`.
///
/// An `Err` is printed, and exits with code 1. An audit takes that for an error which the driver
/// has reported. A panic is always a problem.
#[macro_export]
macro_rules! main {
    ($main:path) => {
        #[unsafe(no_mangle)]
        fn guest_main() -> ! {
            $crate::run_test($main)
        }
    };
}

/// Runs `main` to its end.
pub fn run_test<T: Termination>(main: fn() -> T) -> ! {
    std::panic::set_hook(Box::new(|info| {
        let message = info.payload_as_str().unwrap_or("no message");
        ending::fail(info.location(), &message)
    }));
    catch_null_calls();
    // SAFETY: the stack is unused, aligned and never freed, and `finish` does not return.
    unsafe {
        asm!("mov rsp, {}", "push 0", "jmp {}", in(reg) memory::identity_mapped_stack(),
            sym finish::<T>, in("rdi") &raw const main, options(noreturn));
    }
}

extern "C" fn finish<T: Termination>(main: &fn() -> T) -> ! {
    exit((main().report() != ExitCode::SUCCESS).into())
}

/// Puts a jump to `null_call` at address 0.
fn catch_null_calls() {
    const JUMP: u64 = 0xE9;
    const JUMP_BYTES: u64 = 5;
    let instruction = JUMP | ((null_call as *const ()).addr() as u64 - JUMP_BYTES) << 8;
    // SAFETY: the real-mode vectors are there, which nothing uses any more.
    unsafe { asm!("mov [{}], {}", in(reg) 0_u64, in(reg) instruction, options(nostack)) };
}

extern "C" fn null_call() -> ! {
    let message = "a call to a null pointer, or to a part of std that needs an operating system";
    ending::fail(None, &message)
}

//! Boots a disk driver's test as a kernel, so that `cargo test` can audit it with Headcrash.
//!
//! The test is a file with `harness = false`:
//!
//! ```ignore
//! #![no_main]
//!
//! headcrash_boot::main!(main);
//!
//! fn main() -> Result<(), my_driver::Error> {
//!     let mut controllers = headcrash_boot::pci::ahci_controllers();
//!     let mut disk = controllers.find_map(|it| my_driver::open(it.base)).expect("a disk");
//!     let mut sector = vec![0; disk.sector_size()];
//!     disk.read(0, &mut sector)
//! }
//! ```
//!
//! Its package prints `cargo::rustc-link-arg-tests=-Wl,--no-pie,-Theadcrash.ld` in `build.rs`, and
//! has `runner = "headcrash audit --disk size=16M --"` in `.cargo/config.toml`.
//!
//! - Every address is its own physical address, and is below 4 GiB. So a device can reach the heap,
//!   the stack and statics, and a BAR's value is a pointer to its registers.
//! - The test runs in ring 3, which every KVM runs natively. It may use `in`, `out`, `hlt`, `cli`
//!   and `sti`, and no other privileged instruction.
//! - Interrupt handlers run only while the test waits: in [`sleep`], [`wait_until`] or `hlt`.
//! - `std` may be linked, and `println!` works. Whatever else needs an operating system panics.
//!
//! Headcrash's built-in guest stands on this crate too, without its `std` feature.

#![no_std]
// It cannot be linked into a program of the host's.
#![cfg(not(test))]

extern crate alloc;
#[cfg(feature = "std")]
extern crate std;

mod acpi;
mod clock;
mod console;
mod cpus;
mod ending;
#[cfg(feature = "std")]
mod harness;
mod interrupts;
mod libc;
mod memory;
mod pc;
pub mod pci;
pub mod port;
mod ring0;
mod startup;
mod tasks;
mod waiting;

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use core::sync::atomic::Ordering;

pub use headcrash_rt::{DmaBuffer, Irq};
use headcrash_rt::{Platform, SpinLock};
use spin::Once;

use crate::console::Console;
pub use crate::ending::exit;
#[cfg(feature = "std")]
#[doc(hidden)]
pub use crate::harness::run_test;
use crate::memory::BootInfo;
use crate::pc::Pc;
#[doc(hidden)]
pub use crate::tasks::run_tasks;
pub use crate::waiting::{now, sleep, wait_until};

static PC: Once<Arc<Pc>> = Once::new();
static COMMAND_LINE: Once<String> = Once::new();

unsafe extern "Rust" {
    /// Defined by `main!` or `entry!`.
    safe fn guest_main() -> !;
}

/// Where ring 3 starts.
extern "C" fn start(boot_info: &BootInfo) -> ! {
    Console::init();
    // SAFETY: this runs once, and nothing has used memory beyond the image yet.
    let (command_line, dma) = unsafe { memory::init(boot_info) };
    let apic_id = interrupts::own_apic_id().into();
    cpus::local().apic_id.store(apic_id, Ordering::Relaxed);
    COMMAND_LINE.call_once(|| command_line);
    PC.call_once(|| Arc::new(Pc::new(dma)));
    guest_main()
}

fn pc() -> &'static Arc<Pc> {
    PC.get().expect("the machine has booted")
}

/// The words of `--append`, and then those after `cargo test --`.
pub fn command_line() -> &'static str {
    COMMAND_LINE.get().map_or("", String::as_str)
}

/// Zeroed memory that starts on a page boundary, and is freed when it drops.
///
/// # Panics
///
/// If there is no room. Half of the RAM is kept for this, and the heap has the other half.
pub fn dma(len: usize) -> DmaBuffer {
    let mut buffer = pc().dma().allocate(len).expect("too little memory for DMA");
    buffer.fill(0);
    buffer
}

/// Adds a handler to an interrupt line, and unmasks the line. A handler must not wait.
pub fn on_interrupt(irq: Irq, handler: impl FnMut() + Send + 'static) {
    let handler: SpinLock<_> = SpinLock::new(handler);
    pc().attach(irq, Box::new(move || handler.lock()()));
}

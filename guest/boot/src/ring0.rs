//! The ring-0 stub, and the ways into and out of it.

use core::arch::{asm, global_asm};
use core::mem::offset_of;

use crate::cpus::{Local, STACK_GIGABYTE};
use crate::ending::fail;

global_asm!(
    include_str!("ring0.s"),
    include_str!("waiting.s"),
    start = sym crate::start,
    exception = sym exception,
    halt = sym crate::waiting::halt,
    start_other = sym crate::startup::run_other,
    next_local = sym crate::startup::NEXT_LOCAL,
    stack_gigabyte = const STACK_GIGABYTE,
    local_stack_top = const offset_of!(Local, stack_top),
    local_kvm_clock = const offset_of!(Local, kvm_clock),
    local_gdt_pointer = const offset_of!(Local, gdt_pointer),
);

unsafe extern "C" {
    fn ring0_idle();
    fn ring0_triple_fault();
    fn ring0_stop();
}

/// What only ring 0 can do.
#[derive(Clone, Copy)]
pub(crate) enum Service {
    /// Halts until an interrupt, unless one is pending.
    Idle,
    /// Crashes the machine.
    TripleFault,
    /// Halts for good.
    Stop,
}

impl Service {
    pub(crate) fn call(self) {
        let routine = match self {
            Self::Idle => ring0_idle,
            Self::TripleFault => ring0_triple_fault,
            Self::Stop => ring0_stop,
        };
        // SAFETY: these routines change no register, and run on ring 0's own stack.
        unsafe { asm!("call ring0_call", in("rax") routine) };
    }
}

/// Entered in ring 3, in place of the code that faulted.
extern "C" fn exception(vector: u32, rip: u64, fault_address: u64) -> ! {
    const PAGE_FAULT: u32 = 14;
    match vector {
        PAGE_FAULT => fail(
            None,
            &format_args!("page fault on {fault_address:#x} at {rip:#x}"),
        ),
        _ => fail(None, &format_args!("CPU exception {vector} at {rip:#x}")),
    }
}

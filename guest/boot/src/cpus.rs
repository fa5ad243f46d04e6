//! What each CPU has to itself, and how code finds its own.

use core::arch::asm;
use core::sync::atomic::{AtomicU32, AtomicU64};

use headcrash_rt::Helper;
use spin::Once;

use crate::clock::KvmClock;

/// The stacks are mapped in this gigabyte, one every 2 MiB.
pub(crate) const STACK_GIGABYTE: u64 = 5;
const STACK_SPACING: u64 = 2 << 20;

/// The start of the page that holds a CPU's trap stack. Ring 0 knows its layout.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Local {
    /// A bit for each interrupt that has arrived and is not yet handled. Ring 0 sets them.
    pub(crate) pending: AtomicU32,
    pub(crate) apic_id: AtomicU32,
    pub(crate) stack_top: AtomicU64,
    pub(crate) kvm_clock: KvmClock,
    /// The operand of `lgdt`: a limit, and a base.
    pub(crate) gdt_pointer: [u16; 5],
}

unsafe extern "C" {
    /// Zeroed by the loader. All that is ever changed of it is atomic.
    safe static first_local: Local;
}

static OTHERS: [Once<&Local>; Helper::MAX_CPUS] = [const { Once::new() }; Helper::MAX_CPUS];

/// The lowest address of a CPU's stack.
pub(crate) fn stack_base(cpu: usize) -> u64 {
    (STACK_GIGABYTE << 30) + cpu as u64 * STACK_SPACING
}

/// The caller's CPU, from 0. Its stack tells, since ring 3 has no other cheap way on every KVM.
pub(crate) fn current() -> usize {
    let stack: u64;
    // SAFETY: it only reads a register.
    unsafe { asm!("mov {}, rsp", out(reg) stack, options(nomem, nostack, preserves_flags)) };
    // A test's stack is below them all.
    (stack.saturating_sub(stack_base(0)) / STACK_SPACING) as usize
}

pub(crate) fn add(cpu: usize, local: &'static Local) {
    OTHERS[cpu].call_once(|| local);
}

pub(crate) fn local_of(cpu: usize) -> &'static Local {
    OTHERS[cpu].get().unwrap_or(&&first_local)
}

pub(crate) fn local() -> &'static Local {
    local_of(current())
}

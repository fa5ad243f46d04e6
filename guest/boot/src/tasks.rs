//! Starts a guest that is written against `headcrash-rt`, on every CPU.

use alloc::vec::Vec;
use core::sync::atomic::Ordering;

use headcrash_rt::{Executor, Helper, Machine, Order};

use crate::{acpi, command_line, cpus, exit, pc, startup};

/// Names the guest's `async fn(Machine, &str) -> u32`, which is given the command line and returns
/// the exit code.
#[doc(hidden)]
#[macro_export]
macro_rules! entry {
    ($main:path) => {
        #[unsafe(no_mangle)]
        fn guest_main() -> ! {
            $crate::run_tasks($main)
        }
    };
}

/// Runs `main` to its end.
pub fn run_tasks(main: impl AsyncFnOnce(Machine, &str) -> u32) -> ! {
    let own = cpus::local().apic_id.load(Ordering::Relaxed) as u8;
    let others = acpi::apic_ids().into_iter().filter(|&id| id != own);
    let apic_ids = Vec::from_iter([own].into_iter().chain(others).take(Helper::MAX_CPUS));
    pc().set_cpu_count(apic_ids.len());

    let mut executor = Executor::new(pc().clone(), Order::Fifo);
    startup::start_others(pc(), &apic_ids, executor.helper());
    let machine = Machine {
        platform: pc().clone(),
        runtime: executor.runtime(),
    };
    let result = executor.block_on(main(machine, command_line()));
    exit(result.unwrap_or_else(|halt| panic!("{halt}")))
}

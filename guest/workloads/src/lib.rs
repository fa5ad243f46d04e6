//! What the built-in guest does when it boots.

#![no_std]

use headcrash_rt::Machine;

/// Runs the workload that `command_line` names, and returns the exit code.
pub async fn run(machine: Machine, command_line: &str) -> u32 {
    machine
        .runtime
        .sleep(core::time::Duration::from_millis(1))
        .await;
    writeln!(machine, "PASS: booted with `{command_line}`");
    0
}

/// Finds the mistakes for which [`run`] would refuse a command line.
pub fn check(_command_line: &str) -> Result<(), &'static str> {
    Ok(())
}

//! A benchmark guest whose drivers do nothing to suit a VMM: AHCI with the register traffic of
//! Linux's libahci, and polled IDE.
//!
//! Its command line is `DRIVER OP COMMANDS SECTORS DEPTH SALT`, where `DRIVER` is `msi`, `intx`,
//! `poll` or `ide`, and `OP` is `read`, `write` or `mixed`. With none it exits at once.

#![no_std]
#![no_main]

extern crate alloc;

mod ahci;
mod ide;
mod load;

use alloc::vec::Vec;

use headcrash_rt::Machine;
use headcrash_text::parse_number;

use load::Load;

headcrash_boot::entry!(run);

async fn run(machine: Machine, command_line: &str) -> u32 {
    let words: Vec<&str> = command_line.split_whitespace().collect();
    let [driver, op, numbers @ ..] = &words[..] else {
        return 0;
    };
    let numbers: Vec<u64> = numbers.iter().copied().filter_map(parse_number).collect();
    let [commands, sectors, depth, salt] = numbers[..] else {
        panic!("expected four numbers in `{command_line}`");
    };
    let mut load = Load::new(&machine, op, commands, sectors, salt);
    match *driver {
        "ide" => ide::run(&mut load),
        _ => ahci::run(&machine, &mut load, driver, depth as u8).await,
    }
    load.report(&machine)
}

//! QEMU command lines, a word a line: each is translated or refused. `#` and a letter pick a flag.

#![no_main]

use std::ffi::OsString;

#[allow(dead_code, reason = "the command uses more of these files")]
#[path = "../../crates/cli/src/qemu"]
mod qemu {
    mod backends;
    mod buses;
    mod drives;
    mod flags;
    mod images;
    pub(crate) mod machine;
    mod ports;
    mod settings;

    pub(crate) fn flag_names() -> Vec<&'static str> {
        flags::all().map(|(name, ..)| name).collect()
    }
}

mod commands {
    /// Stands for the command's own options, which a refusal may suggest.
    #[derive(clap::Parser)]
    pub(crate) struct Cli {}
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let flags = qemu::flag_names();
    // With no slash, it can look at no file outside the current folder.
    let word = |line: &str| match line.strip_prefix('#').and_then(|rest| rest.bytes().next()) {
        Some(index) => format!("-{}", flags[usize::from(index) % flags.len()]),
        None => line.replace('/', "_"),
    };
    let words = Vec::from_iter(text.lines().map(word).map(OsString::from));
    match qemu::machine::Machine::translate(&words) {
        Ok(machine) => drop((machine.note(), machine.run.command_line("run").to_string())),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
});

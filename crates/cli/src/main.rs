//! The `headcrash` command.

#[macro_use]
mod output;

mod args;
mod audit_page;
mod commands;
mod piped;
mod progress;
mod qemu;
mod signals;
mod terminal;
mod timeline;
mod usage;
mod work;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::Result;
use headcrash_explore::Error::NothingToAudit;
use headcrash_runner::{Status, files};

use crate::qemu::link;

fn main() -> ExitCode {
    let (arguments, could_not_run) = match link::is_called_as_qemu() {
        true => (link::arguments(), link::COULD_NOT_RUN),
        false => (
            Ok(std::env::args_os().collect()),
            Status::CouldNotRun.code(),
        ),
    };
    let status = arguments.and_then(|words| execute(&words, could_not_run));
    ExitCode::from(status.unwrap_or_else(|error| {
        match error.downcast_ref() {
            // It quotes the guest over several lines, which are safe to print.
            Some(NothingToAudit(_)) => output::summarize(&format!("headcrash: error: {error}\n")),
            _ => say!("error: {error:#}"),
        }
        could_not_run
    }))
}

fn execute(words: &[OsString], could_not_run: u8) -> Result<u8> {
    let qemu_flags = words.splitn(2, |word| word == "--qemu").nth(1);
    if let Some(answer) = qemu_flags.and_then(qemu::answer) {
        output::out(format_args!("{answer}"))?;
        return Ok(0);
    }
    let parsed = usage::parse(words);
    if parsed.as_ref().err().is_none_or(clap::Error::use_stderr) {
        usage::result_files(words).for_each(files::remove_earlier_result);
    }
    match parsed {
        Ok(cli) => cli.execute(),
        Err(help_or_error) => {
            // A failure to print has nowhere to go.
            let _ = help_or_error.print();
            Ok(if help_or_error.use_stderr() {
                could_not_run
            } else {
                0
            })
        }
    }
}

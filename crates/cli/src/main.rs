//! The `headcrash` command.

#[macro_use]
mod output;

mod args;
mod commands;
mod signals;
mod terminal;
mod timeline;
mod usage;
mod work;

use std::process::ExitCode;

use headcrash_runner::Status;

fn main() -> ExitCode {
    let cli = usage::parse();
    let status = cli.execute().unwrap_or_else(|error| {
        say!("error: {error:#}");
        Status::CouldNotRun
    });
    ExitCode::from(status.code())
}

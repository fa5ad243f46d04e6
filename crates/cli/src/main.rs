//! The `headcrash` command.

#[macro_use]
mod output;

mod args;
mod commands;
mod files;
mod session;
mod shell;
mod signals;
mod status;
mod terminal;
mod timeline;
mod usage;
mod work;

use std::process::ExitCode;

use status::Status;

fn main() -> ExitCode {
    let cli = usage::parse();
    let status = cli.execute().unwrap_or_else(|error| {
        say!("error: {error:#}");
        Status::CouldNotRun
    });
    ExitCode::from(status.code())
}

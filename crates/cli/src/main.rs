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

use std::process::ExitCode;

use clap::Parser;

use status::Status;

fn main() -> ExitCode {
    let cli = commands::Cli::parse();
    let status = cli.execute().unwrap_or_else(|error| {
        say!("error: {error:#}");
        Status::CouldNotRun
    });
    ExitCode::from(status.code())
}

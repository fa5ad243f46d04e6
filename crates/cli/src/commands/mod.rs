//! The subcommands. Each has its `Args` and an `execute`.

mod cachesim;
mod crash;
mod doctor;
mod sweep;

use crate::status::Status;

/// A tiny KVM machine whose IDE and SATA disks fail the way real ones do
#[derive(Debug, clap::Parser)]
#[command(name = "headcrash", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

// A variant has no comment here, because its help is that of its `Args`.
#[derive(Debug, clap::Subcommand)]
enum Command {
    Crash(Box<crash::Args>),
    Sweep(Box<sweep::Args>),
    Cachesim(cachesim::Args),
    Doctor(doctor::Args),
}

impl Cli {
    pub(crate) fn execute(self) -> anyhow::Result<Status> {
        match self.command {
            Command::Crash(args) => crash::execute(*args),
            Command::Sweep(args) => sweep::execute(*args),
            Command::Cachesim(args) => cachesim::execute(args),
            Command::Doctor(args) => doctor::execute(args),
        }
    }
}

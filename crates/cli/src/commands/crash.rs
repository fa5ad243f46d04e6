//! `headcrash crash`.

use crate::status::Status;

/// Check the disk states that a power cut could leave
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    run: crate::args::RunOptions,
}

pub(crate) fn execute(_args: Args) -> anyhow::Result<Status> {
    anyhow::bail!("crash is not built yet")
}

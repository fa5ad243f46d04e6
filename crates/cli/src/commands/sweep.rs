//! `headcrash sweep`.

use crate::status::Status;

/// Rerun a guest with one fault at each command in turn
#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    run: crate::args::RunOptions,
}

pub(crate) fn execute(_args: Args) -> anyhow::Result<Status> {
    anyhow::bail!("sweep is not built yet")
}

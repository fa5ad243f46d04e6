//! `headcrash cachesim`.

use crate::status::Status;

/// Replay block numbers through the guest's cache
#[derive(Debug, clap::Args)]
pub(crate) struct Args {}

pub(crate) fn execute(_args: Args) -> anyhow::Result<Status> {
    anyhow::bail!("cachesim is not built yet")
}

//! `headcrash doctor`.

use crate::status::Status;

/// Say what this machine's KVM can run, and how to mend what is missing
#[derive(Debug, clap::Args)]
pub(crate) struct Args {}

pub(crate) fn execute(_args: Args) -> anyhow::Result<Status> {
    anyhow::bail!("doctor is not built yet")
}

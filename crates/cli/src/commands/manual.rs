//! `headcrash completions` and `headcrash manual`, which describe the command to other programs.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{CommandFactory, ValueHint};
use clap_complete::Shell;
use headcrash_runner::Status;

use super::Cli;

const EXAMPLES: &str = "\
Examples:
  headcrash completions bash > ~/.local/share/bash-completion/completions/headcrash
  headcrash completions fish > ~/.config/fish/completions/headcrash.fish";

/// Print a shell's completion script
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct CompletionArgs {
    /// The shell that will read it
    shell: Shell,
}

/// Write a manual page for each command
#[derive(Debug, clap::Args)]
pub(crate) struct ManualArgs {
    /// The folder to write them to
    #[arg(value_hint = ValueHint::DirPath)]
    folder: PathBuf,
}

pub(crate) fn print_completions(args: CompletionArgs) -> Result<Status> {
    // Into memory first, because the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "headcrash", &mut script);
    outln!("{}", String::from_utf8_lossy(&script).trim_end())?;
    Ok(Status::Passed)
}

pub(crate) fn write_pages(args: ManualArgs) -> Result<Status> {
    std::fs::create_dir_all(&args.folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &args.folder))
        .with_context(|| format!("cannot write to {}", args.folder.display()))?;
    Ok(Status::Passed)
}

//! `headcrash guest`.

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use headcrash_runner::Status;
use headcrash_runner::files::{self, OutputFile};

const EXAMPLES: &str = "\
Examples:
  headcrash guest -o guest.bin
  qemu-system-x86_64 -kernel guest.bin -append scan -drive file=disk.img,format=raw \\
      -device isa-debug-exit,iobase=0xf4,iosize=4 -display none -serial stdio";

/// Write the built-in guest's Multiboot image, for use under another VMM
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The file to write; - is standard output
    #[arg(long, short, value_name = "FILE")]
    output: PathBuf,
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    ensure!(
        !(files::is_standard_output(&args.output) && io::stdout().is_terminal()),
        "the image is binary; name a file, or redirect standard output"
    );
    files::check_outputs(&[] as &[PathBuf], &[("--output", Some(&args.output))])?;
    OutputFile::create(&args.output)?.finish(|file| file.write_all(headcrash_builtin::IMAGE))?;
    Ok(Status::Passed)
}

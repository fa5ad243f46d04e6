//! `headcrash run`.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueHint;
use headcrash_devices::Bus;

use crate::args::{DiskSpec, Medium, OUTPUT, RunOptions, Size};
use crate::files;
use crate::output::Stream;
use crate::session::{Session, Stop};
use crate::status::Status;

const SCRATCH_SIZE: Size = Size(64 << 20);

const EXAMPLES: &str = "\
Examples:
  headcrash run --disk size=64M --fault unc,lba=1003
  headcrash run --kernel os.elf --disk fs.img,bus=ide,snapshot --strict --timeout 30s
  headcrash run --kernel os.elf --disk fs.img --fault power-cut,op=write,nth=4,keep=none
  headcrash run --bios /usr/share/seabios/bios.bin --disk boot.img --expect login:

Exit status:
  0 passed    1 failed    2 could not run    3 power cut    4 guest crashed    124 timed out";

/// Boot one guest
///
/// The guest's serial console is standard output and input; Ctrl-C stops it.
/// It ends the run by writing a code to port 0xF4, powering off, or asking for a reboot.
#[derive(Debug, clap::Args)]
#[command(verbatim_doc_comment, after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    run: RunOptions,

    /// Write the guest's writes and flushes to a log, for `headcrash crash --log`
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    record: Option<PathBuf>,

    /// Print the VGA text screen at the end, and let --expect match it
    #[arg(long, help_heading = OUTPUT)]
    screen: bool,

    /// A kernel and its command line, as Cargo passes them to a runner
    #[arg(last = true, value_name = "KERNEL [ARGS]", value_hint = ValueHint::FilePath,
          conflicts_with_all = ["kernel", "bios"])]
    program: Vec<OsString>,
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    let mut options = args.run;
    take_program(&mut options, &args.program)?;
    if options.is_built_in() && options.disks.is_empty() && options.append.is_none() {
        say!("note: no --kernel and no --disk, so the built-in guest verifies two scratch disks");
        options.append = Some("verify".into());
        options.disks = Vec::from([Bus::Ahci, Bus::Ide].map(|bus| DiskSpec {
            bus,
            ..DiskSpec::new(Medium::Scratch(SCRATCH_SIZE))
        }));
    }
    if args.record.is_some() && options.disks.iter().any(DiskSpec::keeps_writes) {
        say!("note: `crash --log` needs the images as they are now; `,snapshot` keeps them so");
    }

    let mut outputs = [&options.report, &options.trace, &args.record].into_iter();
    let console = if outputs.any(|path| path.as_deref().is_some_and(files::is_standard_output)) {
        Stream::new(std::io::stderr().as_fd(), options.timeout)
    } else {
        Stream::new(std::io::stdout().as_fd(), options.timeout)
    };
    let session = Session {
        options: &options,
        record: args.record.as_deref(),
        screen: args.screen,
        console: Box::new(console.context("cannot use standard output")?),
        stop: &Stop::on_interrupt()?,
    };
    let report = session.run()?;
    report.summarize();
    Ok(report.verdict.status)
}

/// Turns `-- KERNEL ARGS` into `--kernel`, and more words for `--append`.
fn take_program(options: &mut RunOptions, program: &[OsString]) -> Result<()> {
    let [kernel, arguments @ ..] = program else {
        return Ok(());
    };
    options.kernel = Some(kernel.into());
    for argument in arguments {
        let word = argument.to_str();
        let word = word.with_context(|| format!("the argument {argument:?} is not UTF-8"))?;
        options.append = Some(match options.append.take() {
            Some(earlier) => format!("{earlier} {word}"),
            None => word.to_owned(),
        });
    }
    Ok(())
}

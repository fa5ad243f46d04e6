//! `headcrash run`.

use std::path::PathBuf;

use anyhow::Result;
use headcrash_runner::{DiskSpec, files};

use crate::args::gdb::GdbOptions;
use crate::args::{OUTPUT, RunOptions};
use crate::qemu::link;
use crate::{output, piped, signals, terminal};

const EXAMPLES: &str = "\
Examples:
  headcrash run --disk size=64M --fault unc,lba=1003
  headcrash run --kernel os.elf --disk fs.img,bus=ide,snapshot --strict --timeout 30s
  headcrash run --kernel os.elf --disk fs.img --fault power-cut,op=write,nth=4,keep=none
  headcrash run --boot disk --disk boot.img --expect login:
  headcrash run --cdrom os.iso --screen --keyboard --prompt '$ ' --input ls --crash-on panic
  headcrash run --kernel os.elf --disk fs.img --fault unc,lba=1003 --gdb-at fault
  headcrash run --fault unc,nth=9 --qemu -hda os.img -m 64 -nographic

Exit status:
  0 passed    1 failed    2 could not run    3 power cut    4 guest crashed    124 timed out";

/// Boot one guest
///
/// The guest's serial console is standard output and input; Ctrl-C stops it.
/// It ends the run by writing a code to port 0xF4, powering off, or asking for a reboot.
/// For a guest that does none of those, use --prompt or --expect, and --crash-on.
#[derive(Debug, clap::Args)]
#[command(verbatim_doc_comment, after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    run: RunOptions,

    #[command(flatten)]
    gdb: GdbOptions,

    /// Write the guest's writes and flushes to a log, for `headcrash crash --log`
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    record: Option<PathBuf>,
}

pub(crate) fn execute(args: Args) -> Result<u8> {
    let machine = args.run.qemu_machine()?;
    let mut run = args.run.into_run_on(machine.as_ref())?;
    let stands_in_for = machine.filter(|_| link::is_called_as_qemu());
    run.any_code_passes = stands_in_for.is_some() && run.success_code == 0;
    run.record = args.record;
    args.gdb.apply(&mut run);
    if run.is_built_in() && run.disks.is_empty() && run.append.is_none() {
        say!("note: no --kernel and no --disk, so the built-in guest verifies two scratch disks");
        run.append = Some("verify".into());
        run = run.disk("size=64M")?.disk("size=64M,bus=ide")?;
    }
    if run.record.is_some() && run.disks.iter().any(DiskSpec::keeps_writes) {
        say!("note: `crash --log` needs the images as they are now; `,snapshot` keeps them so");
    }

    piped::take_lines_as_inputs(&mut run)?;

    let stop = signals::stop_on_interrupt()?;
    let mut outputs = run.output_files().into_iter();
    let stdout_is_taken = outputs.any(|(_, path)| path.is_some_and(files::is_standard_output));
    let (mut io, keyboard) = terminal::attach(&run, stdout_is_taken)?;
    io.stop = stop;
    let report = run.execute_with(io)?;
    drop(keyboard);
    output::summarize(&report);
    Ok(match stands_in_for {
        Some(machine) => link::exit_status(&report, &run, &machine),
        None => report.verdict.status.code(),
    })
}

//! `headcrash crash`.

use std::fs::File;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use headcrash_explore::crash::{self, Recording, Report, State};
use headcrash_explore::{Check, Control, Error, Shard};
use headcrash_runner::shell::CommandLine;
use headcrash_runner::{DiskSpec, Report as RunReport, Run, Status};
use headcrash_text::printable_lines;

use crate::args::{OUTPUT, RebootOptions, RunOptions};
use crate::progress::Goal;
use crate::work::{CHECKING, WorkOptions};
use crate::{output, piped, terminal};

const ONE_STATE: &str = "Writing one state";
const EXAMPLES: &str = "\
Examples:
  headcrash crash --disk fs.img --append churn --check 'e2fsck -fy {}; test $? -le 1'
  headcrash crash --kernel os.elf --disk fs.img --in-order --reboot --reboot-expect mounted
  headcrash run --kernel os.elf --disk fs.img,snapshot --record run.log
  headcrash crash --log run.log --disk fs.img --check './fsck {}' --shard 1/4
  headcrash crash --log run.log --disk fs.img --state 40:7 --output bad.img";

/// Check the disk states that a power cut could leave
///
/// Runs the guest once and records its writes. Then runs --check on each state that holds all that
/// was durable at some moment and any part of the rest. The images are left as they are.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    run: RunOptions,

    #[command(flatten)]
    work: WorkOptions,

    /// Run no guest: explore this log, from `run --record`, on the disks as they were before it
    #[arg(long, value_name = "FILE", help_heading = CHECKING,
          conflicts_with_all = ["rules", "plans", "trace", "record"])]
    log: Option<PathBuf>,

    /// Leave out torn writes, of which some sectors survive without the others
    #[arg(long, overrides_with = "torn", help_heading = CHECKING)]
    no_torn: bool,

    /// Explore torn writes, which is the default
    #[arg(long, overrides_with = "no_torn", help_heading = CHECKING)]
    torn: bool,

    /// Check only the states of drives with no write cache, which store their writes in order
    #[arg(long, help_heading = CHECKING)]
    in_order: bool,

    #[command(flatten)]
    reboot: RebootOptions,

    /// Check every state if there are no more than this, and else a sample chosen by --seed
    #[arg(long, value_name = "N", default_value_t = crash::Options::default().max_states,
          help_heading = CHECKING)]
    max_states: NonZeroUsize,

    /// Promise that the check never writes to the disks, which saves a copy for each state
    #[arg(long, help_heading = CHECKING)]
    read_only_check: bool,

    /// Keep the write log here [default: kept in this folder only if a state fails]
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    record: Option<PathBuf>,

    /// Check nothing: write this state of --log, as a failure names it
    #[arg(long, value_name = "STATE", help_heading = ONE_STATE, requires_all = ["log", "outputs"],
          conflicts_with_all = ["check", "reboot", "report", "junit"])]
    state: Option<State>,

    /// Where to write disk 0 as a raw image; again for disk 1, and so on
    #[arg(long = "output", short, value_name = "FILE", requires = "state", help_heading = ONE_STATE)]
    outputs: Vec<PathBuf>,

    /// Where to write the console up to the cut
    #[arg(long, value_name = "FILE", requires = "state", help_heading = ONE_STATE)]
    console: Option<PathBuf>,
}

pub(crate) fn execute(mut args: Args) -> Result<Status> {
    let mut options = args.run.clone();
    // A check decides every state, so there is nothing for it to allow.
    options.take_incomplete();
    let mut run = options.into_run()?;
    run.record = args.record.clone();
    ensure!(!run.disks.is_empty(), "give the guest's disks with --disk");
    ensure!(
        args.outputs.len() <= run.disks.len(),
        "there are more --output files than disks"
    );
    let mut outputs = vec![("--console", args.console.as_deref())];
    outputs.extend(
        args.outputs
            .iter()
            .map(|path| ("--output", Some(path.as_path()))),
    );
    args.work.prepare(&mut run, args.log.as_deref(), &outputs)?;

    if let (Some(state), Some(log)) = (&args.state, &args.log) {
        return args.work.supervise(Goal::All("states"), |control| {
            let recording = Recording::of_run(log, &run, control)?;
            let console = args.console.as_deref();
            recording.write_state(state, args.in_order, &args.outputs, console, control)?;
            Ok(Status::Passed)
        });
    }
    let mut check = args.work.check()?;
    ensure!(
        check.is_some() || args.reboot.is_wanted(),
        "give a command that judges a state, such as --check 'fsck -n {{}}', or --reboot"
    );
    if let Some(check) = &mut check {
        check.ensure_it_sees_the_state(&run, args.reboot.is_wanted())?;
        check.read_only = args.read_only_check;
    }
    if args.log.is_none() {
        piped::take_lines_as_inputs(&mut run)?;
    }
    if args.log.is_none() && args.work.shard != Shard::WHOLE {
        say!(
            "note: shards split the work exactly only if their runs are alike; to be sure, record once with `run --record` and give each shard --log"
        );
    }
    args.work.supervise(Goal::All("states"), |control| {
        args.explore(&run, check, control)
    })
}

impl Args {
    fn explore(&self, run: &Run, check: Option<Check>, control: &Control) -> Result<Status> {
        // Keeps writers off the images between the run and the checks.
        let _locked = run.on_snapshots().open_disks()?;
        let workspace = control.workspace()?;
        let temporary = workspace.path().join("log");
        let named_log = self.log.as_deref().or(self.record.as_deref());
        let log = named_log.unwrap_or(&temporary);
        let report = (self.log.is_none()).then(|| self.record(run, log, control));
        let report = report.transpose()?;
        if (report.as_ref()).is_some_and(|it| it.verdict.status == Status::CouldNotRun) {
            return Ok(Status::CouldNotRun);
        }
        let recording = Recording::of_run(log, run, control)?;
        let recorded = recording.failed_status().unwrap_or(Status::Passed);
        if recorded != Status::Passed && self.log.is_some() {
            let reason = printable_lines(&recording.reason()?);
            say!(
                "the recorded run ended with status {}: {reason}",
                recorded.code()
            );
        }
        if recorded == Status::CouldNotRun {
            return Ok(recorded);
        }

        let mut check = (self.reboot).check(check, run, report.as_ref());
        check.timeout = self.work.check_timeout;
        let mut options = crash::Options {
            in_order: self.in_order,
            torn: !self.no_torn,
            max_states: self.max_states,
            seed: run.seed,
            run_time: report.as_ref().map(|it| it.elapsed).unwrap_or_default(),
            ..crash::Options::default()
        };
        options.start_at.clone_from(&run.start_at);
        let mut report = match crash::explore(&recording, &check, &options, control) {
            // The run's own failure has been reported, and explains this one.
            Err(Error::NeverStarted(_)) if recorded != Status::Passed => {
                return Ok(recorded);
            }
            explored => explored?,
        };
        let status = match report.failed_states().next() {
            Some(_) => Status::Failed,
            None => recorded,
        };
        match named_log {
            Some(log) => self.add_commands(&mut report, run, &check, log),
            None if report.failures.is_empty() || report.interrupted => {}
            None => self.add_commands(&mut report, run, &check, &keep(&temporary)?),
        }
        self.work.publish(&report, || report.junit())?;
        Ok(status)
    }

    /// Runs the guest, which has the terminal meanwhile.
    fn record(&self, run: &Run, log: &Path, control: &Control) -> Result<RunReport> {
        let (io, keyboard) = terminal::attach(run, self.work.reports_to_stdout())?;
        let report = crash::record(run, log, io, control)?;
        drop(keyboard);
        output::summarize(&report);
        Ok(report)
    }

    fn add_commands(&self, report: &mut Report, run: &Run, check: &Check, log: &Path) {
        let disks = &run.disks;
        for (number, failure) in (1..).zip(&mut report.failures) {
            let output = |disk| match disks.len() {
                1 => format!("failure{number}.img"),
                _ => format!("failure{number}-disk{disk}.img"),
            };
            let outputs = Vec::from_iter((0..disks.len()).map(output));
            let mut line = CommandLine::new(&run.program, "crash");
            line.option("--log", log)
                .options("--disk", disks.iter().map(DiskSpec::to_argument));
            if self.in_order {
                line.word("--in-order");
            }
            line.option("--state", failure.state.to_string())
                .options("--output", &outputs)
                .option("--console", format!("failure{number}-console.txt"));
            failure.command = Some(line.to_string());
            let reboot = check.reboot_on(&outputs);
            failure.reboot_command = reboot.map(|run| run.command_line("run").to_string());
        }
    }
}

/// A second run need not write the same, so a failure is lost with its log. Copies it to the
/// current folder, or else to the temporary one.
fn keep(log: &Path) -> Result<PathBuf> {
    let copy_to = |folder: &Path| {
        let mut copy = tempfile::Builder::new()
            .prefix("headcrash-")
            .suffix(".log")
            .tempfile_in(folder)?;
        io::copy(&mut File::open(log)?, copy.as_file_mut())?;
        io::Result::Ok(copy.keep()?.1)
    };
    let here = copy_to(".".as_ref()).map(|path| path.file_name().unwrap_or_default().into());
    let path: PathBuf = (here.or_else(|_| copy_to(&std::env::temp_dir()))).map_err(Error::Io)?;
    say!("the write log is kept as {}", path.display());
    Ok(path)
}

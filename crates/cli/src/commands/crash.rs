//! `headcrash crash`.

use std::fs::File;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use anyhow::{Context, Result, bail, ensure};
use headcrash_explore::crash::{self, Recording, Report, State};
use headcrash_explore::{Check, Control, Error, Shard};

use crate::args::{DiskSpec, OUTPUT, RunOptions};
use crate::shell::CommandLine;
use crate::signals;
use crate::status::Status;
use crate::work::{self, CHECKING, WorkOptions};

const ONE_STATE: &str = "Writing one state";
const EXAMPLES: &str = "\
Examples:
  headcrash crash --disk fs.img --append churn --check 'e2fsck -fy {}; test $? -le 1'
  headcrash run --kernel os.elf --disk fs.img,snapshot --record run.log
  headcrash crash --log run.log --disk fs.img --torn --check './fsck {}' --shard 1/4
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

    /// Also let any sectors of a write survive without the others
    #[arg(long, help_heading = CHECKING)]
    torn: bool,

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
          conflicts_with_all = ["check", "report", "junit"])]
    state: Option<State>,

    /// Where to write disk 0 as a raw image; again for disk 1, and so on
    #[arg(long = "output", short, value_name = "FILE", requires = "state", help_heading = ONE_STATE)]
    outputs: Vec<PathBuf>,

    /// Where to write the console up to the cut
    #[arg(long, value_name = "FILE", requires = "state", help_heading = ONE_STATE)]
    console: Option<PathBuf>,
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    ensure!(
        args.outputs.len() <= args.run.disks.len(),
        "there are more --output files than disks"
    );
    let (run, disks) = work::on_snapshots(&args.run)?;
    let inputs = [run.inputs(&disks), Vec::from_iter(args.log.clone())].concat();
    let mut outputs = vec![
        ("--record", args.record.as_deref()),
        ("--console", args.console.as_deref()),
    ];
    outputs.extend(
        args.outputs
            .iter()
            .map(|path| ("--output", Some(path.as_path()))),
    );
    args.work.check_outputs(&run, &inputs, &outputs)?;

    if let (Some(state), Some(log)) = (&args.state, &args.log) {
        return args.work.supervise("states", |control| {
            let recording = args.open(log, control)?;
            recording.write_state(state, &args.outputs, args.console.as_deref(), control)?;
            Ok(Status::Passed)
        });
    }
    let mut check = args
        .work
        .check()?
        .context("give a command that judges a state, such as --check 'fsck -n {}'")?;
    check.read_only = args.read_only_check;
    if args.log.is_none() && args.work.shard != Shard::WHOLE {
        say!(
            "note: shards split the work exactly only if their runs are alike; to be sure, record once with `run --record` and give each shard --log"
        );
    }
    args.work
        .supervise("states", |control| args.explore(&run, &check, control))
}

impl Args {
    fn open(&self, log: &Path, control: &Control) -> Result<Recording, Error> {
        let sources: Vec<_> = self.run.disks.iter().map(work::source).collect();
        Recording::open(log, &sources, control)
    }

    fn explore(&self, run: &RunOptions, check: &Check, control: &Control) -> Result<Status> {
        let temporary = tempfile::Builder::new()
            .prefix("headcrash-")
            .tempfile()
            .map_err(Error::Io)?;
        let named_log = self.log.as_deref().or(self.record.as_deref());
        let log = named_log.unwrap_or(temporary.path());
        let recorded = if self.log.is_some() {
            Status::Passed
        } else {
            self.record(run, log)?
        };
        if recorded == Status::CouldNotRun {
            return Ok(recorded);
        }

        let mut options = crash::Options::default();
        (options.torn, options.max_states, options.seed) = (self.torn, self.max_states, run.seed);
        let mut report = crash::explore(&self.open(log, control)?, check, &options, control)?;
        let status = match recorded {
            _ if report.failed_states().next().is_some() => Status::Failed,
            Status::PowerCut => Status::Passed,
            other => other,
        };
        if !matches!(recorded, Status::Passed | Status::PowerCut) {
            report.fail_for_run(recorded.code());
        }
        match named_log {
            Some(log) => self.add_commands(&mut report, log),
            None if report.failures.is_empty() || report.interrupted => {}
            None => self.add_commands(&mut report, &keep(temporary)?),
        }
        self.work.publish(run, &report, || report.junit())?;
        Ok(status)
    }

    /// Runs the guest, which has the terminal meanwhile.
    fn record(&self, run: &RunOptions, log: &Path) -> Result<Status> {
        let mut line = run.command_line("run");
        line.option("--record", log).options("--trace", &run.trace);
        let mut command = work::this_program(&line);
        if self.work.reports_to_stdout(run) {
            command.stdout(io::stderr());
        }
        let mut child = command.spawn().context("cannot start the guest")?;
        let status = loop {
            if signals::interrupted().is_some() {
                // SAFETY: `kill` takes no pointer. The child is not yet reaped, so the id is its own.
                unsafe { libc::kill(child.id().cast_signed(), libc::SIGTERM) };
                child.wait()?;
                bail!(Error::Interrupted);
            }
            match child.try_wait()? {
                Some(_) if signals::interrupted().is_some() => bail!(Error::Interrupted),
                Some(status) => break status,
                None => thread::sleep(Duration::from_millis(5)),
            }
        };
        use Status::*;
        let mut known = [Passed, Failed, CouldNotRun, PowerCut, Crashed, TimedOut].into_iter();
        known
            .find(|known| status.code() == Some(known.code().into()))
            .with_context(|| format!("the recorded run ended with {status}"))
    }

    fn add_commands(&self, report: &mut Report, log: &Path) {
        let disks = &self.run.disks;
        for (number, failure) in (1..).zip(&mut report.failures) {
            let output = |disk| match disks.len() {
                1 => format!("failure{number}.img"),
                _ => format!("failure{number}-disk{disk}.img"),
            };
            let mut line = CommandLine::new("crash");
            line.option("--log", log)
                .options("--disk", disks.iter().map(DiskSpec::to_argument))
                .option("--state", failure.state.to_string())
                .options("--output", (0..disks.len()).map(output));
            failure.command = Some(line.to_string());
        }
    }
}

/// A second run need not write the same, so a failure is lost with its log. Moves it to the
/// current folder, or else leaves it where it is.
fn keep(log: tempfile::NamedTempFile) -> Result<PathBuf> {
    let copy_here = || {
        let mut copy = tempfile::Builder::new()
            .prefix("headcrash-")
            .suffix(".log")
            .tempfile_in(".")?;
        io::copy(&mut File::open(&log)?, copy.as_file_mut())?;
        let (_, path) = copy.keep()?;
        io::Result::Ok(PathBuf::from(path.file_name().unwrap_or_default()))
    };
    let path = match copy_here() {
        Ok(path) => path,
        Err(_) => log.keep()?.1,
    };
    say!("the write log is kept as {}", path.display());
    Ok(path)
}

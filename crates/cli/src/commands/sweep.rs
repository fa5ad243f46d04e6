//! `headcrash sweep`.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::process::Command;
use std::time::Duration;
use std::{fs, io};

use anyhow::Result;
use headcrash_disk::Format;
use headcrash_explore::sweep::{self, Guest, Observed, Outcome, Pattern, Request};
use headcrash_faults::{Op, Rule};
use headcrash_text::format_duration;
use serde::Deserialize;

use crate::args::{Medium, RunOptions};
use crate::status::Status;
use crate::work::{self, CHECKING, WorkOptions};

const SWEEP: &str = "Sweeping";
const REPORT: &str = "report.json";
const EXAMPLES: &str = "\
Examples:
  headcrash sweep --kernel os.elf --disk fs.img
  headcrash sweep --kernel os.elf --disk fs.img --kinds hang,lost-irq --timeout 20s
  headcrash sweep --disk fs.img --append 'copy /a /b' --burst 10 --check 'e2fsck -fn {}'
  headcrash sweep --kernel os.elf --disk fs.img --shard 2/4 --junit sweep.xml";

/// Rerun a guest with one fault at each command in turn
///
/// A hang, a crash or a failed check fails the sweep; an error that the guest reports does not.
/// The images are left as they are. --timeout is for each run; by default it follows from the
/// time of the clean run and the kind of fault.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    run: RunOptions,

    /// The kinds of fault to try, each with its settings and perhaps disk= and op=; repeatable
    #[arg(long, alias = "kind", value_name = "KIND[,...]", default_value = "unc,abrt,icrc",
          value_parser = Pattern::parse_list, help_heading = SWEEP)]
    kinds: Vec<std::vec::Vec<Pattern>>,

    /// Strike this many commands of the class in a row, to outlast a driver's retries
    #[arg(long, value_name = "N", default_value = "1", help_heading = SWEEP)]
    burst: NonZeroU64,

    /// Try only this fault rule; repeatable
    #[arg(long, value_name = "RULE", conflicts_with_all = ["kinds", "burst"], help_heading = SWEEP)]
    only: Vec<Rule>,

    /// Fail the sweep if the guest reports an error
    #[arg(long, help_heading = SWEEP)]
    fail_on_error: bool,

    #[command(flatten)]
    work: WorkOptions,

    /// Run the check after a reported error too, and not only after a success or a power cut
    #[arg(long, requires = "check", help_heading = CHECKING)]
    check_errors: bool,
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    let (run, disks) = work::on_snapshots(&args.run)?;
    args.work.check_outputs(&run, &run.inputs(&disks), &[])?;

    let mut options = sweep::Options::default();
    options.patterns = args.kinds.concat();
    options.only = args.only.clone();
    options.burst = args.burst;
    options.timeout = run.timeout;
    options.check = args.work.check()?;
    options.check_errors = args.check_errors;
    options.fail_on_error = args.fail_on_error;

    let sources: Vec<_> = run
        .disks
        .iter()
        .map(|disk| (work::source(disk), disk.sectors.logical))
        .collect();
    let guest = Rerun {
        run: &run,
        args: &args,
    };
    args.work.supervise("runs", |control| {
        say!("running the guest without a fault, to count its commands");
        let report = sweep::sweep(&guest, &sources, &options, control)?;
        pass_on_warnings(&report.clean);
        args.work.publish(&run, &report, || report.junit())?;
        Ok(if report.passed {
            Status::Passed
        } else {
            Status::Failed
        })
    })
}

/// The report quotes the clean run only if it failed.
fn pass_on_warnings(clean: &sweep::Run) {
    let lines = clean.run.iter().flat_map(|run| run.output.lines());
    for message in lines.filter_map(|line| line.strip_prefix("headcrash: ")) {
        if !clean.failed && (message.starts_with("warning: ") || message.starts_with("note: ")) {
            say!("{message}");
        }
    }
}

/// What a sweep needs of `run --report`.
#[derive(Deserialize)]
struct RunReport {
    strict_failed: bool,
    elapsed_ns: u64,
    disks: Vec<DiskCounts>,
    /// The swept fault is the last.
    rules: Vec<RuleFirings>,
}

#[derive(Deserialize)]
struct DiskCounts {
    commands: BTreeMap<Op, u64>,
}

#[derive(Deserialize)]
struct RuleFirings {
    firings: u64,
}

/// `headcrash run`, on snapshots.
struct Rerun<'a> {
    run: &'a RunOptions,
    args: &'a Args,
}

impl Rerun<'_> {
    fn with(&self, fault: Option<&Rule>, timeout: Option<Duration>) -> RunOptions {
        let mut run = self.run.clone();
        run.rules.extend(fault.cloned());
        run.timeout = timeout;
        run
    }
}

impl Guest for Rerun<'_> {
    fn command(&self, request: &Request) -> Command {
        let mut run = self.with(request.fault, request.timeout);
        for (disk, copy) in run.disks.iter_mut().zip(request.copies) {
            if let Some(copy) = copy {
                (disk.medium, disk.format) = (Medium::Image(copy.clone()), Some(Format::Raw));
                disk.snapshot = false;
            }
        }
        let mut line = run.command_line("run");
        line.option("--report", request.directory.join(REPORT));
        if request.fault.is_none() {
            line.options("--trace", &run.trace);
        }
        work::this_program(&line)
    }

    fn observe(&self, request: &Request) -> io::Result<Observed> {
        let report = fs::read(request.directory.join(REPORT))?;
        let report: RunReport = serde_json::from_slice(&report)?;
        let mut observed = Observed::default();
        observed.fired = report.rules.last().is_some_and(|rule| rule.firings > 0);
        observed.broke_protocol = report.strict_failed;
        observed.guest_time = Duration::from_nanos(report.elapsed_ns);
        for (number, disk) in report.disks.into_iter().enumerate() {
            let counts = disk.commands.into_iter();
            (observed.commands).extend(counts.map(|(op, count)| ((number, op), count)));
        }
        Ok(observed)
    }

    /// These name the copies of the disks, which are gone by then.
    fn is_relevant(&self, line: &str) -> bool {
        let stale = [
            "headcrash: to repeat: ",
            "headcrash: note: the guest wrote to ",
        ];
        !stale.iter().any(|start| line.starts_with(start))
    }

    fn repeat(&self, fault: Option<&Rule>, timeout: Option<Duration>, outcome: Outcome) -> String {
        if outcome != Outcome::FailedCheck {
            return self.with(fault, timeout).command_line("run").to_string();
        }
        let Args {
            work, check_errors, ..
        } = self.args;
        let mut line = self.args.run.command_line("sweep");
        line.options("--only", fault.map(Rule::to_string))
            .options("--check", &work.check)
            .option("--check-timeout", format_duration(work.check_timeout));
        if *check_errors {
            line.word("--check-errors");
        }
        line.to_string()
    }
}

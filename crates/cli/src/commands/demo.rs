//! `headcrash demo`.

use std::io;
use std::os::fd::AsFd;

use anyhow::{Context, Result};
use clap::Parser;

use crate::args::{Backend, RunOptions};
use crate::output::Stream;
use crate::session::{Report, Session, Stop};
use crate::status::Status;

const DISKS: &str = "--disk size=16M,bus=ide --disk size=16M";

/// One `headcrash run`, which a newcomer can then type.
struct Step {
    story: &'static str,
    options: &'static str,
    expected: Status,
}

const STEPS: [Step; 2] = [
    Step {
        story: "1. On an IDE disk and a SATA disk, the guest writes through its buffer cache and reads back.",
        options: "--append verify",
        expected: Status::Passed,
    },
    Step {
        story: "2. One flag makes sector 1003 of the SATA disk unreadable. The guest's scan should find it.",
        options: "--append scan --fault unc,disk=1,lba=1003",
        expected: Status::Failed,
    },
];

const INTRODUCTION: &str =
    "Headcrash boots a guest on emulated disks that fail the way real ones do.";

const CONCLUSION: &str = "\
PASS: the bad sector was found. Its error went from the drive through the driver and the cache.
Next, try your own kernel, or let Headcrash fail each of its commands in turn:
  headcrash run --kernel KERNEL --disk IMAGE,snapshot --fault unc,lba=1003 --strict
  headcrash sweep --kernel KERNEL --disk IMAGE";

/// See what Headcrash does, in a few seconds and on scratch disks
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  headcrash demo\n  headcrash demo --backend hosted")]
pub(crate) struct Args {
    /// What runs the guest
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    backend: Backend,
}

#[derive(Parser)]
#[command(no_binary_name = true)]
struct Typed {
    #[command(flatten)]
    options: RunOptions,
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    let stop = Stop::on_interrupt()?;
    let mut backend = args.backend;
    outln!("{INTRODUCTION}")?;
    for step in &STEPS {
        let report = step.run(backend, &stop)?;
        let status = report.verdict.status;
        if status != step.expected || !report.every_rule_fired() {
            report.summarize();
            say!("the demo did not go as planned; `headcrash doctor` checks this machine");
            return Ok(match status {
                Status::Passed => Status::Failed,
                other => other,
            });
        }
        // So that the notice of a missing KVM comes once.
        backend = report.backend();
    }
    outln!("\n{CONCLUSION}")?;
    Ok(Status::Passed)
}

impl Step {
    fn run(&self, backend: Backend, stop: &Stop) -> Result<Report> {
        let words = format!("{DISKS} {}", self.options);
        outln!("\n{}\n$ headcrash run {words}", self.story)?;
        let mut options = Typed::try_parse_from(words.split(' '))?.options;
        options.backend = backend;
        let console = Stream::new(io::stdout().as_fd()).context("cannot use standard output")?;
        let session = Session {
            options: &options,
            record: None,
            screen: false,
            console: Box::new(console),
            stop,
        };
        session.run()
    }
}

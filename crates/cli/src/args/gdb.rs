//! The options of `run` that bring in GDB.

use headcrash_runner::{GdbStop, Run};

use super::names::Names;
use super::{DEBUGGING, parse_number};
use crate::qemu::DEFAULT_GDB_PORT;

/// `None` is the moment that GDB chooses, by connecting.
const MOMENTS: Names<Option<GdbStop>> = Names {
    what: "moment",
    all: &[
        Some(GdbStop::Start),
        Some(GdbStop::Fault),
        Some(GdbStop::Finding),
        Some(GdbStop::Advice),
        Some(GdbStop::Crash),
        None,
    ],
    name: |stop| words(stop).0,
    description: |stop| words(stop).1,
};

fn words(stop: Option<GdbStop>) -> (&'static str, &'static str) {
    match stop {
        Some(GdbStop::Start) => ("start", "Before the guest's first instruction"),
        Some(GdbStop::Fault) => ("fault", "At the instruction that issues a faulted command"),
        Some(GdbStop::Finding) => ("finding", "At the instruction that makes a mistake"),
        Some(GdbStop::Advice) => ("advice", "The same for a finding that is only advice"),
        Some(_) => (
            "crash",
            "At a crash, a timeout, or a text of --crash-on or --fail-on",
        ),
        None => ("connect", "Only when GDB connects"),
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct GdbOptions {
    /// Wait for GDB on this port of 127.0.0.1; 0 takes a free one [default with --gdb-at: 1234]
    #[arg(long, value_name = "PORT", value_parser = parse_number::<u16>, help_heading = DEBUGGING)]
    gdb: Option<u16>,

    /// When the guest stops for GDB; repeatable [default with --gdb: start]
    #[arg(long, value_name = "MOMENT", value_delimiter = ',', value_parser = MOMENTS,
          help_heading = DEBUGGING)]
    gdb_at: Vec<Option<GdbStop>>,
}

impl GdbOptions {
    /// They add to what QEMU's flags have asked for.
    pub(crate) fn apply(self, run: &mut Run) {
        if self.gdb.is_none() && self.gdb_at.is_empty() {
            return;
        }
        run.gdb = self.gdb.or(run.gdb).or(Some(DEFAULT_GDB_PORT));
        if self.gdb_at.is_empty() {
            run.gdb_at.push(GdbStop::Start);
        }
        run.gdb_at.extend(self.gdb_at.into_iter().flatten());
    }
}

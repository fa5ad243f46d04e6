//! What `crash` and `sweep` share: options, progress, interruption and reports.

use std::fmt::Display;
use std::io::Write;
use std::num::NonZeroUsize;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use headcrash_disk::Disk;
use headcrash_explore::{Check, Control, Error, Shard, Source};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::args::{DiskSpec, Medium, OUTPUT, RunOptions, parse_timeout};
use crate::files::{self, OutputFile};
use crate::shell::CommandLine;
use crate::signals;
use crate::status::Status;

pub(crate) const CHECKING: &str = "Checking";
const MAX_JOBS: u64 = 1024;

#[derive(Debug, clap::Args)]
pub(crate) struct WorkOptions {
    /// A shell command that judges the disks; any status but 0 fails them
    ///
    /// {} is the path, already quoted, of a private raw copy of disk 0; {1} is disk 1.
    /// $HEADCRASH_CONSOLE names a file with what the guest had printed by then.
    #[arg(long, value_name = "COMMAND", help_heading = CHECKING)]
    pub(crate) check: Option<String>,

    /// Kill a check, and count it as failed, after this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout,
          help_heading = CHECKING)]
    pub(crate) check_timeout: Duration,

    /// How many to do at once [default: the number of CPUs]
    #[arg(long, short, value_name = "N", help_heading = CHECKING,
          value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..=MAX_JOBS))]
    jobs: Option<usize>,

    /// Do only the I-th of N equal parts of the work, counted from 1
    #[arg(long, value_name = "I/N", default_value_t = Shard::WHOLE, help_heading = CHECKING)]
    pub(crate) shard: Shard,

    /// Write the results as JUnit XML
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    pub(crate) junit: Option<PathBuf>,
}

impl WorkOptions {
    pub(crate) fn check(&self) -> Result<Option<Check>> {
        let Some(command) = &self.check else {
            return Ok(None);
        };
        let mut check = Check::new(command);
        check.timeout = self.check_timeout;
        check.validate()?;
        Ok(Some(check))
    }

    /// Calls `work`, with a progress bar on a terminal, and a stop at the first signal.
    /// Everything that `work` made is dropped before this returns.
    pub(crate) fn supervise(
        &self,
        noun: &str,
        work: impl FnOnce(&Control) -> Result<Status>,
    ) -> Result<Status> {
        let mut control = Control::default();
        control.jobs = self
            .jobs
            .and_then(NonZeroUsize::new)
            .unwrap_or(control.jobs);
        control.shard = self.shard;
        let stop = control.stop.clone();
        signals::on_interrupt(move || stop.store(true, Ordering::Relaxed))?;

        let template = format!("{{wide_bar}} {{pos}}/{{len}} {noun}, {{msg}}, {{eta}} left");
        let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(&template)?);
        let bar = bar.with_finish(ProgressFinish::AndClear);
        let shown = bar.clone();
        control.progress = Box::new(move |progress| {
            if progress.done == 0 {
                shown.reset();
                shown.set_length(progress.total as u64);
            }
            shown.set_position(progress.done as u64);
            shown.set_message(format!("{} failed", progress.failed));
            if progress.is_over {
                shown.finish_and_clear();
            }
        });
        let result = work(&control);
        let was_cut_short =
            |error: &anyhow::Error| matches!(error.downcast_ref(), Some(Error::Interrupted));
        match (signals::interrupted(), result) {
            (Some(status), Ok(_)) => Ok(status),
            (Some(status), Err(error)) if was_cut_short(&error) => {
                say!("interrupted");
                Ok(status)
            }
            (_, result) => result,
        }
    }

    /// Whether a report takes standard output, which must then carry nothing else.
    pub(crate) fn reports_to_stdout(&self, run: &RunOptions) -> bool {
        let mut reports = [&run.report, &self.junit].into_iter().flatten();
        reports.any(|path| files::is_standard_output(path))
    }

    /// Refuses, before the work, outputs that cannot be written or would overwrite an input.
    pub(crate) fn check_outputs(
        &self,
        run: &RunOptions,
        inputs: &[PathBuf],
        others: &[(&str, Option<&Path>)],
    ) -> Result<()> {
        let mut outputs = [&[("--trace", run.trace.as_deref())], others].concat();
        for (flag, path) in &outputs {
            ensure!(
                !path.is_some_and(files::is_standard_output),
                "{flag} needs a file here; standard output carries the results"
            );
        }
        outputs.push(("--report", run.report.as_deref()));
        outputs.push(("--junit", self.junit.as_deref()));
        files::check_outputs(inputs, &outputs)
    }

    pub(crate) fn publish(
        &self,
        run: &RunOptions,
        report: &(impl Display + Serialize),
        junit: impl FnOnce() -> String,
    ) -> Result<()> {
        if self.reports_to_stdout(run) {
            say!("{report}");
        } else {
            outln!("{report}")?;
        }
        if let Some(path) = &run.report {
            OutputFile::create(path)?.finish_with_json(report)?;
        }
        if let Some(path) = &self.junit {
            OutputFile::create(path)?.finish(|file| file.write_all(junit().as_bytes()))?;
        }
        Ok(())
    }
}

/// The same machine, but one that leaves its images as they are. The open disks keep writers off
/// those images for as long as they are held.
pub(crate) fn on_snapshots(run: &RunOptions) -> Result<(RunOptions, Vec<Disk>)> {
    ensure!(!run.disks.is_empty(), "give the guest's disks with --disk");
    let mut run = run.clone();
    for disk in &mut run.disks {
        disk.snapshot = disk.path().is_some() && !disk.read_only;
    }
    let open =
        |(number, disk): (usize, &DiskSpec)| disk.open().with_context(|| format!("disk {number}"));
    let disks = run
        .disks
        .iter()
        .enumerate()
        .map(open)
        .collect::<Result<_>>()?;
    Ok((run, disks))
}

pub(crate) fn source(disk: &DiskSpec) -> Source {
    match &disk.medium {
        Medium::Image(path) => Source::Image(path.clone(), disk.format),
        Medium::Scratch(size) => Source::Zeros(size.0),
    }
}

/// Runs this very binary, even if its file has been replaced since it started.
pub(crate) fn this_program(line: &CommandLine) -> Command {
    let mut command = Command::new("/proc/self/exe");
    if let Some(name) = std::env::args_os().next() {
        command.arg0(name);
    }
    command.args(line.args());
    // Were this process killed, a guest that never ends would otherwise run for ever.
    let end_with_parent = || {
        // SAFETY: this request takes no pointer.
        unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGTERM) };
        Ok(())
    };
    // SAFETY: the closure makes one system call, as a forked child may.
    unsafe { command.pre_exec(end_with_parent) };
    command
}

//! What `audit`, `crash` and `sweep` share: options, interruption and reports.

use std::fmt::Display;
use std::io::Write;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Result, ensure};
use headcrash_explore::{Check, Control, Error, Shard};
use headcrash_runner::files::{self, OutputFile};
use headcrash_runner::{Run, Status};
use rustix::process::{Resource, getrlimit, setrlimit};
use serde::Serialize;

use crate::args::{OUTPUT, parse_timeout};
use crate::progress::{self, Goal};
use crate::{output, signals};

pub(crate) const CHECKING: &str = "Checking";
const MAX_JOBS: u64 = 1024;

#[derive(Debug, clap::Args)]
pub(crate) struct WorkOptions {
    /// A shell command that judges the disks; any status but 0 fails them
    ///
    /// {} is the path, already quoted, of a private raw copy of disk 0; {1} is disk 1.
    /// $HEADCRASH_CONSOLE names a file with what the guest had printed by then.
    #[arg(long, value_name = "COMMAND", help_heading = CHECKING)]
    check: Option<String>,

    /// Kill a check, and count it as failed, after this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_timeout,
          help_heading = CHECKING)]
    pub(crate) check_timeout: Duration,

    /// How many to do at once [default: the host's CPUs, divided by the guest's]
    #[arg(long, short, value_name = "N", help_heading = CHECKING,
          value_parser = clap::builder::RangedU64ValueParser::<usize>::new().range(1..=MAX_JOBS))]
    jobs: Option<usize>,

    /// Boot anew for each run, and do not start it from a checkpoint of an earlier one
    #[arg(long, help_heading = CHECKING)]
    no_checkpoints: bool,

    /// Do only the I-th of N equal parts of the work, counted from 1
    #[arg(long, value_name = "I/N", default_value_t = Shard::WHOLE, help_heading = CHECKING)]
    pub(crate) shard: Shard,

    /// Write the results as JUnit XML
    #[arg(long, value_name = "FILE", help_heading = OUTPUT)]
    junit: Option<PathBuf>,

    /// The value of `--report`, which is for the results, not for one run.
    #[arg(skip)]
    report: Option<PathBuf>,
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
        goal: Goal,
        work: impl FnOnce(&Control) -> Result<Status>,
    ) -> Result<Status> {
        raise_open_file_limit();
        let mut control = Control::default();
        control.jobs = self
            .jobs
            .and_then(NonZeroUsize::new)
            .unwrap_or(control.jobs);
        control.shard = self.shard;
        control.uses_checkpoints = !self.no_checkpoints;
        let stop = control.stop.clone();
        signals::on_interrupt(move |_| stop.store(true, Ordering::Relaxed))?;

        control.progress = progress::display(goal)?;
        control.note = Box::new(|note| say!("note: {note}"));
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
    pub(crate) fn reports_to_stdout(&self) -> bool {
        let mut reports = [&self.report, &self.junit].into_iter().flatten();
        reports.any(|path| files::is_standard_output(path))
    }

    /// Takes `--report` from the run. Refuses, before the work, a run with no disks, and outputs
    /// that cannot be written or would overwrite an input.
    pub(crate) fn prepare(
        &mut self,
        run: &mut Run,
        other_input: Option<&Path>,
        other_outputs: &[(&str, Option<&Path>)],
    ) -> Result<()> {
        ensure!(
            run.disks.len() + run.cdroms.len() > 0,
            "give the guest's disks with --disk"
        );
        self.report = run.report.take();
        let fitting = Control::default().jobs.get() / run.cpus.max(1);
        self.jobs.get_or_insert(fitting.max(1));
        let disks = run.on_snapshots().open_disks()?;
        (Run::backing_notes(&disks).iter()).for_each(|note| say!("{note}"));
        let mut inputs = run.input_files(&disks);
        inputs.extend(other_input.map(PathBuf::from));
        inputs.extend(self.check.iter().flat_map(|check| files_named_by(check)));
        let mut outputs = [&run.output_files(), other_outputs].concat();
        for (flag, path) in &outputs {
            ensure!(
                !path.is_some_and(files::is_standard_output),
                "{flag} needs a file here; standard output carries the results"
            );
        }
        outputs.push(("--report", self.report.as_deref()));
        outputs.push(("--junit", self.junit.as_deref()));
        Ok(files::check_outputs(&inputs, &outputs)?)
    }

    pub(crate) fn publish(
        &self,
        report: &(impl Display + Serialize),
        junit: impl FnOnce() -> String,
    ) -> Result<()> {
        if self.reports_to_stdout() {
            output::summarize(&format!("headcrash: {report}\n"));
        } else {
            outln!("{report}")?;
        }
        if let Some(path) = &self.report {
            OutputFile::create(path)?.finish_with_json(report)?;
        }
        if let Some(path) = &self.junit {
            OutputFile::create(path)?.finish(|file| file.write_all(junit().as_bytes()))?;
        }
        Ok(())
    }
}

/// The files that a shell command may read or run, since one of its words names them.
fn files_named_by(command: &str) -> Vec<PathBuf> {
    let words = shlex::split(command).unwrap_or_default();
    let parts = words
        .iter()
        .flat_map(|word| word.split(|c: char| c.is_whitespace() || ";&|<>()`=".contains(c)));
    let names = words.iter().map(String::as_str).chain(parts);
    names
        .map(PathBuf::from)
        .filter(|path| path.is_file())
        .collect()
}

/// Each job keeps a few dozen files open, and the usual soft limit is 1,024 or less.
fn raise_open_file_limit() {
    // Checks inherit it, and some programs loop over every possible descriptor.
    const ENOUGH: u64 = 1 << 16;
    let mut limit = getrlimit(Resource::Nofile);
    let wanted = limit.maximum.unwrap_or(ENOUGH).min(ENOUGH);
    limit.current = limit.current.map(|current| current.max(wanted));
    // If it stays, the work may still fit.
    let _ = setrlimit(Resource::Nofile, limit);
}

//! A guest that a [`Run`] describes, run in this process.

use std::fs::File;
use std::path::Path;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use headcrash_disk::Format;
use headcrash_faults::Rule;
use headcrash_runner::{Io, Medium, Report, Run, Status, Step};
use headcrash_text::format_duration;

use super::attempt::{Attempt, Observed, Request, Rerun};
use super::options::Options;
use super::report::Outcome;
use crate::{Control, Error, Exit, Finished, files};

/// After this long, a run with no time limit may be one that will never end.
const SUSPICIOUSLY_LONG: Duration = Duration::from_secs(20);

pub(super) struct Described<'a> {
    /// As the user gave it.
    pub(super) run: &'a Run,
    pub(super) options: &'a Options,
    /// What the clean run read of the sweep's input.
    pub(super) piped_input: OnceLock<Vec<Step>>,
}

impl Described<'_> {
    fn with_piped_input(&self) -> Run {
        let mut run = self.run.clone();
        run.steps
            .extend(self.piped_input.get().into_iter().flatten().cloned());
        run
    }

    fn with(&self, fault: Option<&Rule>, timeout: Option<Duration>) -> Run {
        let mut run = self.with_piped_input().on_snapshots();
        run.rules.extend(fault.cloned());
        run.timeout = timeout;
        run
    }
}

impl Rerun for Described<'_> {
    fn attempt(
        &self,
        request: &Request,
        console: &Path,
        control: &Control,
    ) -> Result<Attempt, Error> {
        let mut run = self.with(request.fault, request.timeout);
        for (disk, copy) in run.disks.iter_mut().zip(request.copies) {
            if let Some(copy) = copy {
                (disk.medium, disk.format) = (Medium::Image(copy.clone()), Some(Format::Raw));
                disk.snapshot = false;
            }
        }
        if request.fault.is_some() {
            run.forget_output_files();
        }
        let messages = request.directory.join("messages");
        let mut io = Io::default();
        io.console = Box::new(File::create(console)?);
        io.messages = Box::new(File::create(&messages)?);
        let input = self
            .options
            .input
            .as_ref()
            .filter(|_| request.fault.is_none());
        io.input = input.map(|file| file.try_clone()).transpose()?;
        let mut remind_at = run
            .timeout
            .is_none()
            .then(|| Instant::now() + SUSPICIOUSLY_LONG);
        let report = control.execute(&run, io, || {
            if remind_at.take_if(|time| Instant::now() >= *time).is_some() {
                (control.note)(&reminder(console));
            }
        });
        let report = report.map_err(|error| match error {
            Error::Run(cause) => Error::GuestCannotRun(cause.to_string()),
            other => other,
        })?;
        if report.verdict.status == Status::CouldNotRun {
            return Err(Error::GuestCannotRun(report.verdict.reason));
        }
        self.piped_input.get_or_init(|| report.piped_input.clone());
        let summary = report.summary().into_iter();
        let summary = String::from_iter(summary.map(|line| format!("headcrash: {line}\n")));
        Ok(Attempt {
            finished: Finished {
                exit: Exit::Status(report.verdict.status.code().into()),
                output: files::tail(&messages)? + &summary,
            },
            observed: observe(&report),
        })
    }

    fn repeat(&self, fault: Option<&Rule>, timeout: Option<Duration>, outcome: Outcome) -> String {
        let check = self
            .options
            .check
            .as_ref()
            .filter(|_| outcome == Outcome::FailedCheck);
        let Some((command, limit)) =
            check.and_then(|check| Some((check.shell_command()?, check.timeout)))
        else {
            return self.with(fault, timeout).command_line("run").to_string();
        };
        // Only a sweep runs a check.
        let mut line = self.with_piped_input().command_line("sweep");
        line.options("--only", fault.map(Rule::to_string))
            .option("--check", command)
            .option("--check-timeout", format_duration(limit));
        if self.options.check_errors {
            line.word("--check-errors");
        }
        line.to_string()
    }
}

/// A sweep hides the console, so a wrong `--prompt` would otherwise be a silent wait for ever.
fn reminder(console: &Path) -> String {
    let console = files::tail(console).unwrap_or_default();
    let last_line = console.lines().rfind(|line| !line.trim().is_empty());
    format!(
        "the run without a fault is still going, and its last line is {:?}; \
         a guest that never ends needs a --prompt or --expect that it shows",
        last_line.unwrap_or_default()
    )
}

fn observe(report: &Report) -> Observed {
    let mut observed = Observed {
        // The swept fault is the last rule.
        fired: (report.setup.rules.last()).is_some_and(|rule| rule.firings > Some(0)),
        broke_protocol: report.verdict.strict_failed,
        guest_time: report.elapsed,
        ..Observed::default()
    };
    for (number, disk) in report.setup.disks.iter().enumerate() {
        let Some(activity) = &disk.activity else {
            continue;
        };
        for (&op, &count) in &activity.commands {
            let unswept = activity
                .commands_before_start
                .get(&op)
                .copied()
                .unwrap_or(0);
            observed.commands.insert((number, op), count - unswept);
        }
    }
    observed
}

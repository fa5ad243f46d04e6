//! A guest that a [`Run`] describes, run in this process.

use std::path::Path;
use std::sync::OnceLock;
use std::time::Duration;

use headcrash_faults::Rule;
use headcrash_runner::{Report, Run, Step};
use headcrash_text::format_duration;

use super::attempt::{Attempt, Observed, Request, Rerun};
use super::options::Options;
use super::report::Outcome;
use crate::shortcuts::{Shortcuts, Way};
use crate::silence::Remains;
use crate::{Control, Error, Exit, Finished, rerun};

pub(super) struct Described<'a> {
    /// As the user gave it.
    pub(super) run: &'a Run,
    pub(super) options: &'a Options,
    pub(super) shortcuts: &'a Shortcuts,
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
                rerun::replace_image(disk, copy, false);
            }
        }
        let is_first = matches!(request.way, Way::First { .. });
        if !is_first {
            run.forget_output_files();
        }
        run.is_compared = true;
        let input = self.options.input.as_ref().filter(|_| is_first);
        let input = input.map(|file| file.try_clone()).transpose()?;
        let remind = rerun::reminder(run.timeout.is_none(), console, control);
        let start = self.shortcuts.prepare(&mut run, request.way);
        let places = (console, request.directory);
        let (mut report, output) = rerun::quietly(&run, (input, start), places, control, remind)?;
        self.piped_input.get_or_init(|| report.piped_input.clone());
        let exit = Exit::Status(report.verdict.status.code().into());
        Ok(Attempt {
            finished: Finished { exit, output },
            observed: observe(&report),
            taken: self.shortcuts.taken_by(&report),
            skipped: report.skipped,
            remains: Some(Remains::of(&mut report)),
        })
    }

    fn repeat(&self, fault: Option<&Rule>, timeout: Option<Duration>, outcome: Outcome) -> String {
        let check = (self.options.check.as_ref())
            .filter(|_| outcome == Outcome::FailedCheck)
            .and_then(|check| Some((check.shell_command()?, check.timeout)));
        // Only a sweep runs a check, or compares the disks.
        if check.is_none() && outcome != Outcome::Swallowed {
            return self.with(fault, timeout).command_line("run").to_string();
        }
        let mut line = self.with_piped_input().command_line("sweep");
        line.options("--only", fault.map(Rule::to_string));
        if let Some((command, limit)) = check {
            line.option("--check", command)
                .option("--check-timeout", format_duration(limit));
            if self.options.check_errors {
                line.word("--check-errors");
            }
        }
        line.to_string()
    }
}

fn observe(report: &Report) -> Observed {
    let swept = report.setup.rules.last();
    let mut observed = Observed {
        fired: swept.is_some_and(|rule| rule.firings > Some(0)),
        in_firmware: swept.is_some_and(|rule| rule.in_firmware),
        findings: report.findings.clone(),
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

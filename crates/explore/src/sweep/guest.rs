//! The guest of a sweep: the run for each fault, and the command that repeats it.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::time::Duration;

use headcrash_faults::Rule;
use headcrash_runner::{Report, Run, Step};
use headcrash_text::format_duration;

use super::faults::Commands;
use super::options::Options;
use super::report::Outcome;
use crate::shortcuts::{Shortcuts, Way};
use crate::{Control, Error, rerun};

pub(super) struct Guest<'a> {
    /// As the user gave it.
    pub(super) run: &'a Run,
    pub(super) options: &'a Options,
    pub(super) shortcuts: &'a Shortcuts,
    /// What the clean run read of the sweep's input.
    pub(super) piped_input: OnceLock<Vec<Step>>,
}

impl Guest<'_> {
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

    /// Makes one run, with its console in the file and its other files in `directory`. For each
    /// disk, `copies` may have a raw copy to use in its place. Returns the run's report, and what
    /// `headcrash run` would say on standard error.
    pub(super) fn attempt(
        &self,
        (fault, timeout, way): (Option<&Rule>, Option<Duration>, Way),
        copies: &[Option<PathBuf>],
        (console, directory): (&Path, &Path),
        control: &Control,
    ) -> Result<(Report, String), Error> {
        let mut run = self.with(fault, timeout);
        for (disk, copy) in run.disks.iter_mut().zip(copies) {
            if let Some(copy) = copy {
                rerun::replace_image(disk, copy, false);
            }
        }
        let is_first = matches!(way, Way::First { .. });
        if !is_first {
            run.forget_output_files();
        }
        let input = self.options.input.as_ref().filter(|_| is_first);
        let input = input.map(|file| file.try_clone()).transpose()?;
        let remind = rerun::reminder(run.timeout.is_none(), console, control);
        let start = self.shortcuts.prepare(&mut run, way);
        let places = (console, directory);
        let (report, output) = rerun::quietly(&run, (input, start), places, control, remind)?;
        self.piped_input.get_or_init(|| report.piped_input.clone());
        Ok((report, output))
    }

    /// The command with which a user repeats a run.
    pub(super) fn repeat(
        &self,
        fault: Option<&Rule>,
        timeout: Option<Duration>,
        outcome: Outcome,
    ) -> String {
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

/// The commands of a run that a fault can strike.
pub(super) fn commands(report: &Report) -> Commands {
    let mut commands = Commands::new();
    for (number, disk) in report.setup.disks.iter().enumerate() {
        let Some(activity) = &disk.activity else {
            continue;
        };
        for (&op, &count) in &activity.commands {
            let unswept = activity.commands_before_start.get(&op).unwrap_or(&0);
            commands.insert((number, op), count - unswept);
        }
    }
    commands
}

//! A guest that another program runs.

use std::fs::File;
use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use headcrash_faults::Rule;

use super::attempt::{Attempt, Observed, Request, Rerun};
use super::report::Outcome;
use crate::shortcuts::Taken;
use crate::{Control, Error, Exit, process, text};

/// How long a run may take to honour its own timeout.
const KILL_GRACE: Duration = Duration::from_secs(30);

/// The means to run one guest again and again, each time as a program.
pub trait Guest: Sync {
    /// A program with the console on its standard output, and the statuses of `headcrash run`.
    fn command(&self, request: &Request) -> Command;

    /// Reads what that program left in the request's directory.
    fn observe(&self, request: &Request) -> io::Result<Observed>;

    /// Whether a line of that program's standard error belongs in a report.
    fn is_relevant(&self, line: &str) -> bool;

    /// The command with which a user repeats a run.
    fn repeat(&self, fault: Option<&Rule>, timeout: Option<Duration>, outcome: Outcome) -> String;
}

pub(super) struct Program<'a, G>(pub(super) &'a G);

impl<G: Guest> Rerun for Program<'_, G> {
    fn attempt(
        &self,
        request: &Request,
        console: &Path,
        control: &Control,
    ) -> Result<Attempt, Error> {
        let limit =
            (request.timeout).map_or(Duration::MAX, |timeout| timeout.saturating_add(KILL_GRACE));
        let mut finished = process::run(
            self.0.command(request),
            Some(File::create(console)?),
            limit,
            control,
        )?;
        let lines = finished.output.split_inclusive('\n');
        finished.output = lines.filter(|line| self.0.is_relevant(line)).collect();
        let observed = match finished.exit {
            Exit::Status(0 | 1 | 3) => self.0.observe(request)?,
            Exit::Status(2) => {
                let last_line = finished.output.trim_end().lines().last();
                let cause = (last_line.unwrap_or_default())
                    .trim_start_matches("headcrash: ")
                    .trim_start_matches("error: ");
                return Err(Error::GuestCannotRun(text::printable(cause)));
            }
            _ => Observed::default(),
        };
        Ok(Attempt {
            finished,
            observed,
            remains: None,
            taken: Taken::default(),
            skipped: Duration::ZERO,
        })
    }

    fn repeat(&self, fault: Option<&Rule>, timeout: Option<Duration>, outcome: Outcome) -> String {
        self.0.repeat(fault, timeout, outcome)
    }
}

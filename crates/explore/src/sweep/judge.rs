//! One run of a sweep, its check, and its outcome.

use std::time::{Duration, Instant};

use headcrash_faults::Rule;

use super::attempt::{Attempt, Observed, Request};
use super::report::{Outcome, Run};
use super::sweeper::Sweeper;
use crate::shortcuts::Way;
use crate::silence::Remains;
use crate::text::milliseconds;
use crate::{Error, Exit, check, files};

/// A run, as far as it can be judged alone.
pub(super) struct Judged {
    pub(super) run: Run,
    pub(super) observed: Observed,
    pub(super) remains: Option<Remains>,
}

impl Sweeper<'_> {
    /// A run that fails before its fault may have been misled by a shortcut, and is made again.
    pub(super) fn run_to_fault(
        &self,
        fault: &Rule,
        timeout: Duration,
        way: Way,
    ) -> Result<Judged, Error> {
        let first = self.run(Some(fault), Some(timeout), way)?;
        if !first.run.taken.any()
            || first.observed.fired
            || first.run.outcome == Outcome::NotReached
        {
            return Ok(first);
        }
        let real = self.run(Some(fault), Some(timeout), Way::REAL)?;
        if real.observed.fired || real.run.outcome != first.run.outcome {
            self.shortcuts.distrust(first.run.taken);
        }
        Ok(real)
    }

    pub(super) fn run(
        &self,
        fault: Option<&Rule>,
        timeout: Option<Duration>,
        way: Way,
    ) -> Result<Judged, Error> {
        let workspace = files::workspace()?;
        let [console, directory, temporary] =
            ["console", "run", "tmp"].map(|name| workspace.path().join(name));
        files::renew_directory(&directory)?;
        let check = self.options.check.as_ref();
        let copies = check::copy_disks(check, self.disks, workspace.path(), self.control)?;
        let request = Request {
            fault,
            copies: &copies,
            timeout,
            directory: &directory,
            way,
        };

        let start = Instant::now();
        let Attempt {
            finished,
            mut observed,
            remains,
            taken,
            skipped,
        } = (self.guest).attempt(&request, &console, self.control)?;
        let elapsed = start.elapsed();
        let mut outcome = classify(finished.exit, &observed, fault.is_some());

        let console_tail = files::tail(&console)?;
        let is_checked = matches!(
            outcome,
            Outcome::Passed | Outcome::NotReached | Outcome::PowerCut
        ) || outcome == Outcome::ReportedError && self.options.check_errors;
        let mut failed_check = None;
        if let Some(check) = check.filter(|_| is_checked) {
            let checked = check.run_on_copies(copies, &console, &temporary, self.control)?;
            if fault.is_none() && check::did_not_start(&checked) {
                return Err(check::cannot_run(&checked));
            }
            if !checked.succeeded() {
                (outcome, failed_check) = (Outcome::FailedCheck, Some(checked));
            }
        }
        let failed = match outcome {
            Outcome::Passed | Outcome::NotReached => false,
            Outcome::PowerCut => fault.is_none(),
            Outcome::ReportedError => fault.is_none() || self.options.fail_on_error,
            _ => true,
        };
        let is_notable = failed || outcome == Outcome::ReportedError;
        let run = Run {
            fault: fault.map(Rule::to_string),
            outcome,
            failed,
            elapsed_ms: milliseconds(elapsed),
            command: self.guest.repeat(fault, timeout, outcome),
            console: is_notable.then_some(console_tail),
            run: (is_notable || fault.is_none()).then_some(finished),
            check: failed_check,
            in_firmware: fault.is_some() && observed.in_firmware,
            findings: std::mem::take(&mut observed.findings),
            difference: None,
            from_checkpoint: taken.checkpoint,
            skipped_ms: milliseconds(skipped),
            unconfirmed: None,
            is_intermittent: false,
            taken,
        };
        Ok(Judged {
            run,
            observed,
            remains,
        })
    }
}

/// The outcome that a status of `headcrash run` stands for.
fn classify(exit: Exit, observed: &Observed, has_fault: bool) -> Outcome {
    match exit {
        Exit::Status(0 | 1 | 3) if observed.broke_protocol => Outcome::BrokeProtocol,
        Exit::Status(0) if has_fault && !observed.fired => Outcome::NotReached,
        Exit::Status(0) => Outcome::Passed,
        Exit::Status(1) => Outcome::ReportedError,
        Exit::Status(3) => Outcome::PowerCut,
        Exit::Status(124) | Exit::TimedOut => Outcome::Hung,
        _ => Outcome::Crashed,
    }
}

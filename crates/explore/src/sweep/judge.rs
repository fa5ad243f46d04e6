//! One run of a sweep, its check, and its outcome.

use std::time::{Duration, Instant};

use headcrash_faults::Rule;
use headcrash_runner::{Report, Status};

use super::report::{Outcome, Run};
use super::sweeper::Sweeper;
use crate::shortcuts::Way;
use crate::silence::Remains;
use crate::text::milliseconds;
use crate::{Error, Exit, Finished, check, files};

/// A run, as far as it can be judged alone.
pub(super) struct Judged {
    pub(super) run: Run,
    pub(super) report: Report,
    pub(super) remains: Remains,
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
            || has_fired(&first.report)
            || first.run.outcome == Outcome::NotReached
        {
            return Ok(first);
        }
        let real = self.run(Some(fault), Some(timeout), Way::REAL)?;
        if has_fired(&real.report) || real.run.outcome != first.run.outcome {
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
        let workspace = self.control.workspace()?;
        let [console, directory, temporary] =
            ["console", "run", "tmp"].map(|name| workspace.path().join(name));
        files::renew_directory(&directory)?;
        let check = self.options.check.as_ref();
        let copies = check::copy_disks(check, self.disks, workspace.path(), self.control)?;

        let start = Instant::now();
        let places = (console.as_path(), directory.as_path());
        let (mut report, output) =
            (self.guest).attempt((fault, timeout, way), &copies, places, self.control)?;
        let elapsed = start.elapsed();
        let mut outcome = classify(&report, fault.is_some());

        let console_tail = files::tail(&console)?;
        let is_checked = matches!(
            outcome,
            Outcome::Passed | Outcome::NotReached | Outcome::PowerCut
        ) || outcome == Outcome::ReportedError && self.options.check_errors;
        let mut failed_check = None;
        if let Some(check) = check.filter(|_| is_checked) {
            let checked = check.run_on_copies(copies, &console, &temporary, self.control)?;
            if !checked.succeeded() {
                if matches!(way, Way::First { .. }) {
                    check.ensure_it_judges(&checked, self.disks, self.control)?;
                }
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
        let exit = Exit::Status(report.verdict.status.code().into());
        let swept = report.setup.rules.last().filter(|_| fault.is_some());
        let taken = self.shortcuts.taken_by(&report);
        let run = Run {
            fault: fault.map(Rule::to_string),
            outcome,
            failed,
            elapsed_ms: milliseconds(elapsed),
            command: self.guest.repeat(fault, timeout, outcome),
            console: is_notable.then_some(console_tail),
            run: (is_notable || fault.is_none()).then_some(Finished { exit, output }),
            check: failed_check,
            in_firmware: swept.is_some_and(|rule| rule.in_firmware),
            findings: report.findings.clone(),
            difference: None,
            from_checkpoint: taken.checkpoint,
            skipped_ms: milliseconds(report.skipped),
            unconfirmed: None,
            is_intermittent: false,
            taken,
        };
        Ok(Judged {
            run,
            remains: Remains::of(&mut report),
            report,
        })
    }
}

/// Whether the swept fault struck. Its rule is the run's last.
fn has_fired(report: &Report) -> bool {
    (report.setup.rules.last()).is_some_and(|rule| rule.firings > Some(0))
}

fn classify(report: &Report, has_fault: bool) -> Outcome {
    use Status::{CouldNotRun, Crashed, Failed, Interrupted, Passed, PowerCut, TimedOut};
    match report.verdict.status {
        Passed | Failed | PowerCut if report.verdict.strict_failed => Outcome::BrokeProtocol,
        Passed if has_fault && !has_fired(report) => Outcome::NotReached,
        Passed => Outcome::Passed,
        Failed => Outcome::ReportedError,
        PowerCut => Outcome::PowerCut,
        TimedOut => Outcome::Hung,
        Crashed | CouldNotRun | Interrupted(_) => Outcome::Crashed,
    }
}

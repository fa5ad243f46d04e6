//! One run of a sweep, as its report has it.

use std::fmt;

use headcrash_devices::Finding;
use headcrash_faults::Rule;
use serde::Serialize;

use super::options::Options;
use crate::executor::{Decision, Executor};
use crate::judge::{Difference, Outcome};
use crate::text::{excerpt, milliseconds, tail};
use crate::waiver::Waivers;
use crate::{Exit, Finished};

/// One run of the guest.
#[derive(Clone, Debug, Serialize)]
pub struct Run {
    /// The rule that was added. The clean run has none.
    pub fault: Option<String>,
    /// What the guest did.
    pub outcome: Outcome,
    /// Whether that fails the sweep.
    pub failed: bool,
    /// The evidence for the outcome, unless the way that the run ended says it all.
    pub reason: Option<String>,
    /// How long it took, without the check.
    pub elapsed_ms: u64,
    /// The command that repeats it.
    pub command: String,
    /// Unless it passed, the last 8 KiB of the console.
    pub console: Option<String>,
    /// For the clean run, and for one that did not pass, its status and its standard error.
    pub run: Option<Finished>,
    /// The check, if it failed.
    pub check: Option<Finished>,
    /// The fault struck a command that the BIOS had issued, and not the guest's own driver.
    pub in_firmware: bool,
    /// The driver's mistakes, advice included.
    pub findings: Vec<Finding>,
    /// How it differs from the clean run, if the outcome rests on that.
    pub difference: Option<Difference>,
    /// It started from a checkpoint of the clean run, and not from a real boot.
    pub from_checkpoint: bool,
    /// How much idle time its clock jumped over.
    pub skipped_ms: u64,
    /// How it had ended with a checkpoint or a skip, if its repeat from a real boot ended otherwise.
    pub unconfirmed: Option<Outcome>,
    /// It failed, and then did not fail from a real boot.
    pub is_intermittent: bool,
    /// It took no shortcut.
    #[serde(skip)]
    pub(super) is_real: bool,
    /// It proves nothing, and the user has not waived it.
    #[serde(skip)]
    pub(super) is_undecided: bool,
}

impl Run {
    pub(super) fn of_clean(
        clean: &Decision,
        is_strict: bool,
        executor: &Executor,
        options: &Options,
    ) -> Self {
        let mut run = Self::new(clean, executor, options);
        let has_mistake = run.findings.iter().any(|finding| !finding.advice);
        if is_strict && has_mistake && run.outcome > Outcome::BrokeProtocol {
            run.outcome = Outcome::BrokeProtocol;
            run.console = Some(tail(&clean.attempt.report.console));
            run.command += " --strict";
        }
        run.failed = run.outcome != Outcome::Passed;
        run
    }

    pub(super) fn of_fault(
        fault: &Rule,
        decision: &Decision,
        executor: &Executor,
        options: &Options,
    ) -> Self {
        let mut run = Self::new(decision, executor, options);
        let is_waived = Waivers(&options.waived).cover(decision);
        let is_refused = run.outcome == Outcome::ReportedError && options.fail_on_error;
        run.fault = Some(fault.to_string());
        run.failed = !is_waived && (run.outcome.is_problem() || is_refused);
        run.is_undecided = !is_waived && decision.doubt().is_some();
        run.run.take_if(|_| run.console.is_none());
        run
    }

    fn new(decision: &Decision, executor: &Executor, options: &Options) -> Self {
        let Decision {
            attempt, verdict, ..
        } = decision;
        let (report, evidence) = (&attempt.report, &attempt.evidence);
        let is_plain = matches!(verdict.outcome, Outcome::Passed | Outcome::PowerCut);
        Self {
            fault: None,
            outcome: verdict.outcome,
            failed: false,
            reason: decision.doubt().or(verdict.reason.clone()),
            elapsed_ms: milliseconds(attempt.run_time),
            command: command(decision, executor, options),
            console: (!is_plain).then(|| tail(&report.console)),
            run: Some(Finished {
                exit: Exit::Status(report.verdict.status.code().into()),
                output: attempt.messages.clone(),
            }),
            check: attempt.failed_check.clone(),
            in_firmware: evidence
                .strikes
                .iter()
                .any(|&it| evidence.commands[it].in_firmware),
            findings: report.findings.clone(),
            difference: verdict.difference.clone(),
            from_checkpoint: attempt.taken.checkpoint,
            skipped_ms: milliseconds(report.skipped),
            unconfirmed: decision.refuted,
            is_intermittent: decision.repeats == Some(false),
            is_real: !attempt.taken.any(),
            is_undecided: false,
        }
    }

    /// What it is listed under: its outcome, whether the firmware is to blame, and whether it fails.
    pub(super) fn group(&self) -> (bool, Outcome, bool) {
        let in_firmware = self.in_firmware && self.outcome != Outcome::Passed;
        (self.failed, self.outcome, in_firmware)
    }
}

/// A `run` where that shows the outcome, and otherwise a sweep of just this fault.
fn command(decision: &Decision, executor: &Executor, options: &Options) -> String {
    let outcome = decision.verdict.outcome;
    if decision.shows_in_plain_run() || outcome > Outcome::Unclear {
        let mut run = executor.repeat_of(&decision.attempt);
        run.strict = outcome == Outcome::BrokeProtocol;
        return run.command_line("run").to_string();
    }
    let mut line = executor.run().command_line("sweep");
    let rule = decision.attempt.evidence.trial.rule.as_ref();
    line.options("--only", rule.map(Rule::to_string));
    if let Some(check) = options
        .check
        .as_ref()
        .filter(|_| outcome == Outcome::FailedCheck)
    {
        check.add_options(&mut line);
        if options.check_errors {
            line.word("--check-errors");
        }
    }
    line.to_string()
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  {}", self.command)?;
        if self.is_intermittent {
            writeln!(
                f,
                "  this did not repeat from a real boot, so it depends on timing"
            )?;
        }
        if let Some(difference) = &self.difference {
            (difference.unmended.iter())
                .try_for_each(|it| writeln!(f, "  {it} failed, and was never made good"))?;
            (self.reason.iter()).try_for_each(|reason| writeln!(f, "  {reason}"))?;
            excerpt(f, &difference.lines.join("\n"))?;
            return (difference.sectors.iter()).try_for_each(|sectors| writeln!(f, "  {sectors}"));
        }
        let console = self.console.as_deref().unwrap_or_default();
        if !self.failed {
            return excerpt(f, console.trim_end().lines().last().unwrap_or_default());
        }
        if let Some(check) = &self.check {
            writeln!(f, "  the check {}", check.exit)?;
            return excerpt(f, &check.output);
        }
        excerpt(f, console)?;
        (self.run.iter()).try_for_each(|run| excerpt(f, &run.output))
    }
}

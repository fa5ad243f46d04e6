//! Running a trial, and what it leaves.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use headcrash_devices::Finding;
use headcrash_runner::{Report, Run, Status};

use super::topic::Topic;
use super::traffic::{Command, Traffic};
use super::trial::Trial;
use crate::shortcuts::{Shortcuts, Taken, Way};
use crate::silence::Remains;
use crate::{Check, Control, Error, Finished, Source, check, rerun};

/// A check has this long even after a clean run that has used the budget up.
const LEAST_CHECK_TIME: Duration = Duration::from_secs(2);

/// The guest, and what judges its disks.
pub(super) struct Bench<'a> {
    /// Every trial adds to it.
    pub(super) run: Run,
    pub(super) disks: &'a [(Source, u32)],
    pub(super) check: Option<&'a Check>,
    pub(super) shortcuts: Shortcuts,
    /// When the budget is spent. A check that is still running then is interrupted.
    pub(super) deadline: Instant,
}

/// All that a trial has left.
pub(super) struct Evidence {
    pub(super) trial: Trial,
    pub(super) limit: Duration,
    /// When it started, and then as much later as its clock got ahead of the host's.
    pub(super) date: Instant,
    pub(super) taken: Taken,
    /// With the check, and without it.
    pub(super) cost: Duration,
    pub(super) run_time: Duration,
    /// Without its console, which is in `remains`.
    pub(super) report: Report,
    pub(super) remains: Remains,
    /// What `headcrash run` would say.
    pub(super) messages: String,
    pub(super) trace: String,
    pub(super) traffic: Traffic,
    /// The check, if it failed.
    pub(super) check: Option<Finished>,
}

impl Bench<'_> {
    /// Calls `check` with a control that is stopped when the budget is spent.
    pub(super) fn within_budget<T>(
        &self,
        control: &Control,
        check: impl FnOnce(&Control) -> T,
    ) -> T {
        control.until(self.deadline.max(Instant::now() + LEAST_CHECK_TIME), check)
    }

    /// The run that a trial stands for.
    pub(super) fn run_of(&self, trial: &Trial, limit: Duration) -> Run {
        let mut run = self.run.on_snapshots();
        run.quirks.extend(&trial.quirks);
        run.rules.extend(trial.rule.clone());
        run.timeout = Some(limit);
        run
    }

    /// A trial that fails before its fault may have been misled by a shortcut, and is made again.
    pub(super) fn attempt(
        &self,
        trial: &Trial,
        limit: Duration,
        way: Way,
        control: &Control,
    ) -> Result<Evidence, Error> {
        // Checkpoints are of the usual hardware.
        let needs_boot = !trial.quirks.is_empty() || trial.rule.is_none();
        let way = if way == Way::Quick && needs_boot {
            Way::REAL
        } else {
            way
        };
        let first = self.attempt_with(trial, limit, way, None, control)?;
        if !first.taken.any() || first.struck().is_some() || first.status() == Status::Passed {
            return Ok(first);
        }
        let real = self.attempt_with(trial, limit, Way::REAL, None, control)?;
        if real.struck().is_some() || real.status() != first.status() {
            self.shortcuts.distrust(first.taken);
        }
        Ok(real)
    }

    pub(super) fn attempt_with(
        &self,
        trial: &Trial,
        limit: Duration,
        way: Way,
        input: Option<File>,
        control: &Control,
    ) -> Result<Evidence, Error> {
        control.go_on()?;
        let (started, workspace) = (Instant::now(), control.workspace()?);
        let [console, trace, temporary] =
            ["console", "trace", "tmp"].map(|name| workspace.path().join(name));
        // An image cannot hold all that a grown disk does.
        let check = self.check.filter(|_| !trial.grows_disks());
        let copies = check::copy_disks(check, self.disks, workspace.path(), control)?;

        let mut run = self.run_of(trial, limit);
        for (disk, copy) in run.disks.iter_mut().zip(&copies) {
            copy.iter()
                .for_each(|copy| rerun::replace_image(disk, copy, false));
        }
        // The audit judges findings itself, and needs to know how the guest ended too.
        run.strict = false;
        run.trace = Some(trace.clone());
        let start = self.shortcuts.prepare(&mut run, way);
        if matches!(trial.topic(), Topic::SlowCommand | Topic::SpinUp) {
            // The guest must see the time pass.
            run.skip_idle &= !self.shortcuts.is_clock_in_doubt;
        }
        let may_be_endless = matches!(way, Way::First { .. }) && self.run.timeout.is_none();
        let remind = rerun::reminder(may_be_endless, &console, control);
        let run_started = Instant::now();
        let (mut report, messages) = rerun::quietly(
            &run,
            (input, start),
            (&console, workspace.path()),
            control,
            remind,
        )?;
        let run_time = run_started.elapsed().max(report.elapsed);
        let trace = fs::read_to_string(trace)?;
        let traffic = Traffic::of(&trace);

        // A guest that never ends is stopped at its prompt, and cannot help a write left in flight.
        let is_settled = !traffic.0.iter().any(Command::is_unfinished);
        let mut checked = None;
        if let Some(check) = check.filter(|_| report.passed() && is_settled) {
            let run =
                |control: &Control| check.run_on_copies(copies, &console, &temporary, control);
            checked = Some(self.within_budget(control, run)?);
        }
        Ok(Evidence {
            trial: trial.clone(),
            limit,
            date: started + report.skipped,
            taken: self.shortcuts.taken_by(&report),
            cost: started.elapsed(),
            run_time,
            remains: Remains::of(&mut report),
            report,
            messages,
            trace,
            traffic,
            check: checked.filter(|check| !check.succeeded()),
        })
    }
}

impl Evidence {
    pub(super) fn status(&self) -> Status {
        self.report.verdict.status
    }

    /// The first command that the trial's rule struck, and those that ended after it.
    pub(super) fn struck(&self) -> Option<(&Command, &[Command])> {
        let rule = self
            .trial
            .rule
            .as_ref()
            .map(|_| self.report.setup.rules.len() - 1)?;
        let index = (self.traffic.0.iter()).position(|command| command.was_struck_by(rule))?;
        self.traffic.0[index..].split_first()
    }

    /// All that the guest has shown.
    pub(super) fn text(&self) -> String {
        format!("{}\n{}", self.remains.console, self.report.screen)
    }

    /// Those of its findings that `clean` does not have.
    pub(super) fn findings_beyond(&self, clean: &Evidence) -> Vec<Finding> {
        let mut findings = self.report.findings.clone();
        findings.retain(|ours| {
            (clean.report.findings.iter()).all(|known| known.mistake != ours.mistake)
        });
        findings
    }

    pub(super) fn has_lost_a_write(&self) -> bool {
        (self.remains.unmended.as_ref()).is_some_and(|what| what.starts_with("the write"))
    }
}

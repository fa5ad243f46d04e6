//! One run of a trial, out of sight and on copies of its disks, and the evidence that it leaves.

use std::fs::{self, File};
use std::path::Path;
use std::time::{Duration, Instant};

use anstream::adapter::strip_str;
use headcrash_devices::{CommandResult, Ending};
use headcrash_disk::{Fingerprint, Format};
use headcrash_runner::{DiskSpec, Io, Medium, Purpose, Report, Run, Status, TrialMode};
use tempfile::TempDir;

use super::limits::Limit;
use super::shortcuts::{Mode, Shortcuts, Taken};
use crate::judge::{DiskEvidence, End, Evidence, Stall};
use crate::trial::Trial;
use crate::{Check, Control, Error, Finished, Source, check, files};

/// After this long, a run with no time limit may be one that will never end.
const SUSPICIOUSLY_LONG: Duration = Duration::from_secs(20);
/// The second clean run's date is this far ahead, so that each field of a time differs, and all
/// that follows the clock shows as noise.
const DATE_AHEAD: Duration = Duration::from_secs(((24 + 1) * 60 + 1) * 60 + 7);

/// A check has this long even after a clean run that has used the budget up.
const LEAST_CHECK_TIME: Duration = Duration::from_secs(2);

/// Starts the runs of one guest.
pub(super) struct Launcher {
    /// Every trial adds to this run.
    pub(super) run: Run,
    pub(super) shortcuts: Shortcuts,
    pub(super) check: Option<Check>,
    /// Whether the check also runs after an exit code of failure.
    pub(super) checks_errors: bool,
    /// When the budget ends. A check of the clean run is interrupted then, but the run is not.
    pub(super) deadline: Option<Instant>,
    pub(super) is_traced: bool,
    /// Whether the disks that a run leaves are wanted, as raw images.
    pub(super) keeps_disks: bool,
    pub(super) panic_texts: Vec<String>,
    /// `None` until there is a clean run to compare with.
    pub(super) clean: Option<CleanRun>,
}

pub(super) struct CleanRun {
    pub(super) fingerprints: Vec<Fingerprint>,
    pub(super) has_ended_itself: bool,
}

/// One run of a trial.
pub(crate) struct Attempt {
    pub(crate) evidence: Evidence,
    /// Its commands have moved to `evidence`.
    pub(crate) report: Report,
    pub(crate) limit: Option<Duration>,
    pub(crate) taken: Taken,
    /// By the host's clock: the run alone, and its check.
    pub(crate) run_time: Duration,
    pub(crate) check_time: Duration,
    /// What `headcrash run` would say on standard error.
    pub(crate) messages: String,
    /// Empty unless the runs are traced.
    pub(crate) trace: String,
    /// The check, if it failed.
    pub(crate) failed_check: Option<Finished>,
    /// The folder with its console and its disks, if those are kept.
    pub(crate) folder: Option<TempDir>,
    pub(super) fingerprints: Vec<Fingerprint>,
}

/// Puts a raw image in the place of what a disk stored.
pub(crate) fn replace_image(disk: &mut DiskSpec, image: &Path, snapshot: bool) {
    (disk.medium, disk.format) = (Medium::Image(image.into()), Some(Format::Raw));
    disk.snapshot = snapshot && !disk.read_only;
}

impl Launcher {
    pub(super) fn new(run: &Run, skips_idle: bool, checkpoints: Option<Purpose>) -> Self {
        let mut run = run.clone();
        Self {
            shortcuts: Shortcuts::new(&mut run, skips_idle, checkpoints),
            run,
            check: None,
            checks_errors: false,
            deadline: None,
            is_traced: false,
            keeps_disks: false,
            panic_texts: Vec::new(),
            clean: None,
        }
    }

    /// The run that a trial stands for, as a user would repeat it.
    pub(super) fn run_of(&self, trial: &Trial, limit: Option<Duration>) -> Run {
        let mut run = self.run.on_snapshots();
        run.quirks.extend(&trial.quirks);
        run.rules
            .extend(trial.second_rule.iter().chain(&trial.rule).cloned());
        for (disk, image) in run.disks.iter_mut().zip(&trial.images) {
            replace_image(disk, image, true);
        }
        run.seed = run.seed.wrapping_add(trial.seed_offset);
        run.timeout = limit;
        run
    }

    pub(super) fn launch(
        &self,
        trial: &Trial,
        (limit, mode): (Limit, Mode),
        input: Option<File>,
        control: &Control,
    ) -> Result<Attempt, Error> {
        control.go_on()?;
        let folder = control.workspace()?;
        let [console, messages, trace, temporary] =
            ["console", "messages", "trace", "tmp"].map(|name| folder.path().join(name));
        let mut run = self.run_of(trial, limit.time);
        let sources = Source::of_disks(&run);
        let is_first = matches!(mode, Mode::First { .. });
        // An image cannot hold all that a grown disk does.
        let is_checked =
            trial.twin_run == 0 && !trial.grows_disks() && (is_first || !trial.is_unchanged());
        let check = self.check.as_ref().filter(|_| is_checked);
        let is_copied =
            |disk| self.keeps_disks || check.is_some_and(|it| it.names(disk, sources.len()));
        let copies = check::copy_disks(is_copied, &sources, folder.path(), control)?;
        for (disk, copy) in run.disks.iter_mut().zip(&copies) {
            (copy.iter()).for_each(|copy| replace_image(disk, copy, false));
        }
        run.crash_on.extend_from_slice(&self.panic_texts);
        if self.is_traced {
            run.trace = Some(trace.clone());
        }
        // A guest must see the time of a delay pass, and many quirks are delays.
        let must_wait =
            self.shortcuts.is_clock_in_doubt && (trial.has_delay() || !trial.quirks.is_empty());
        run.skip_idle = self.shortcuts.skips_idle(mode) && !must_wait;
        let is_second_clean_run = trial.is_unchanged() && mode == Mode::Real;
        let io = Io {
            console: Box::new(File::create(&console)?),
            messages: Box::new(File::create(&messages)?),
            input,
            start: self.shortcuts.start(mode),
            disks_are_copies: true,
            trial: Some(TrialMode {
                ends_when_stuck: self.shortcuts.ends_when_stuck,
                patience: limit.patience.filter(|_| self.shortcuts.ends_when_stuck),
                date_ahead: if is_second_clean_run {
                    DATE_AHEAD
                } else {
                    Duration::ZERO
                },
                waits_for_ending: self.clean.as_ref().is_some_and(|it| it.has_ended_itself),
                outlasts_failure: self.clean.is_some(),
                tells_callers_apart: is_first,
            }),
            ..Io::default()
        };

        let started = Instant::now();
        let remind = reminder(is_first && self.run.timeout.is_none(), &console, control);
        let mut report = control
            .execute(&run, io, remind)
            .map_err(|error| match error {
                Error::Run(cause) => Error::GuestCannotRun(cause.to_string()),
                other => other,
            })?;
        let (run_time, taken) = (started.elapsed(), self.shortcuts.taken_by(&report));
        if report.was_resumed && report.ending.is_none() {
            // The checkpoint could not be restored.
            return self.launch(trial, (limit, Mode::Real), None, control);
        }
        if report.verdict.status == Status::CouldNotRun {
            return Err(Error::GuestCannotRun(report.verdict.reason));
        }

        let summary = report
            .summary()
            .into_iter()
            .map(|line| format!("headcrash: {line}\n"));
        let messages = files::tail(&messages)? + &String::from_iter(summary);
        let activities = report
            .setup
            .disks
            .iter_mut()
            .flat_map(|disk| &mut disk.activity);
        let fingerprints = Vec::from_iter(activities.flat_map(|it| it.fingerprint.take()));
        let mut evidence = self.evidence(trial, &mut report);
        let usual = self.clean.iter().flat_map(|clean| &clean.fingerprints);
        for (disk, ((ours, usual), (source, size))) in
            fingerprints.iter().zip(usual).zip(&sources).enumerate()
        {
            if ours != usual {
                evidence.disks[disk].differences =
                    ours.differences(usual, &mut source.open(*size)?)?;
            }
        }
        let started = Instant::now();
        let checked = match check.filter(|_| self.leaves_disks_to_check(&evidence)) {
            Some(check) => Some(within(self.deadline, control, |it| {
                check.run_on_copies(copies, &console, &temporary, it)
            })?),
            None => None,
        };
        // A check that looks only at the console can fail a run, but cannot vouch for its disks.
        let sees_disks = check.is_some_and(|it| it.names_a_disk(sources.len()));
        evidence.passes_check = (checked.as_ref().map(Finished::succeeded))
            .filter(|&has_passed| sees_disks || !has_passed);
        Ok(Attempt {
            evidence,
            report,
            limit: limit.time,
            taken,
            run_time,
            check_time: started.elapsed(),
            messages,
            trace: if self.is_traced {
                fs::read_to_string(trace)?
            } else {
                String::new()
            },
            failed_check: checked.filter(|it| !it.succeeded()),
            folder: self.keeps_disks.then_some(folder),
            fingerprints: if is_first { fingerprints } else { Vec::new() },
        })
    }

    /// `--expect` and `--fail-on` have no say here, so that they cannot hide a failed check.
    fn leaves_disks_to_check(&self, run: &Evidence) -> bool {
        match run.end {
            _ if run.panic.is_some() => false,
            End::Failure(_) => self.checks_errors || run.has_passed && self.clean.is_none(),
            End::Crash => run.has_passed,
            End::Timeout(stall) => !matches!(stall, Stall::Polling | Stall::Working),
            // A guest that is stopped at its prompt cannot help a write that is still in flight.
            End::Stopped => run
                .commands
                .iter()
                .all(|it| it.result != CommandResult::Unfinished),
            End::Success | End::PowerOff | End::PowerCut => true,
        }
    }

    fn evidence(&self, trial: &Trial, report: &mut Report) -> Evidence {
        let commands = std::mem::take(&mut report.observed.commands);
        let (report, observed) = (&*report, &report.observed);
        // The trial's rule is the run's last.
        let rule = trial.rule.as_ref().map(|_| report.setup.rules.len() - 1);
        let is_struck = |&index: &usize| {
            commands[index]
                .faults
                .iter()
                .any(|it| Some(it.rule) == rule)
        };
        let on_screen = self
            .panic_texts
            .iter()
            .find(|text| report.screen.contains(*text));
        let disks = report.setup.disks.iter().map(|disk| DiskEvidence {
            sector_size: disk.sector_size.into(),
            unmended: disk
                .activity
                .as_ref()
                .map(|it| it.unmended.clone())
                .unwrap_or_default(),
            differences: Vec::new(),
        });
        let last_success = commands.iter().rfind(|it| it.result == CommandResult::Ok);
        let is_working = last_success
            .is_some_and(|it| u128::from(it.end_ns) > report.elapsed.as_nanos() * 4 / 5);
        let end = match &report.ending {
            Some(Ending::Exit(code)) if *code == self.run.success_code => End::Success,
            Some(Ending::Exit(code)) => End::Failure(*code),
            Some(Ending::PowerOff | Ending::Reboot) => End::PowerOff,
            Some(Ending::Stopped) => End::Stopped,
            Some(Ending::PowerCut) => End::PowerCut,
            Some(Ending::Crash(_)) | None => End::Crash,
            Some(Ending::Timeout) if observed.is_at_prompt => End::Timeout(Stall::AtPrompt),
            Some(Ending::Timeout) if observed.is_parked => End::Timeout(Stall::Parked),
            Some(Ending::Timeout) if is_working && !observed.is_stuck => {
                End::Timeout(Stall::Working)
            }
            Some(Ending::Timeout) if observed.is_polling_disks => End::Timeout(Stall::Polling),
            Some(Ending::Timeout) => End::Timeout(Stall::Unknown),
        };
        let late = if end == End::Stopped {
            observed.console_after_pass
        } else {
            0
        };
        let console = &report.console;
        let (early, late) =
            console.split_at(console.floor_char_boundary(console.len().saturating_sub(late)));
        let late = strip_str(late).to_string();
        Evidence {
            trial: trial.clone(),
            end,
            has_passed: report.passed(),
            passed_ns: observed
                .passed_at
                .and_then(|it| it.as_nanos().try_into().ok()),
            has_prompt: self.run.prompt.is_some(),
            shows_failure: observed.showed_failure,
            panic: (observed
                .crash_text
                .clone()
                .filter(|_| report.verdict.status == Status::Crashed))
            .or(on_screen.cloned()),
            output: format!("{}\n{}{late}", report.screen, strip_str(early)),
            late_output: late.len(),
            strikes: (0..commands.len()).filter(is_struck).collect(),
            commands,
            disks: disks.collect(),
            findings: report.findings.clone(),
            passes_check: None,
        }
    }
}

/// Calls `check` with a control that is stopped at the deadline, if there is one.
pub(super) fn within<T>(
    deadline: Option<Instant>,
    control: &Control,
    check: impl FnOnce(&Control) -> T,
) -> T {
    control.until(
        deadline.map(|it| it.max(Instant::now() + LEAST_CHECK_TIME)),
        check,
    )
}

/// Returns a function to call now and then. The console is hidden, so a wrong `--prompt` would
/// otherwise be a silent wait for ever.
fn reminder(is_wanted: bool, console: &Path, control: &Control) -> impl FnMut() + Send {
    let mut due = is_wanted.then(|| Instant::now() + SUSPICIOUSLY_LONG);
    move || {
        if due.take_if(|time| Instant::now() >= *time).is_some() {
            let console = files::tail(console).unwrap_or_default();
            let last_line = console.lines().rfind(|line| !line.trim().is_empty());
            (control.note)(&format!(
                "the run without a fault is still going, and its last line is {:?}; \
                 a guest that never ends needs a --prompt or --expect that it shows",
                last_line.unwrap_or_default()
            ));
        }
    }
}

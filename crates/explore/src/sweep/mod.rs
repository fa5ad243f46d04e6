//! Reruns a guest with one fault at each of its commands in turn.

mod faults;
mod report;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use headcrash_faults::{Op, Rule};

pub use faults::Pattern;
pub use report::{Outcome, Report, Run};

use crate::check::{self, Subject};
use crate::{Check, Control, Error, Exit, Finished, Source, files, process, text};

/// A run that takes this many times as long as the clean one, and its fault's due, has hung.
const SLOWDOWN: u32 = 10;
/// How long a run may take to honour its own timeout.
const KILL_GRACE: Duration = Duration::from_secs(30);

/// How many commands of each class each disk was given.
pub type Commands = BTreeMap<(usize, Op), u64>;

/// What one run is to do.
#[derive(Debug)]
#[non_exhaustive]
pub struct Request<'a> {
    /// Comes after the guest's other rules. The clean run has none.
    pub fault: Option<&'a Rule>,
    /// For each disk, a raw copy to use in its place. The others must be left as they are.
    pub copies: &'a [Option<PathBuf>],
    /// When to give up on the guest.
    pub timeout: Option<Duration>,
    /// An empty directory for the run's own files.
    pub directory: &'a Path,
}

/// What a finished run has to say beyond its exit status.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Observed {
    /// The requested fault struck.
    pub fired: bool,
    /// Strict mode is on, and found a mistake.
    pub broke_protocol: bool,
    /// How long the run took by the guest's clock, which may be simulated and run ahead.
    pub guest_time: Duration,
    /// Needed only of the clean run.
    pub commands: Commands,
}

/// The means to run one guest again and again.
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

/// What to sweep. Start from the default and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The faults to try.
    pub patterns: Vec<Pattern>,
    /// If not empty, try just these rules instead.
    pub only: Vec<Rule>,
    /// How many commands in a row each fault strikes. The default is one.
    pub burst: NonZeroU64,
    /// For each run. The default follows from the clean run and the fault.
    pub timeout: Option<Duration>,
    /// Judges the disks after each run that passed or whose power was cut.
    pub check: Option<Check>,
    /// Run the check after a reported error too.
    pub check_errors: bool,
    /// Count a reported error as a failure.
    pub fail_on_error: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            patterns: Vec::new(),
            only: Vec::new(),
            burst: NonZeroU64::MIN,
            timeout: None,
            check: None,
            check_errors: false,
            fail_on_error: false,
        }
    }
}

/// Runs `guest` once without a fault, and if that passes, once with each fault.
/// `disks` are the guest's, each with its logical sector size.
pub fn sweep(
    guest: &impl Guest,
    disks: &[(Source, u32)],
    options: &Options,
    control: &Control,
) -> Result<Report, Error> {
    let sweeper = Sweeper {
        guest,
        disks,
        options,
        control,
    };
    let (clean, observed) = sweeper.run(None, options.timeout)?;
    let commands = observed.commands;
    let clean_time = Duration::from_millis(clean.elapsed_ms).max(observed.guest_time);
    let faults = if clean.outcome != Outcome::Passed {
        Vec::new()
    } else if options.only.is_empty() {
        let list = |shard| faults::list(&options.patterns, &commands, options.burst, shard);
        if list(crate::Shard::WHOLE).is_empty() {
            return Err(Error::NothingToSweep);
        }
        list(control.shard)
    } else {
        let ours = options
            .only
            .iter()
            .zip(0..)
            .filter(|&(_, index)| control.shard.takes(index));
        ours.map(|(rule, _)| rule.clone()).collect()
    };
    let timeout = |fault: &Rule| {
        let stalls = fault
            .kind()
            .stall()
            .saturating_mul(options.burst.get().min(10) as u32);
        let derived = stalls.saturating_add(clean_time * SLOWDOWN);
        options
            .timeout
            .unwrap_or(Duration::from_secs(derived.as_secs().saturating_add(1)))
    };
    let run = |(): &mut (), fault: &Rule| Ok(sweeper.run(Some(fault), Some(timeout(fault)))?.0);
    let runs = control.map(&faults, || Ok(()), run, |run| run.failed)?;
    Ok(Report::new(
        clean,
        commands.values().sum(),
        runs,
        control.shard,
    ))
}

struct Sweeper<'a, G> {
    guest: &'a G,
    disks: &'a [(Source, u32)],
    options: &'a Options,
    control: &'a Control,
}

impl<G: Guest> Sweeper<'_, G> {
    fn run(
        &self,
        fault: Option<&Rule>,
        timeout: Option<Duration>,
    ) -> Result<(Run, Observed), Error> {
        let workspace = files::workspace()?;
        let [console, directory, temporary] =
            ["console", "run", "tmp"].map(|name| workspace.path().join(name));
        files::renew_directory(&directory)?;
        let copies = self.copy_disks(workspace.path())?;
        let request = Request {
            fault,
            copies: &copies,
            timeout,
            directory: &directory,
        };

        let start = Instant::now();
        let limit = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_add(KILL_GRACE));
        let mut finished = process::run(
            self.guest.command(&request),
            Some(File::create(&console)?),
            limit,
            self.control,
        )?;
        let elapsed = start.elapsed();
        let lines = finished.output.split_inclusive('\n');
        finished.output = lines.filter(|line| self.guest.is_relevant(line)).collect();
        let (mut outcome, observed) = self.classify(&request, &finished)?;

        let console_tail = files::tail(&console)?;
        let is_checked = matches!(
            outcome,
            Outcome::Passed | Outcome::NotReached | Outcome::PowerCut
        ) || outcome == Outcome::ReportedError && self.options.check_errors;
        let mut failed_check = None;
        if let Some(check) = self.options.check.as_ref().filter(|_| is_checked) {
            let disks: Vec<_> = copies
                .iter()
                .map(|copy| copy.clone().unwrap_or_default())
                .collect();
            let checked = check.run(
                &Subject {
                    disks: &disks,
                    console: &console,
                    temporary: &temporary,
                },
                self.control,
            )?;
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
            Outcome::Hung | Outcome::Crashed | Outcome::BrokeProtocol | Outcome::FailedCheck => {
                true
            }
        };
        let is_notable = failed || outcome == Outcome::ReportedError;
        let run = Run {
            fault: fault.map(Rule::to_string),
            outcome,
            failed,
            elapsed_ms: elapsed.as_millis().try_into().unwrap_or(u64::MAX),
            command: self.guest.repeat(fault, timeout, outcome),
            console: is_notable.then_some(console_tail),
            run: (is_notable || fault.is_none()).then_some(finished),
            check: failed_check,
        };
        Ok((run, observed))
    }

    /// Only the disks that the check names need a copy.
    fn copy_disks(&self, directory: &Path) -> Result<Vec<Option<PathBuf>>, Error> {
        let copy = |(disk, (source, sector_size)): (usize, &(Source, u32))| {
            if !self
                .options
                .check
                .as_ref()
                .is_some_and(|check| check.names(disk, self.disks.len()))
            {
                return Ok(None);
            }
            let path = directory.join(files::image_name(disk));
            files::export(&mut source.open(*sector_size)?, &path, self.control)?;
            Ok(Some(path))
        };
        self.disks.iter().enumerate().map(copy).collect()
    }

    fn classify(
        &self,
        request: &Request,
        finished: &Finished,
    ) -> Result<(Outcome, Observed), Error> {
        let outcome = match finished.exit {
            Exit::Status(0) => Outcome::Passed,
            Exit::Status(1) => Outcome::ReportedError,
            Exit::Status(2) => {
                let cause = finished
                    .output
                    .trim_end()
                    .lines()
                    .last()
                    .unwrap_or_default();
                let cause = cause
                    .trim_start_matches("headcrash: ")
                    .trim_start_matches("error: ");
                return Err(Error::GuestCannotRun(text::printable(cause)));
            }
            Exit::Status(3) => Outcome::PowerCut,
            Exit::Status(124) | Exit::TimedOut => return Ok((Outcome::Hung, Observed::default())),
            Exit::Status(_) | Exit::Signal(_) => {
                return Ok((Outcome::Crashed, Observed::default()));
            }
        };
        let observed = self.guest.observe(request)?;
        let outcome = match outcome {
            _ if observed.broke_protocol => Outcome::BrokeProtocol,
            Outcome::Passed if request.fault.is_some() && !observed.fired => Outcome::NotReached,
            other => other,
        };
        Ok((outcome, observed))
    }
}

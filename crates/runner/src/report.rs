//! The outcome of a run, as `--report` writes it. `docs/formats.md` describes it.

use std::time::Duration;

use headcrash_devices::{Bus, ControllerReport, DiskSummary, Ending, Finding, StorageConfig};
use headcrash_faults::Rule;
use headcrash_vmm::Exits;
use serde::{Serialize, Serializer};

use super::backend::Outcome;
use super::verdict::Verdict;
use crate::{Backend, Backtrace, Error, Observations, Run, Status, Step};

const FORMAT: &str = "headcrash-run";
const VERSION: u32 = 1;

/// What was run. A trace begins with it, before the counts are known.
#[derive(Clone, Debug, Serialize)]
pub struct Setup {
    /// The shell command that repeats the run.
    pub command: String,
    /// What ran the guest: never [`Backend::Auto`].
    pub backend: Backend,
    /// The seed of every random choice.
    pub seed: u64,
    /// By number: the disks, then the CD-ROM drives.
    pub disks: Vec<DiskReport>,
    /// Those of each plan, and then the run's own.
    pub rules: Vec<RuleReport>,
}

/// One disk of a run.
#[derive(Clone, Debug, Serialize)]
pub struct DiskReport {
    /// `None` for a scratch disk.
    pub path: Option<String>,
    /// Its size in logical sectors.
    pub sectors: u64,
    /// Their size in bytes.
    pub sector_size: u32,
    /// Whether the quirk `4kn` would change that size.
    #[doc(hidden)]
    #[serde(skip)]
    pub may_be_4kn: bool,
    #[serde(skip)]
    pub(super) bus: Bus,
    #[serde(skip)]
    pub(super) keeps_writes: bool,
    /// What the guest did to it, if the machine ran.
    #[serde(flatten)]
    pub activity: Option<DiskSummary>,
}

/// One fault rule of a run.
#[derive(Clone, Debug, Serialize)]
pub struct RuleReport {
    /// The rule.
    #[serde(serialize_with = "as_text")]
    pub rule: Rule,
    /// How often it struck, if the machine ran.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub firings: Option<u64>,
    /// Whether it struck a command that the BIOS had issued.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub in_firmware: bool,
}

/// All that is known of a finished run. It serializes as `--report` writes it, and displays as the
/// summary that the command prints.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    format: &'static str,
    version: u32,
    /// Whether it passed.
    #[serde(flatten)]
    pub verdict: Verdict,
    /// What ended it. `None` if the machine could not be run.
    #[serde(serialize_with = "by_name")]
    pub ending: Option<Ending>,
    exit_code: Option<u32>,
    /// How long the guest ran, by its own clock.
    #[serde(rename = "elapsed_ns", serialize_with = "in_nanoseconds")]
    pub elapsed: Duration,
    /// How much of that the clock jumped over.
    #[serde(rename = "skipped_ns", serialize_with = "in_nanoseconds")]
    #[serde(skip_serializing_if = "Duration::is_zero")]
    pub skipped: Duration,
    /// Whether it started from a checkpoint.
    #[doc(hidden)]
    #[serde(skip)]
    pub was_resumed: bool,
    /// How often the guest left KVM. `None` when it is hosted.
    pub exits: Option<Exits>,
    /// The machine, with what happened to each disk and rule.
    #[serde(flatten)]
    pub setup: Setup,
    /// The driver's mistakes.
    pub findings: Vec<Finding>,
    /// What may explain a failure.
    pub notes: Vec<String>,
    /// After a failure or a timeout, the disk controller as the guest left it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub controller: Option<ControllerReport>,
    /// Where the guest was when that came about, if it has symbols.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub backtraces: Vec<Backtrace>,
    /// The text screen, if it shows something that the console has not.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub screen: String,
    /// The last MiB of the console. The JSON form leaves it out.
    #[serde(skip)]
    pub console: String,
    /// The facts that a caller may judge the run by. The JSON form leaves them out.
    #[serde(skip)]
    pub observed: Observations,
    /// What the guest read from a pipe or file, as steps that type it again.
    #[serde(skip)]
    pub piped_input: Vec<Step>,
    #[serde(skip)]
    pub(super) serial_was_silent: bool,
}

impl Setup {
    pub(super) fn new(run: &Run, backend: Backend, storage: &mut StorageConfig) -> Setup {
        let mut repeat = run.clone();
        if backend == Backend::Hosted {
            repeat.backend = backend;
        }
        let disks = run.drives().zip(&mut storage.drives);
        let disks = disks.map(|(spec, drive)| DiskReport {
            path: spec.path().map(|path| path.display().to_string()),
            sectors: drive.shape().sectors,
            sector_size: drive.sector_size(),
            may_be_4kn: drive.may_be_4kn(),
            bus: spec.bus,
            keeps_writes: spec.keeps_writes(),
            activity: None,
        });
        let rules = storage.rules.iter().map(|rule| RuleReport {
            rule: rule.clone(),
            firings: None,
            in_firmware: false,
        });
        Setup {
            command: repeat.command_line("run").to_string(),
            backend,
            seed: run.seed,
            disks: disks.collect(),
            rules: rules.collect(),
        }
    }
}

impl Report {
    pub(super) fn new(mut setup: Setup, verdict: Verdict, outcome: Outcome) -> Report {
        for (disk, activity) in setup.disks.iter_mut().zip(outcome.summary.disks) {
            disk.activity = Some(activity);
        }
        for (rule, firings) in setup.rules.iter_mut().zip(outcome.summary.firings) {
            rule.firings = Some(firings);
        }
        for &rule in &outcome.summary.rules_in_firmware {
            setup.rules[rule].in_firmware = true;
        }
        Report {
            exit_code: match outcome.ending {
                Ending::Exit(code) => Some(code),
                _ => None,
            },
            ending: Some(outcome.ending),
            elapsed: outcome.elapsed,
            skipped: outcome.skipped,
            exits: outcome.exits,
            findings: outcome.summary.findings,
            notes: outcome.notes,
            screen: outcome.screen,
            ..Report::without_outcome(setup, verdict)
        }
    }

    pub(super) fn of_error(setup: Setup, error: &Error) -> Report {
        Report::without_outcome(setup, Verdict::could_not_run(error.to_string()))
    }

    fn without_outcome(setup: Setup, verdict: Verdict) -> Report {
        Report {
            format: FORMAT,
            version: VERSION,
            verdict,
            ending: None,
            exit_code: None,
            elapsed: Duration::ZERO,
            skipped: Duration::ZERO,
            was_resumed: false,
            exits: None,
            setup,
            findings: Vec::new(),
            notes: Vec::new(),
            controller: None,
            backtraces: Vec::new(),
            screen: String::new(),
            console: String::new(),
            observed: Observations::default(),
            piped_input: Vec::new(),
            serial_was_silent: false,
        }
    }

    /// Whether its status is [`Status::Passed`].
    pub fn passed(&self) -> bool {
        self.verdict.status == Status::Passed
    }
}

fn ending_name(ending: &Ending) -> &'static str {
    match ending {
        Ending::Exit(_) => "exit",
        Ending::PowerOff => "power-off",
        Ending::Reboot => "reboot",
        Ending::Crash(_) => "crash",
        Ending::Timeout => "timeout",
        Ending::PowerCut => "power-cut",
        Ending::Stopped => "stopped",
    }
}

fn by_name<S: Serializer>(ending: &Option<Ending>, serializer: S) -> Result<S::Ok, S::Error> {
    ending.as_ref().map(ending_name).serialize(serializer)
}

fn in_nanoseconds<S: Serializer>(time: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u64(nanoseconds(*time))
}

fn as_text<S: Serializer>(rule: &Rule, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(rule)
}

pub(super) fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

//! The outcome of a run, as `--report` writes it. `docs/formats.md` describes it.

use std::time::Duration;

use headcrash_devices::{Bus, DiskSummary, Ending, Finding, StorageConfig};
use headcrash_faults::Rule;
use headcrash_vmm::Exits;
use serde::{Serialize, Serializer};

use super::backend::Outcome;
use super::verdict::Verdict;
use crate::args::{Backend, RunOptions};

const FORMAT: &str = "headcrash-run";
const VERSION: u32 = 1;

/// What is known before the guest starts. A trace begins with it.
#[derive(Serialize)]
pub(super) struct Setup {
    /// The command that repeats the run.
    pub(super) command: String,
    backend: Backend,
    seed: u64,
    pub(super) disks: Vec<DiskReport>,
    pub(super) rules: Vec<RuleReport>,
}

#[derive(Serialize)]
pub(super) struct DiskReport {
    /// `None` for a scratch disk.
    pub(super) path: Option<String>,
    sectors: u64,
    pub(super) sector_size: u32,
    #[serde(skip)]
    pub(super) bus: Bus,
    #[serde(skip)]
    pub(super) keeps_writes: bool,
    #[serde(flatten)]
    pub(super) activity: Option<DiskSummary>,
}

#[derive(Serialize)]
pub(super) struct RuleReport {
    #[serde(serialize_with = "as_text")]
    pub(super) rule: Rule,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) firings: Option<u64>,
}

/// All that is known of a finished run.
#[derive(Serialize)]
pub(crate) struct Report {
    format: &'static str,
    version: u32,
    #[serde(flatten)]
    pub(crate) verdict: Verdict,
    /// `None` if the machine could not be run.
    pub(super) ending: Option<&'static str>,
    exit_code: Option<u32>,
    pub(super) elapsed_ns: u64,
    /// How often the guest left KVM for this program.
    exits: Option<Exits>,
    #[serde(flatten)]
    pub(super) setup: Setup,
    pub(super) findings: Vec<Finding>,
    /// What may explain a failure.
    pub(super) notes: Vec<String>,
    /// The text screen, if it is all that the guest has said.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) screen: String,
}

impl Setup {
    pub(super) fn new(options: &RunOptions, backend: Backend, storage: &StorageConfig) -> Setup {
        let mut repeat = options.clone();
        if backend == Backend::Hosted {
            repeat.backend = backend;
        }
        let disks = options.disks.iter().zip(&storage.drives);
        let disks = disks.map(|(spec, drive)| DiskReport {
            path: spec.path().map(|path| path.display().to_string()),
            sectors: drive.shape().sectors,
            sector_size: drive.disk.sector_size(),
            bus: spec.bus,
            keeps_writes: spec.keeps_writes(),
            activity: None,
        });
        let rules = storage.rules.iter().map(|rule| RuleReport {
            rule: rule.clone(),
            firings: None,
        });
        Setup {
            command: repeat.command_line("run").to_string(),
            backend,
            seed: options.seed,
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
        Report {
            ending: Some(ending_name(&outcome.ending)),
            exit_code: match outcome.ending {
                Ending::Exit(code) => Some(code),
                _ => None,
            },
            elapsed_ns: nanoseconds(outcome.elapsed),
            exits: outcome.exits,
            findings: outcome.summary.findings,
            notes: outcome.notes,
            screen: outcome.screen,
            ..Report::without_outcome(setup, verdict)
        }
    }

    pub(super) fn of_error(setup: Setup, error: &anyhow::Error) -> Report {
        Report::without_outcome(setup, Verdict::could_not_run(format!("{error:#}")))
    }

    fn without_outcome(setup: Setup, verdict: Verdict) -> Report {
        Report {
            format: FORMAT,
            version: VERSION,
            verdict,
            ending: None,
            exit_code: None,
            elapsed_ns: 0,
            exits: None,
            setup,
            findings: Vec::new(),
            notes: Vec::new(),
            screen: String::new(),
        }
    }

    pub(crate) fn backend(&self) -> Backend {
        self.setup.backend
    }

    pub(super) fn fail_on_host(&mut self, error: &anyhow::Error) {
        self.verdict.fail_on_host(format!("{error:#}"));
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
        _ => "stopped",
    }
}

fn as_text<S: Serializer>(rule: &Rule, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(rule)
}

pub(super) fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

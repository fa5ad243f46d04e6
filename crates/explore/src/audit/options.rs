//! What to audit.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use headcrash_faults::Kind;
use headcrash_runner::Run;

use super::topic::Topic;
use super::trial::Trial;
use crate::Check;

/// What to audit. Start from the default and set fields.
#[derive(Clone, Debug)]
pub struct Options {
    /// How long the audit may take. The default is two minutes. The first run is never cut short.
    pub budget: Duration,
    /// Judges the crash states. Without `reboot`, it also judges the disks after each passing run.
    pub check: Option<Check>,
    /// A boot that must pass on each crash state, before `check`.
    pub reboot: Option<Run>,
    /// What is not tried.
    pub waived: Vec<Waiver>,
    /// If not empty, just these are tried.
    pub only: Vec<Trial>,
    /// Jump the clock while the guest sleeps, which is the default.
    pub skip_idle: bool,
    /// A pipe or file for the first run to read. Every other run is given what the guest read of it.
    pub input: Option<Arc<File>>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            budget: Duration::from_secs(120),
            check: None,
            reboot: None,
            waived: Vec::new(),
            only: Vec::new(),
            skip_idle: true,
            input: None,
        }
    }
}

/// A problem, a quirk or a kind of fault that an audit leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiver(&'static str);

impl Waiver {
    /// Every one.
    pub fn all() -> Vec<Self> {
        let faults = Kind::ALL.iter().map(|kind| kind.name());
        Topic::all()
            .map(Topic::name)
            .chain(faults)
            .map(Self)
            .collect()
    }

    /// Its word for `--allow`.
    pub fn name(self) -> &'static str {
        self.0
    }
}

impl Options {
    pub(super) fn waives_name(&self, name: &str) -> bool {
        self.waived.iter().any(|waiver| waiver.0 == name)
    }

    pub(super) fn waives(&self, trial: &Trial) -> bool {
        let quirks = trial.quirks.iter().map(|quirk| quirk.name());
        let fault = trial.rule.as_ref().map(|rule| rule.kind().name());
        let mut names = quirks.chain(fault).chain([trial.topic().name()]);
        names.any(|name| self.waives_name(name))
    }
}

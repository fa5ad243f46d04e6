//! What to audit.

use std::fs::File;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use headcrash_runner::Run;

use crate::trial::{Topic, Trial};
use crate::{Check, Waiver};

/// What to audit. Start from the default and set fields.
#[derive(Clone, Debug)]
pub struct Options {
    /// How long the audit may take. The first run is never cut short. By default, the whole plan is made.
    pub budget: Option<Duration>,
    /// Judges the crash states. Without `reboot`, it also judges the disks after each trial.
    pub check: Option<Check>,
    /// A boot that must pass on each crash state, before `check`.
    pub reboot: Option<Run>,
    /// What is not tried.
    pub waived: Vec<Waiver>,
    /// If this or `only_classes` is not empty, just those are tried.
    pub only: Vec<Trial>,
    /// Some of [`Waiver::classes`], whose planned trials are tried.
    pub only_classes: Vec<Waiver>,
    /// Each trial is made up to so many times, until it fails.
    pub repeats: NonZeroUsize,
    /// Strikes every command, and tries each quirk alone. By default, each place in the driver is
    /// struck, and quirks are tried together.
    pub is_exhaustive: bool,
    /// Also tries what rare parts do against the specification.
    pub tries_defects: bool,
    /// Jump the clock while the guest sleeps, which is the default.
    pub skip_idle: bool,
    /// A pipe or file for the first run to read. Every other run is given what the guest read of it.
    pub input: Option<Arc<File>>,
}

impl Options {
    /// Whether the planned trials of this topic are wanted, unless they are waived.
    pub(super) fn plans(&self, topic: Topic) -> bool {
        self.only.is_empty() && self.only_classes.is_empty()
            || self.only_classes.iter().any(|it| it.names(topic))
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            budget: None,
            check: None,
            reboot: None,
            waived: Vec::new(),
            only: Vec::new(),
            only_classes: Vec::new(),
            repeats: NonZeroUsize::MIN,
            is_exhaustive: false,
            tries_defects: false,
            skip_idle: true,
            input: None,
        }
    }
}

//! The values of `--allow` that are about trials, and not about findings.

use headcrash_faults::Kind;

use crate::executor::Decision;
use crate::judge::Outcome;
use crate::trial::{Duty, Topic, Trial};

/// A problem, a quirk or a kind of fault that fails no sweep, and that an audit leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiver(&'static str);

impl Waiver {
    /// Passes an error that the guest does not report, whatever it then prints or stores.
    pub const SWALLOWED: Self = Self("swallowed");

    /// Every waiver.
    pub fn all() -> Vec<Self> {
        let faults = Kind::ALL.iter().map(|kind| kind.name());
        let faults = faults.filter(|&name| name != Topic::LinkDrop.name());
        let names = Topic::all().map(Topic::name).chain(faults);
        names.map(Self).chain([Self::SWALLOWED]).collect()
    }

    /// Its word for `--allow`.
    pub fn name(self) -> &'static str {
        self.0
    }
}

/// The waivers that the user has given.
#[derive(Clone, Copy)]
pub(crate) struct Waivers<'a>(pub(crate) &'a [Waiver]);

impl Waivers<'_> {
    pub(crate) fn has(self, name: &str) -> bool {
        self.0.iter().any(|waiver| waiver.0 == name)
    }

    pub(crate) fn cover_trial(self, trial: &Trial) -> bool {
        let quirks = trial.quirks.iter().map(|quirk| quirk.name());
        let fault = trial.rule.as_ref().map(|rule| rule.kind().name());
        let mut names = quirks.chain(fault).chain([trial.topic().name()]);
        names.any(|name| self.has(name))
    }

    pub(crate) fn cover(self, decision: &Decision) -> bool {
        let (trial, verdict) = (&decision.attempt.evidence.trial, &decision.verdict);
        let is_swallowed = trial.duty() == Duty::WorkOrReport
            && verdict.difference.is_some()
            && verdict.outcome != Outcome::NoRecovery;
        self.cover_trial(trial) || is_swallowed && self.0.contains(&Waiver::SWALLOWED)
    }
}

//! The values of `--allow` that are about trials, and not about findings.

use headcrash_devices::Quirk;
use headcrash_faults::Kind;

use crate::executor::Decision;
use crate::judge::Outcome;
use crate::trial::{Duty, Topic, Trial};

/// A problem, a class of trials, a quirk or a kind of fault that fails no sweep, and that an audit leaves out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Waiver(&'static str);

impl Waiver {
    /// Passes an error that the guest does not report, whatever it then prints or stores.
    pub const SWALLOWED: Self = Self("swallowed");

    /// Every waiver.
    pub fn all() -> Vec<Self> {
        let faults = Kind::ALL.iter().map(|kind| Self(kind.name()));
        let quirks = Quirk::ALL.iter().map(|quirk| Self(quirk.name()));
        Vec::from_iter(
            Self::classes()
                .into_iter()
                .chain(quirks)
                .chain(faults)
                .chain([Self::SWALLOWED]),
        )
    }

    /// Those that name a class of an audit's trials: a problem that is no quirk, or a row of the coverage.
    pub fn classes() -> Vec<Self> {
        let problems = Topic::all().filter(|topic| !matches!(topic, Topic::Quirk(_)));
        let mut names = Vec::from_iter(
            problems
                .map(Topic::name)
                .chain(Topic::all().map(Topic::class)),
        );
        names.sort_unstable();
        names.dedup();
        names.into_iter().map(Self).collect()
    }

    /// Whether it names this topic, or its class.
    pub(crate) fn names(self, topic: Topic) -> bool {
        [topic.name(), topic.class()].contains(&self.0)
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
        let mut topics = trial
            .quirks
            .iter()
            .copied()
            .map(Topic::Quirk)
            .chain([trial.topic()]);
        topics.any(|topic| self.0.iter().any(|waiver| waiver.names(topic)))
            || (trial.rule.iter()).any(|rule| self.has(rule.kind().name()))
    }

    pub(crate) fn cover(self, decision: &Decision) -> bool {
        let (trial, verdict) = (&decision.attempt.evidence.trial, &decision.verdict);
        let is_swallowed = trial.duty() == Duty::WorkOrReport
            && verdict.difference.is_some()
            && verdict.outcome != Outcome::NoRecovery;
        self.cover_trial(trial) || is_swallowed && self.0.contains(&Waiver::SWALLOWED)
    }
}

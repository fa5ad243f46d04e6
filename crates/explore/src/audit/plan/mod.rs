//! The trials of an audit. Their number follows the driver, and not the length of its workload.

mod faults;
mod quirks;

use headcrash_devices::Quirk;
use headcrash_runner::Run;

use super::options::Options;
use crate::Shard;
use crate::executor::Attempt;
use crate::trial::{Topic, Trial};
use crate::waiver::Waivers;

/// So many faults go before each machine, which spreads a short budget over both.
const FAULTS_PER_MACHINE: usize = 3;

/// What one job does at a time.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum Step {
    /// One trial, which counts under that topic.
    Trial(Topic, Box<Trial>),
    /// Trials of quirks that are made together, and apart only if that fails.
    Machine(Vec<Trial>),
    /// The same for quirks that have been tried already, in other company. It counts as one trial.
    Mix(Vec<Trial>),
}

impl Step {
    fn of(trial: Trial) -> Self {
        Self::Trial(trial.topic(), trial.into())
    }

    /// The topic of each trial that it counts as.
    pub(super) fn topics(&self) -> Vec<Topic> {
        match self {
            Self::Trial(topic, _) => vec![*topic],
            Self::Machine(trials) => trials.iter().map(Trial::topic).collect(),
            Self::Mix(_) => vec![Topic::Mix],
        }
    }

    /// The first trial that it makes.
    pub(super) fn trial(&self) -> Trial {
        match self {
            Self::Trial(_, trial) => Trial::clone(trial),
            Self::Machine(trials) | Self::Mix(trials) => Trial::mix(trials),
        }
    }

    /// Whether it cannot start from a checkpoint.
    pub(super) fn needs_boot(&self) -> bool {
        self.trial().needs_boot()
    }
}

/// One shard's part of an audit, in rounds. A mix leaves out the quirks that failed in an earlier round.
pub(super) fn rounds(
    run: &Run,
    options: &Options,
    clean: &Attempt,
    shard: Shard,
) -> Vec<Vec<Step>> {
    let waivers = Waivers(&options.waived);
    let faults = faults::Faults::new(run, clean, waivers);
    let error = faults.error_on_ahci();
    let mut quirks = quirks::visible(run, clean, waivers, options.tries_defects);
    quirks.retain(|it| options.plans(it.topic()));
    let mut rounds = quirks::arrange(quirks, error.clone(), options.is_exhaustive, shard);

    let named = shard.share_of(&options.only).into_iter();
    let mut first = Vec::from_iter(named.map(|trial| match (&trial.quirks[..], &trial.rule) {
        // These show only with something else.
        (&[Quirk::TfesOnly], None) => {
            Step::Trial(trial.topic(), error.clone().unwrap_or(trial).into())
        }
        (&[quirk], None) => Step::of(quirks::trial_of(quirk, run)),
        _ => Step::of(trial),
    }));
    first.extend(
        options
            .plans(Topic::Unchanged)
            .then(|| Step::of(Trial::default())),
    );
    let faults = faults.trials(options.is_exhaustive, shard).into_iter();
    let mut faults = faults.filter(|it| options.plans(it.topic())).map(Step::of);
    for machine in rounds.remove(0) {
        first.extend(faults.by_ref().take(FAULTS_PER_MACHINE));
        first.push(machine);
    }
    first.extend(faults);
    rounds.insert(0, first);
    rounds
}

//! The trials of an audit. Their number follows the driver, and not the length of its workload.

mod faults;
mod quirks;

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
    Trial(Topic, Trial),
    /// Trials of quirks that are made together, and apart only if that fails.
    Machine(Vec<Trial>),
    /// The same for quirks that have been tried already, in other company. It counts as one trial.
    Mix(Vec<Trial>),
}

impl Step {
    fn of(trial: Trial) -> Self {
        Self::Trial(trial.topic(), trial)
    }

    /// The topic of each trial that it counts as.
    pub(super) fn topics(&self) -> Vec<Topic> {
        match self {
            Self::Trial(topic, _) => vec![*topic],
            Self::Machine(trials) => trials.iter().map(Trial::topic).collect(),
            Self::Mix(_) => vec![Topic::Mix],
        }
    }

    /// Whether it cannot start from a checkpoint.
    pub(super) fn needs_boot(&self) -> bool {
        match self {
            Self::Trial(_, trial) => trial.needs_boot(),
            Self::Machine(trials) | Self::Mix(trials) => trials.iter().any(Trial::needs_boot),
        }
    }
}

/// One shard's part of an audit, in rounds. A mix leaves out the quirks that failed in an earlier round.
pub(super) fn rounds(
    run: &Run,
    options: &Options,
    clean: &Attempt,
    shard: Shard,
) -> Vec<Vec<Step>> {
    if !options.only.is_empty() {
        let ours = shard.share_of(&options.only);
        return vec![ours.into_iter().map(Step::of).collect()];
    }
    let waivers = Waivers(&options.waived);
    let faults = faults::Faults::new(run, clean, waivers);
    let quirks = quirks::visible(run, clean, waivers, options.tries_defects);
    let mut machines =
        quirks::arrange(quirks, faults.error_on_ahci(), options.is_exhaustive, shard);

    let mut faults = faults.trials(options.is_exhaustive, shard).into_iter();
    let mut first = vec![Step::of(Trial::default())];
    for machine in machines.remove(0) {
        first.extend(faults.by_ref().take(FAULTS_PER_MACHINE).map(Step::of));
        first.push(machine);
    }
    first.extend(faults.map(Step::of));
    machines.insert(0, first);
    machines
}

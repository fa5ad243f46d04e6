//! Which quirks are tried, and which of them together.
//!
//! Most quirks pass, so a few machines with many of them each cover them all. One quirk can hide
//! the flaw that another would show. So those that can start from a checkpoint are laid out in a
//! grid, and each is tried with its row and with its column.

use headcrash_devices::Bus;
use headcrash_devices::{CommandRecord, Part, Quirk};
use headcrash_runner::Run;

use super::Step;
use crate::Shard;
use crate::executor::Attempt;
use crate::trial::{Duty, Topic, Trial};
use crate::waiver::Waivers;

/// The grid has a row and a column for each so many quirks, up to the most.
const QUIRKS_PER_ROW: usize = 5;
const MOST_ROWS: usize = 4;

/// A trial of each quirk that this guest could notice.
pub(super) fn visible(
    run: &Run,
    clean: &Attempt,
    waivers: Waivers,
    with_defects: bool,
) -> Vec<Trial> {
    let disks = &clean.report.setup.disks[..run.disks.len()];
    let buses = &clean.report.observed.buses_used;
    let commands = || clean.evidence.commands.iter().filter(|it| !it.in_firmware);
    let is_to_disk = |command: &CommandRecord| command.disk < disks.len();
    let is_used = |part| match part {
        Part::Ahci => buses.contains(&Bus::Ahci),
        Part::Ide => buses.contains(&Bus::Ide),
        Part::Controller => !buses.is_empty(),
        Part::Disk => commands().any(is_to_disk),
        Part::Queue => commands().any(|it| it.tag.is_some()),
        Part::Optical => !commands().all(is_to_disk),
        Part::Memory => true,
    };
    let fits = |quirk| match quirk {
        // That would cut a larger disk short.
        Quirk::NoLba48 => disks.iter().all(|disk| disk.sectors < 1 << 28),
        // Smaller or unaligned transfers show that the image is laid out in 512-byte sectors, and
        // SeaBIOS knows no others.
        Quirk::Sector4kn => {
            let is_changed = |it: &&CommandRecord| {
                is_to_disk(it) && disks[it.disk].may_be_4kn && it.lba.is_some()
            };
            let is_aligned = |it: &CommandRecord| {
                !it.in_firmware
                    && [it.lba.unwrap_or(0), it.sectors]
                        .iter()
                        .all(|it| it.is_multiple_of(4096 / 512))
            };
            let mut transfers = clean.evidence.commands.iter().filter(is_changed).peekable();
            transfers.peek().is_some() && transfers.all(is_aligned)
        }
        _ => true,
    };
    let wanted = Quirk::ALL.iter().copied().filter(|&quirk| {
        (quirk.is_legal() || with_defects)
            && !run.quirks.contains(&quirk)
            && is_used(quirk.part())
            && fits(quirk)
    });
    let trials = wanted.map(|quirk| trial_of(quirk, run));
    let is_possible = |trial: &Trial| {
        (trial.quirks.iter()).all(|&ours| run.quirks.iter().all(|given| !given.contradicts(ours)))
    };
    trials
        .filter(|it| is_possible(it) && !waivers.cover_trial(it))
        .collect()
}

/// The quirk, with what it needs to show.
pub(super) fn trial_of(quirk: Quirk, run: &Run) -> Trial {
    let needed = quirk.needs().filter(|it| !run.quirks.contains(it));
    Trial::of_quirks(needed.into_iter().chain([quirk]).collect())
}

/// Puts the trials into steps, in rounds. `error` is the trial of `tfes-only`, if there can be one.
pub(super) fn arrange(
    trials: Vec<Trial>,
    error: Option<Trial>,
    is_exhaustive: bool,
    shard: Shard,
) -> Vec<Vec<Step>> {
    let (mut alone, mut mixable) = (Vec::new(), Vec::new());
    for trial in trials {
        let topic = trial.topic();
        if topic == Topic::Quirk(Quirk::TfesOnly) {
            alone.extend(error.clone().map(|error| Step::Trial(topic, error.into())));
        } else if is_mixable(&trial) {
            alone.extend(is_exhaustive.then(|| Step::of(trial.clone())));
            mixable.push(trial);
        } else {
            alone.push(Step::of(trial));
        }
    }
    // Each round needs the results of the last, so one shard has them all.
    mixable.retain(|_| shard.takes(0));
    let (booted, others): (Vec<_>, Vec<_>) = mixable.into_iter().partition(Trial::needs_boot);
    let size = others.len().div_ceil(QUIRKS_PER_ROW).clamp(1, MOST_ROWS);
    let mut rows = pack(&booted, 1, |_| 0);
    rows.extend(pack(&others, size, |index| index % size));
    let mut columns = pack(&others, size, |index| index / size % size);
    columns.retain(|column| !rows.contains(column));
    let mut all = pack(&[booted, others].concat(), 1, |_| 0);
    all.truncate(1);
    all.retain(|it| !rows.contains(it) && !columns.contains(it));

    let mut first = Vec::new();
    match is_exhaustive {
        true => columns.extend(rows.into_iter().filter(|row| row.len() > 1)),
        false => first.extend(rows.into_iter().map(Step::Machine)),
    }
    first.extend(shard.share_of(&alone));
    let mixes = |machines: Vec<Vec<Trial>>| machines.into_iter().map(Step::Mix).collect();
    vec![first, mixes(columns), mixes(all)]
}

/// A grown disk is not compared with the clean run's, and a mix may print what it finds. So the
/// judge would see less of such a trial in a mix, or less of the mix. A long wait is made just once.
fn is_mixable(trial: &Trial) -> bool {
    !trial.grows_disks() && trial.duty() == Duty::Work && trial.stall().is_zero()
}

/// Puts each trial into the machine that `place` gives for its index, or into the next that it suits.
fn pack(trials: &[Trial], count: usize, place: impl Fn(usize) -> usize) -> Vec<Vec<Trial>> {
    let mut machines = vec![Vec::<Trial>::new(); count];
    for (index, trial) in trials.iter().enumerate() {
        let mut order = (place(index)..machines.len()).chain(0..place(index));
        match order.find(|&it| machines[it].iter().all(|other| go_together(trial, other))) {
            Some(index) => machines[index].push(trial.clone()),
            None => machines.push(vec![trial.clone()]),
        }
    }
    machines.retain(|machine| !machine.is_empty());
    machines
}

fn go_together(ours: &Trial, theirs: &Trial) -> bool {
    let clash = |a: Quirk, b: Quirk| a == b || a.contradicts(b) || a.masks(b);
    !(ours.quirks.iter()).any(|&a| theirs.quirks.iter().any(|&b| clash(a, b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn every_quirk() -> Vec<Trial> {
        let quirks = Quirk::ALL
            .iter()
            .map(|&it| it.needs().into_iter().chain([it]));
        quirks.map(|it| Trial::of_quirks(it.collect())).collect()
    }

    fn steps(is_exhaustive: bool, shard: &str) -> Vec<Step> {
        let error = "tfes-only+unc".parse().ok();
        arrange(every_quirk(), error, is_exhaustive, shard.parse().unwrap()).concat()
    }

    #[test]
    fn each_quirk_counts_once_however_the_work_is_shared() {
        let expected = Vec::from_iter(Quirk::ALL.iter().copied().map(Topic::Quirk));
        for is_exhaustive in [false, true] {
            for shards in [&["1/1"][..], &["1/3", "2/3", "3/3"]] {
                let steps = shards.iter().flat_map(|it| steps(is_exhaustive, it));
                let mut topics = Vec::from_iter(steps.flat_map(|it| it.topics()));
                topics.retain(|&it| it != Topic::Mix);
                topics.sort();
                assert_eq!(topics, expected);
            }
        }
    }

    #[test]
    fn few_machines_boot_and_none_has_quirks_that_clash() {
        let steps = steps(false, "1/1");
        assert!(
            steps.iter().filter(|it| it.needs_boot()).count() <= 4,
            "{steps:?}"
        );
        for step in steps {
            let (Step::Machine(trials) | Step::Mix(trials)) = step else {
                continue;
            };
            for (index, trial) in trials.iter().enumerate() {
                assert!(
                    trials[..index].iter().all(|it| go_together(trial, it)),
                    "{trial}"
                );
            }
        }
    }
}

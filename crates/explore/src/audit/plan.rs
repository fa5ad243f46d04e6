//! The trials of an audit, in an order that spreads a short budget as widely as it can.

use std::collections::{BTreeMap, VecDeque};
use std::num::NonZeroU64;

use headcrash_devices::{CommandResult, Quirk};
use headcrash_faults::{Op, Rule};
use headcrash_runner::Run;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::options::Options;
use crate::Shard;
use crate::executor::Attempt;
use crate::trial::{Topic, Trial};
use crate::waiver::Waivers;

const MIXES: u64 = 12;
/// A drive spins up once, so that is tried at only this many commands of a class.
const SPIN_UPS: usize = 2;
/// A fault starts from a checkpoint and a quirk from a boot, so this many faults go with each quirk.
const FAULTS_PER_QUIRK: usize = 4;

/// The faults that are tried at each command, the most telling first.
const FAULTS: [&str; 12] = [
    "unc,op=read",
    "abrt,op=write",
    "delay,for=50ms,op=read",
    "spurious-irq,op=read",
    "abrt,op=identify",
    "abrt,op=flush",
    "cache-loss,op=flush",
    "delay,for=3s",
    "delay,for=50ms,op=any",
    "spurious-irq,op=any",
    "abrt,op=any",
    "icrc",
];

/// One shard's part of an audit.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) trials: Vec<Trial>,
    /// The seed of each mix. Mixes come last, since they leave out the quirks that fail alone.
    pub(super) mixes: Vec<u64>,
    mixable: Vec<Quirk>,
}

impl Plan {
    pub(super) fn new(run: &Run, options: &Options, clean: &Attempt, shard: Shard) -> Self {
        if !options.only.is_empty() {
            return Self {
                trials: shard.share_of(&options.only),
                ..Self::default()
            };
        }
        let waivers = Waivers(&options.waived);
        let mut quirks = quirks_to_try(run, waivers, clean);
        let mixable = Vec::from_iter(quirks.iter().copied().filter(|it| !it.grows_disks()));
        quirks.retain(|&quirk| shard.takes(quirk as u64));

        let mut faults = in_turns(fault_series(waivers, clean, shard)).into_iter();
        let mut trials = vec![Trial::default()];
        for quirk in quirks {
            trials.extend(faults.by_ref().take(FAULTS_PER_QUIRK));
            trials.push(Trial::of_quirks(vec![quirk]));
        }
        trials.extend(faults);
        let mixes = (0..MIXES).filter(|&mix| mixable.len() > 1 && shard.takes(mix));
        Self {
            trials,
            mixes: Vec::from_iter(mixes.map(|it| xxh3_64_with_seed(&it.to_le_bytes(), run.seed))),
            mixable,
        }
    }

    /// Each quirk is in or out as by the toss of a coin, so a dozen mixes hold nearly every pair.
    pub(super) fn mix(&self, seed: u64, fails_alone: impl Fn(Quirk) -> bool) -> Trial {
        let is_drawn = |quirk: Quirk| xxh3_64_with_seed(quirk.name().as_bytes(), seed) & 1 == 0;
        let mut chosen: Vec<Quirk> = Vec::new();
        for &quirk in &self.mixable {
            if is_drawn(quirk)
                && !fails_alone(quirk)
                && !chosen.iter().any(|it| it.contradicts(quirk))
            {
                chosen.push(quirk);
            }
        }
        Trial::of_quirks(chosen)
    }
}

/// For each fault, disk and class of command, the trials that strike those commands.
fn fault_series(waivers: Waivers, clean: &Attempt, shard: Shard) -> Vec<Vec<Trial>> {
    let (targets, mut planned, mut series) = (targets(clean), Vec::new(), Vec::new());
    for (index, fault) in (0..).zip(FAULTS) {
        let fault: Rule = fault.parse().expect("these are rules");
        for (&(disk, op), numbers) in &targets {
            let strike = |nth| {
                let rule = fault.narrowed(disk, op, NonZeroU64::new(nth)?, NonZeroU64::MIN);
                rule.map(Trial::of_rule)
            };
            let Some(first) =
                strike(1).filter(|it| !waivers.cover_trial(it) && !planned.contains(it))
            else {
                continue;
            };
            let most = if first.topic() == Topic::SpinUp {
                SPIN_UPS
            } else {
                usize::MAX
            };
            let ours = numbers
                .iter()
                .take(most)
                .filter(|&nth| shard.takes(nth + index));
            series.push(ours.copied().filter_map(strike).collect());
            planned.push(first);
        }
    }
    series
}

/// The legal quirks that the machine can take, the most often met first.
fn quirks_to_try(run: &Run, waivers: Waivers, clean: &Attempt) -> Vec<Quirk> {
    let disks = &clean.report.setup.disks[..run.disks.len()];
    let fits = |quirk: Quirk| match quirk {
        // That would cut a larger disk short.
        Quirk::NoLba48 => disks.iter().all(|disk| disk.sectors < 1 << 28),
        _ => !quirk.grows_disks() || !disks.is_empty(),
    };
    let is_new = |quirk: Quirk| {
        (run.quirks.iter()).all(|&given| given != quirk && !given.contradicts(quirk))
    };
    let is_wanted = |&quirk: &Quirk| {
        quirk.is_legal() && fits(quirk) && is_new(quirk) && !waivers.has(quirk.name())
    };
    Quirk::ALL.iter().copied().filter(is_wanted).collect()
}

/// For each disk and class, the numbers of the guest's own commands.
///
/// Commands between the same two console lines are likely to be alike, as a boot loader's hundreds
/// of reads are. So every such stretch gives one before any gives a second. The last stretch is
/// first, since that is the workload.
fn targets(clean: &Attempt) -> BTreeMap<(usize, Op), Vec<u64>> {
    let mut stretches: BTreeMap<_, BTreeMap<usize, Vec<u64>>> = BTreeMap::new();
    let evidence = &clean.evidence;
    for (command, &line) in evidence.commands.iter().zip(&clean.console_lines) {
        if command.result == CommandResult::Ok
            && !command.in_firmware
            && command.disk < evidence.disks.len()
        {
            let of_class = stretches.entry((command.disk, command.op)).or_default();
            of_class.entry(line).or_default().extend(command.nth);
        }
    }
    let in_order = |stretches: BTreeMap<usize, Vec<u64>>| {
        in_turns(spread(stretches.into_values().rev().map(spread).collect()))
    };
    (stretches.into_iter())
        .map(|(class, stretches)| (class, in_order(stretches)))
        .collect()
}

/// The first item of each list, then the second of each, and so on.
fn in_turns<T>(lists: Vec<Vec<T>>) -> Vec<T> {
    let mut turns = Vec::from_iter(lists.into_iter().flat_map(|it| it.into_iter().enumerate()));
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, item)| item).collect()
}

/// The first, the last, and then the middle of each gap in turn.
fn spread<T>(items: Vec<T>) -> Vec<T> {
    let last = items.len().saturating_sub(1);
    let (mut order, mut gaps) = (vec![0, last], VecDeque::from([(0, last)]));
    while let Some((low, high)) = gaps.pop_front() {
        if high - low > 1 {
            let middle = low.midpoint(high);
            order.push(middle);
            gaps.extend([(low, middle), (middle, high)]);
        }
    }
    let mut items = Vec::from_iter(items.into_iter().map(Some));
    (order.into_iter())
        .filter_map(|index| items.get_mut(index)?.take())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_has_each_item_once_and_its_ends_first() {
        assert_eq!(spread((0..9).collect()), [0, 8, 4, 2, 6, 1, 3, 5, 7]);
        for len in 0..20 {
            let mut items = spread((0..len).collect());
            items.sort();
            assert_eq!(items, Vec::from_iter(0..len));
        }
    }
}

//! Which trial comes next, so that whatever the budget allows is spread as widely as it can be.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::num::NonZeroU64;
use std::time::Duration;

use headcrash_devices::{Bus, Quirk};
use headcrash_faults::{Op, Rule};
use headcrash_runner::Run;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::bench::Evidence;
use super::lessons;
use super::options::Options;
use super::topic::Topic;
use super::trial::Trial;
use crate::Shard;

const MIXES: u64 = 12;
/// A drive spins up once, so that is tried at only this many commands of a class.
const SPIN_UPS: usize = 2;
/// A trial is quick if the clean run costs this many times as much, as checkpoints can make it.
const QUICK: u32 = 3;
/// During the opening, quick trials get up to this part of the time.
const QUICK_PARTS: u32 = 3;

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

/// Trials that are alike.
enum Series {
    List(VecDeque<Trial>),
    /// The numbers of the mixes that are left.
    Mixes(VecDeque<u64>),
    /// A fault, and the numbers of the commands that it has yet to strike.
    Points {
        fault: Rule,
        disk: usize,
        op: Op,
        left: VecDeque<u64>,
    },
}

pub(super) struct Plan {
    /// Each series, with the time that it has had.
    series: Vec<(Series, Duration)>,
    /// The series to take one trial from first, in order. After them, each gets an equal time.
    opening: VecDeque<usize>,
    /// The series of errors that have had a quick trial. Another error can show another problem, so
    /// they need not wait for the opening to end.
    quick: BTreeSet<usize>,
    /// What a trial is taken to cost until it is over.
    usual_cost: Duration,
    mixable: Vec<Quirk>,
    seed: u64,
    /// By the topic of each trial, how many are planned.
    pub(super) planned: BTreeMap<Topic, usize>,
}

impl Plan {
    pub(super) fn new(run: &Run, options: &Options, clean: &Evidence, shard: Shard) -> Self {
        let mut plan = Self {
            series: Vec::new(),
            opening: VecDeque::new(),
            quick: BTreeSet::new(),
            usual_cost: clean.cost,
            mixable: Vec::new(),
            seed: run.seed,
            planned: BTreeMap::new(),
        };
        if !options.only.is_empty() {
            let ours = (0..)
                .zip(&options.only)
                .filter(|(index, _)| shard.takes(*index));
            let series = plan.add_list(ours.map(|(_, trial)| trial.clone()).collect());
            plan.opening.extend(options.only.iter().map(|_| series));
            return plan;
        }
        let unchanged = plan.add_list(vec![Trial::default()]);

        let quirks = quirks_to_try(run, options, clean);
        plan.mixable = Vec::from_iter(quirks.iter().copied().filter(|it| !it.grows_disks()));
        let buses = Vec::from_iter(run.disks.iter().chain(&run.cdroms).map(|disk| disk.bus));
        let has_its_bus =
            |quirk: &Quirk| lessons::bus_of(*quirk).is_none_or(|bus: Bus| buses.contains(&bus));
        let ours = quirks
            .into_iter()
            .filter(|&quirk| shard.takes(quirk as u64));
        let (near, far): (Vec<_>, Vec<_>) = ours.partition(has_its_bus);
        let [near, far] = [near, far].map(|quirks| {
            let count = quirks.len();
            let trials = quirks.into_iter().map(|it| Trial::of_quirks(vec![it]));
            vec![plan.add_list(trials.collect()); count]
        });
        let faults = plan.add_faults(options, clean, shard);

        plan.opening.push_back(unchanged);
        // In turns, so that a guest with time for a dozen runs meets some of each.
        for index in 0..near.len().max(faults.len()) {
            plan.opening
                .extend(faults.get(index).into_iter().chain(near.get(index)));
        }
        plan.opening.extend(far);
        let can_mix = plan.mixable.len() > 1;
        let mixes = VecDeque::from_iter((0..MIXES).filter(|&mix| can_mix && shard.takes(mix)));
        plan.planned.insert(Topic::Mix, mixes.len());
        plan.series.push((Series::Mixes(mixes), Duration::ZERO));
        plan
    }

    fn add_list(&mut self, trials: Vec<Trial>) -> usize {
        for trial in &trials {
            *self.planned.entry(trial.topic()).or_default() += 1;
        }
        self.series
            .push((Series::List(trials.into()), Duration::ZERO));
        self.series.len() - 1
    }

    /// Returns the numbers of the new series.
    fn add_faults(&mut self, options: &Options, clean: &Evidence, shard: Shard) -> Vec<usize> {
        let (points, first) = (points(clean), self.series.len());
        let mut taken = Vec::new();
        for (index, fault) in (0..).zip(FAULTS) {
            let fault: Rule = fault.parse().expect("these are rules");
            for (&(disk, op), points) in &points {
                let Some(trial) = strike(&fault, disk, op, 1) else {
                    continue;
                };
                if options.waives(&trial) || taken.contains(&trial) {
                    continue;
                }
                let most = if trial.topic() == Topic::SpinUp {
                    SPIN_UPS
                } else {
                    usize::MAX
                };
                let ours = points
                    .iter()
                    .take(most)
                    .filter(|&nth| shard.takes(nth + index));
                let left = VecDeque::from_iter(ours.copied());
                *self.planned.entry(trial.topic()).or_default() += left.len();
                let fault = fault.clone();
                self.series.push((
                    Series::Points {
                        fault,
                        disk,
                        op,
                        left,
                    },
                    Duration::ZERO,
                ));
                taken.push(trial);
            }
        }
        (first..self.series.len()).collect()
    }

    /// Whether each kind of trial has had a turn.
    pub(super) fn is_past_opening(&self) -> bool {
        self.opening.is_empty()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.series.iter().all(|(series, _)| series.is_empty())
    }

    /// The next trial, and its series. A quirk that fails alone would hide the others of a mix, so
    /// mixes wait until no quirk `is_being_tried`.
    pub(super) fn next(
        &mut self,
        is_being_tried: bool,
        fails_alone: impl Fn(Quirk) -> bool,
    ) -> Option<(Trial, usize)> {
        loop {
            let index = self.next_series(is_being_tried)?;
            let (series, spent) = &mut self.series[index];
            let trial = match series {
                Series::List(trials) => trials.pop_front(),
                Series::Points {
                    fault,
                    disk,
                    op,
                    left,
                } => left
                    .pop_front()
                    .and_then(|nth| strike(fault, *disk, *op, nth)),
                Series::Mixes(left) => left.pop_front().map(|number| {
                    let sound = self
                        .mixable
                        .iter()
                        .copied()
                        .filter(|&quirk| !fails_alone(quirk));
                    mix(sound, xxh3_64_with_seed(&number.to_le_bytes(), self.seed))
                }),
            };
            if let Some(trial) = trial {
                *spent += self.usual_cost;
                return Some((trial, index));
            }
        }
    }

    fn next_series(&mut self, mixes_wait: bool) -> Option<usize> {
        let poorest = |is_wanted: &dyn Fn(usize, &Series) -> bool| {
            let open = (self.series.iter().enumerate())
                .filter(|(index, (series, _))| !series.is_empty() && is_wanted(*index, series));
            Some(open.min_by_key(|(_, (_, spent))| *spent)?.0)
        };
        if self.opening.is_empty() {
            return poorest(&|_, series| !(mixes_wait && matches!(series, Series::Mixes(_))));
        }
        let of_quick: Duration = self.quick.iter().map(|&index| self.series[index].1).sum();
        let of_all: Duration = self.series.iter().map(|(_, spent)| *spent).sum();
        let quick =
            poorest(&|index, _| of_quick < of_all / QUICK_PARTS && self.quick.contains(&index));
        quick.or_else(|| self.opening.pop_front())
    }

    /// A series whose trials hang or wait gets fewer of them, and one with quick trials more.
    pub(super) fn charge(&mut self, trial: &Trial, index: usize, cost: Duration) {
        let spent = &mut self.series[index].1;
        *spent = (*spent + cost).saturating_sub(self.usual_cost);
        if matches!(trial.topic(), Topic::Error(_)) && cost * QUICK < self.usual_cost {
            self.quick.insert(index);
        }
    }

    /// Takes back a trial that was cut short.
    pub(super) fn postpone(&mut self, trial: Trial, series: usize) {
        match &mut self.series[series].0 {
            Series::Mixes(left) => left.push_back(MIXES + left.len() as u64),
            _ => self
                .series
                .push((Series::List([trial].into()), Duration::ZERO)),
        }
    }

    /// What a trial was planned as. A mix stays one, however few quirks were left for it.
    pub(super) fn topic_of(&self, trial: &Trial, series: usize) -> Topic {
        match self.series[series].0 {
            Series::Mixes(_) => Topic::Mix,
            _ => trial.topic(),
        }
    }
}

impl Series {
    fn is_empty(&self) -> bool {
        match self {
            Self::List(trials) => trials.is_empty(),
            Self::Mixes(left) | Self::Points { left, .. } => left.is_empty(),
        }
    }
}

fn strike(fault: &Rule, disk: usize, op: Op, nth: u64) -> Option<Trial> {
    let rule = fault.narrowed(disk, op, NonZeroU64::new(nth)?, NonZeroU64::MIN);
    rule.map(Trial::of_rule)
}

/// The legal quirks that the machine can take, the most often met first.
fn quirks_to_try(run: &Run, options: &Options, clean: &Evidence) -> Vec<Quirk> {
    let sectors = || {
        clean
            .report
            .setup
            .disks
            .iter()
            .take(run.disks.len())
            .map(|disk| disk.sectors)
    };
    let fits = |quirk: Quirk| match quirk {
        // That would cut a larger disk short.
        Quirk::NoLba48 => sectors().all(|sectors| sectors < 1 << 28),
        _ => !quirk.grows_disks() || !run.disks.is_empty(),
    };
    let is_new = |quirk: Quirk| {
        (run.quirks.iter()).all(|&given| given != quirk && !given.contradicts(quirk))
    };
    let is_wanted = |&quirk: &Quirk| {
        quirk.is_legal() && fits(quirk) && is_new(quirk) && !options.waives_name(quirk.name())
    };
    lessons::quirks().filter(is_wanted).collect()
}

/// Each quirk is in or out as by the toss of a coin, so a dozen mixes hold nearly every pair.
fn mix(quirks: impl Iterator<Item = Quirk>, seed: u64) -> Trial {
    let mut chosen: Vec<Quirk> = Vec::new();
    for quirk in quirks.filter(|quirk| xxh3_64_with_seed(quirk.name().as_bytes(), seed) & 1 == 0) {
        if !chosen.iter().any(|other| other.contradicts(quirk)) {
            chosen.push(quirk);
        }
    }
    Trial::of_quirks(chosen)
}

/// For each disk and class, the numbers of the guest's own commands.
///
/// Commands between the same two console lines are likely to be alike, as a boot loader's hundreds
/// of reads are. So every such stretch gives one before any gives a second. The last is first,
/// since that is the workload.
fn points(clean: &Evidence) -> BTreeMap<(usize, Op), Vec<u64>> {
    let mut stretches: BTreeMap<_, BTreeMap<usize, Vec<u64>>> = BTreeMap::new();
    let disks = clean.report.setup.disks.len();
    for command in clean
        .traffic
        .of_guest()
        .filter(|command| command.disk < disks)
    {
        let of_class = stretches.entry((command.disk, command.op)).or_default();
        of_class
            .entry(command.stretch)
            .or_default()
            .extend(command.nth);
    }
    let in_turns = |stretches: BTreeMap<usize, Vec<u64>>| {
        let stretches = spread(stretches.into_values().rev().map(spread).collect());
        let mut turns = Vec::from_iter(
            stretches
                .into_iter()
                .flat_map(|it| it.into_iter().enumerate()),
        );
        turns.sort_by_key(|(turn, _)| *turn);
        turns.into_iter().map(|(_, nth)| nth).collect()
    };
    (stretches.into_iter())
        .map(|(class, stretches)| (class, in_turns(stretches)))
        .collect()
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

//! Which commands the faults strike.
//!
//! A driver's flaws lie in its code, and ten thousand commands come from a few places in it. Every
//! caller must pass an error up, so one is tried for each whole call stack. Waits and recovery are
//! up to the driver and its direct callers. The other faults meet only the driver, and are tried for
//! each command, such as READ DMA EXT.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

use headcrash_devices::{Bus, CommandRecord, Quirk};
use headcrash_disk::ExtentMap;
use headcrash_faults::{Op, Rule};
use headcrash_runner::Run;

use crate::Shard;
use crate::executor::Attempt;
use crate::trial::{Topic, Trial};
use crate::waiver::Waivers;

/// Call stacks are found without symbols, and one can look like several. This bounds their cost.
const MOST_STACKS: usize = 32;

/// The commands that a fault takes to be alike, so that it strikes one of them.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Alike {
    Stack,
    /// The innermost functions of the stack.
    Caller,
    Command,
}

/// What a command needs for a fault to matter.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Needs {
    Nothing,
    /// The fault strikes its middle.
    SeveralSectors,
    SataLink,
    /// The fault strikes the flush with the most to lose.
    UnflushedWrite,
}

struct Fault {
    kind: &'static str,
    ops: &'static [Op],
    alike: Alike,
    /// Which of the like commands it strikes, in quarters from the first to the last. These differ
    /// from fault to fault, so that a guest with a single call stack still gets a sample.
    quarter: usize,
    needs: Needs,
}

/// The most telling come first.
#[rustfmt::skip]
const FAULTS: [Fault; 15] = {
    use Alike::*;
    use Needs::*;
    use Op::*;
    const fn fault(kind: &'static str, ops: &'static [Op], alike: Alike, quarter: usize, needs: Needs) -> Fault {
        Fault { kind, ops, alike, quarter, needs }
    }
    [
        // The last read finds older data in its buffer, and nothing overwrites the last write.
        fault("unc",            &[Read],                     Stack,   4, Nothing),
        fault("abrt",           &[Write, Flush, Trim],       Stack,   4, Nothing),
        fault("delay,for=50ms", &[Read, Write, Flush, Trim], Caller,  4, Nothing),
        fault("spurious-irq",   &Op::ALL,                    Command, 2, Nothing),
        fault("abrt",           &[Identify, Other],          Stack,   0, Nothing),
        fault("cache-loss",     &[Flush],                    Stack,   0, UnflushedWrite),
        // After the first, the most work is left to show whether the drive is used again.
        fault("abrt",           &[Read],                     Caller,  0, Nothing),
        fault("icrc",           &[Write],                    Caller,  0, Nothing),
        fault("unc",            &[Read, Write],              Command, 2, SeveralSectors),
        fault("delay,for=3s",   &[Read, Write, Flush, Trim], Command, 0, Nothing),
        fault("link-drop",      &[Read, Write],              Command, 3, SataLink),
        fault("delay,for=50ms", &[Identify, Other],          Command, 0, Nothing),
        fault("icrc",           &[Read],                     Command, 1, Nothing),
        fault("idnf",           &[Read],                     Command, 2, Nothing),
        fault("idnf",           &[Write],                    Command, 2, Nothing),
    ]
};

/// A command of the clean run that a fault can strike.
#[derive(Clone, Copy)]
struct Target<'a> {
    command: &'a CommandRecord,
    bus: Bus,
    /// For a flush that has something to store: how many of those sectors are never written again.
    final_sectors: Option<u64>,
}

pub(super) struct Faults<'a> {
    targets: Vec<Target<'a>>,
    waivers: Waivers<'a>,
}

impl<'a> Faults<'a> {
    pub(super) fn new(run: &Run, clean: &'a Attempt, waivers: Waivers<'a>) -> Self {
        let buses = Vec::from_iter(run.disks.iter().chain(&run.cdroms).map(|disk| disk.bus));
        Self::of_commands(clean.evidence.of_guest(), &buses, waivers)
    }

    fn of_commands(
        commands: impl Iterator<Item = &'a CommandRecord>,
        buses: &[Bus],
        waivers: Waivers<'a>,
    ) -> Self {
        let known = commands.filter(|it| it.disk < buses.len());
        let mut targets = Vec::from_iter(known.map(|command| Target {
            command,
            bus: buses[command.disk],
            final_sectors: None,
        }));
        // By disk: the index of the next flush, and the sectors that are written later.
        let mut later = vec![(None, ExtentMap::default()); buses.len()];
        for index in (0..targets.len()).rev() {
            let command = targets[index].command;
            let (flush, written) = &mut later[command.disk];
            match (command.op, command.lba) {
                (Op::Flush, _) => *flush = Some(index),
                (Op::Write | Op::Trim, Some(lba)) if !command.fua => {
                    let sectors = lba..lba + command.sectors;
                    let kept: u64 = written
                        .gaps(sectors.clone())
                        .map(|it| it.end - it.start)
                        .sum();
                    (flush.iter())
                        .for_each(|&it| *targets[it].final_sectors.get_or_insert(0) += kept);
                    written.insert(sectors, ());
                }
                _ => {}
            }
        }
        targets.retain(|it| it.command.nth.is_some());
        Self { targets, waivers }
    }

    /// Each fault has a turn on each disk before any has a second. The exhaustive plan then goes on
    /// with every other command.
    pub(super) fn trials(&self, is_exhaustive: bool, shard: Shard) -> Vec<Trial> {
        let (mut chosen, mut others) = (Vec::new(), Vec::new());
        for (index, fault) in (0..).zip(&FAULTS) {
            let strikes = |targets: Vec<Target>| {
                let ours = targets
                    .into_iter()
                    .filter(|it| shard.takes(index + it.nth()));
                Vec::from_iter(ours.filter_map(|it| self.strike(fault, it)))
            };
            let targets = self.targets.iter().copied().filter(|it| it.suits(fault));
            for class in groups(targets, |it| (it.command.disk, it.command.op)) {
                let picked = fault.pick(&class);
                // A drive spins up once, and each of those trials takes seconds.
                if is_exhaustive
                    && strikes(picked.clone())
                        .iter()
                        .all(|it| it.topic() != Topic::SpinUp)
                {
                    let is_left =
                        |target: &Target| picked.iter().all(|it| it.nth() != target.nth());
                    others.push(strikes(spread(class.into_iter().filter(is_left).collect())));
                }
                chosen.push(strikes(picked));
            }
        }
        [in_turns(chosen), in_turns(others)].concat()
    }

    /// An error under `tfes-only`, which shows in no other way.
    pub(super) fn error_on_ahci(&self) -> Option<Trial> {
        let errors = FAULTS[..2].iter().flat_map(|fault| {
            let suits = move |it: &&Target| it.bus == Bus::Ahci && it.suits(fault);
            self.strike(fault, *self.targets.iter().rfind(suits)?)
        });
        let mut trial = errors.into_iter().next()?;
        trial.quirks.push(Quirk::TfesOnly);
        Some(trial)
    }

    /// `None` if it is waived.
    fn strike(&self, fault: &Fault, target: Target) -> Option<Trial> {
        let CommandRecord {
            disk, op, sectors, ..
        } = *target.command;
        let offset = if fault.needs == Needs::SeveralSectors {
            sectors / 2
        } else {
            0
        };
        let (kind, nth) = (fault.kind, target.nth());
        let rule = format!("{kind},disk={disk},op={op},nth={nth},offset={offset}");
        let trial = Trial::of_rule(rule.parse::<Rule>().expect("the table has rules"));
        (!self.waivers.cover_trial(&trial)).then_some(trial)
    }
}

impl Fault {
    /// One command of each like group. The last groups come first, since those are the workload's.
    fn pick<'a>(&self, class: &[Target<'a>]) -> Vec<Target<'a>> {
        let groups = groups(class.iter().copied(), |Target { command, .. }| {
            match self.alike {
                Alike::Stack => (command.name, command.caller),
                Alike::Caller => (command.name, command.caller >> 32),
                Alike::Command => (command.name, 0),
            }
        });
        let picked = groups.iter().rev().filter_map(|group| match self.needs {
            Needs::UnflushedWrite => group
                .iter()
                .rev()
                .max_by_key(|it| it.final_sectors)
                .copied(),
            _ => group
                .get(group.len().checked_sub(1)? * self.quarter / 4)
                .copied(),
        });
        spread(picked.collect())
            .into_iter()
            .take(MOST_STACKS)
            .collect()
    }
}

impl Target<'_> {
    fn nth(&self) -> u64 {
        self.command.nth.unwrap_or(1)
    }

    fn suits(&self, fault: &Fault) -> bool {
        fault.ops.contains(&self.command.op)
            && match fault.needs {
                Needs::Nothing => true,
                Needs::SeveralSectors => self.command.sectors > 1,
                Needs::SataLink => self.bus == Bus::Ahci,
                Needs::UnflushedWrite => self.final_sectors.is_some(),
            }
    }
}

/// The items with equal keys, in the order in which each key first comes.
fn groups<T, K: Eq + Hash>(items: impl Iterator<Item = T>, key: impl Fn(&T) -> K) -> Vec<Vec<T>> {
    let (mut groups, mut indices) = (Vec::<Vec<T>>::new(), HashMap::new());
    for item in items {
        let index = *indices.entry(key(&item)).or_insert(groups.len());
        groups.resize_with(indices.len(), Vec::new);
        groups[index].push(item);
    }
    groups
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

    /// Reads a header, and then copies so many blocks, flushing each.
    fn copy(blocks: usize) -> Vec<CommandRecord> {
        let block = [(Op::Read, 2), (Op::Write, 3), (Op::Flush, 4)];
        let steps = [(Op::Flush, 0), (Op::Read, 1)]
            .into_iter()
            .chain(block.repeat(blocks));
        let mut counts = [0; Op::ALL.len()];
        Vec::from_iter(steps.map(|(op, caller)| {
            counts[op as usize] += 1;
            CommandRecord {
                name: op.name(),
                op,
                caller,
                lba: (op != Op::Flush).then_some(counts[op as usize] * 8),
                sectors: if op == Op::Flush { 0 } else { 8 },
                nth: Some(counts[op as usize]),
                ..CommandRecord::default()
            }
        }))
    }

    fn plan(commands: &[CommandRecord], bus: Bus, is_exhaustive: bool) -> Vec<String> {
        let faults = Faults::of_commands(commands.iter(), &[bus], Waivers(&[]));
        Vec::from_iter(
            faults
                .trials(is_exhaustive, Shard::WHOLE)
                .iter()
                .map(Trial::to_string),
        )
    }

    #[test]
    fn a_longer_workload_gets_no_more_trials() {
        let counts = [1, 10, 1000].map(|blocks| plan(&copy(blocks), Bus::Ahci, false).len());
        assert_eq!(counts, [counts[0]; 3]);
    }

    #[test]
    fn each_stack_is_struck_and_only_by_faults_that_can_matter() {
        let trials = plan(&copy(10), Bus::Ide, false);
        for wanted in [
            "unc,disk=0,op=read,nth=1",
            "unc,disk=0,op=read,nth=11",
            "unc,disk=0,op=read,nth=6,offset=4",
            "cache-loss,disk=0,op=flush,nth=2",
        ] {
            assert!(trials.iter().any(|it| it == wanted), "{wanted}: {trials:?}");
        }
        let is_idle =
            |it: &String| it.starts_with("link-drop") || it == "cache-loss,disk=0,op=flush,nth=1";
        assert!(!trials.iter().any(is_idle), "{trials:?}");
    }

    #[test]
    fn the_exhaustive_plan_starts_with_the_short_one_and_repeats_nothing() {
        let (short, mut long) = (
            plan(&copy(10), Bus::Ahci, false),
            plan(&copy(10), Bus::Ahci, true),
        );
        assert_eq!(long[..short.len()], short);
        assert_eq!(
            long.iter()
                .filter(|it| it.starts_with("abrt,disk=0,op=write"))
                .count(),
            10
        );
        let count = long.len();
        long.sort();
        long.dedup();
        assert_eq!(long.len(), count);
    }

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

//! The faults of a sweep: each chosen kind at each command that it can strike.

use std::collections::BTreeMap;
use std::num::{NonZeroU64, NonZeroUsize};
use std::str::FromStr;

use headcrash_faults::{Kind, Op, Rule};
use serde::Serialize;

use crate::Shard;

/// How many commands of each class each disk was given.
pub(super) type Commands = BTreeMap<(usize, Op), u64>;

/// A fault kind with its settings, and perhaps `disk=` and `op=`: a rule that picks no command.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern(Rule);

impl Pattern {
    /// Parses a list such as `unc,abrt,op=write,delay,for=1s`: a kind starts each pattern.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, String> {
        let words: Vec<_> = text.split(',').collect();
        let is_setting = |word: &str| {
            let mut keys = Kind::ALL.iter().flat_map(|kind| kind.keys());
            word.contains('=') || keys.any(|key| word.trim().eq_ignore_ascii_case(key))
        };
        words
            .chunk_by(|_, next| is_setting(next))
            .map(|words| words.join(",").parse())
            .collect()
    }

    /// The rule, which would strike every command that the pattern covers.
    pub fn rule(&self) -> &Rule {
        &self.0
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let rule = Rule::from_str(text).map_err(|error| error.to_string())?;
        match rule.picking_key() {
            Some(key) => Err(format!(
                "a sweep picks the commands itself, so leave out '{key}'"
            )),
            None => Ok(Self(rule)),
        }
    }
}

/// One kind of fault, at each command of one class on one disk.
#[derive(Clone, Debug, Serialize)]
pub struct Series {
    /// The kind, with its settings.
    pub kind: String,
    /// The disk's number.
    pub disk: usize,
    /// The class of command.
    pub op: Op,
    /// How many such commands the clean run gave.
    pub commands: u64,
    /// How many of them are struck, by all shards together.
    pub chosen: u64,
    /// Its pattern's place in the list.
    #[serde(skip)]
    pattern: usize,
}

/// Every series that has a fault, with all its commands chosen.
pub(super) fn series(patterns: &[Pattern], commands: &Commands) -> Vec<Series> {
    let mut all = Vec::new();
    for (index, Pattern(pattern)) in patterns.iter().enumerate() {
        for (&(disk, op), &count) in commands {
            let covers = |Pattern(other): &Pattern| {
                let first = other.narrowed(disk, op, NonZeroU64::MIN, NonZeroU64::MIN);
                other.kind() == pattern.kind() && first.is_some()
            };
            if count > 0 && patterns.iter().position(covers) == Some(index) {
                all.push(Series {
                    kind: pattern.kind().to_string(),
                    disk,
                    op,
                    commands: count,
                    chosen: count,
                    pattern: index,
                });
            }
        }
    }
    all
}

/// Shares `runs` out in rounds, so that no series gets a second run before each has a first.
pub(super) fn sample(series: &mut [Series], runs: NonZeroUsize, seed: u64) {
    let mut open = Vec::from_iter(series);
    fastrand::Rng::with_seed(seed).shuffle(&mut open);
    open.iter_mut().for_each(|series| series.chosen = 0);
    let mut left = runs.get();
    while left > 0 && !open.is_empty() {
        open.truncate(left);
        left -= open.len();
        open.retain_mut(|series| {
            series.chosen += 1;
            series.chosen < series.commands
        });
    }
}

impl Series {
    /// The numbers of the chosen commands: one from each of so many equal stretches.
    fn numbers(&self, seed: u64) -> Vec<u64> {
        let name = (self.pattern << 16 | self.disk << 8 | self.op as usize) as u64;
        let mut random = fastrand::Rng::with_seed(fastrand::Rng::with_seed(seed).u64(..) ^ name);
        let border = |part: u64| {
            (u128::from(part) * u128::from(self.commands) / u128::from(self.chosen)) as u64
        };
        let draw = |part| random.u64(border(part)..border(part + 1)) + 1;
        (0..self.chosen).map(draw).collect()
    }
}

/// This shard's faults. A fault's shard depends on nothing but the fault and the patterns, so
/// shards agree even if their clean runs differ by a few commands.
pub(super) fn list(
    patterns: &[Pattern],
    series: &[Series],
    (burst, seed): (NonZeroU64, u64),
    shard: Shard,
) -> Vec<Rule> {
    let mut faults = Vec::new();
    for series in series {
        let Series {
            disk, op, pattern, ..
        } = *series;
        let at = |nth| (patterns[pattern].0).narrowed(disk, op, NonZeroU64::new(nth)?, burst);
        let numbers = series.numbers(seed).into_iter();
        let ours = numbers.filter(|nth| shard.takes(nth + (pattern + disk) as u64 + op as u64));
        faults.extend(ours.filter_map(at));
    }
    faults
}

#[cfg(test)]
mod tests {
    use super::*;

    fn listed(patterns: &str, burst: u64, shard: &str) -> Vec<String> {
        let commands = [
            ((0, Op::Read), 2),
            ((0, Op::Identify), 1),
            ((1, Op::Write), 1),
        ]
        .into();
        let patterns = Pattern::parse_list(patterns).unwrap();
        let faults = list(
            &patterns,
            &series(&patterns, &commands),
            (burst.try_into().unwrap(), 0),
            shard.parse().unwrap(),
        );
        faults.iter().map(Rule::to_string).collect()
    }

    #[test]
    fn each_kind_strikes_each_command_that_it_covers_once() {
        let expected = [
            "unc,disk=0,op=read,nth=1",
            "unc,disk=0,op=read,nth=2",
            "delay,for=1s,disk=1,op=write,nth=1",
            "abrt,disk=0,op=identify,nth=1",
        ];
        assert_eq!(
            listed("unc,delay,for=1s,disk=1,unc,abrt,op=identify", 1, "1/1"),
            expected
        );
        let bursts = [
            "unc,disk=0,op=read,times=3",
            "unc,disk=0,op=read,after=1,times=3",
        ];
        assert_eq!(listed("unc", 3, "1/1"), bursts);
        assert!(
            Pattern::parse_list("unc,nth=1")
                .unwrap_err()
                .contains("'nth'")
        );
    }

    #[test]
    fn a_sample_takes_each_series_in_turn_and_spreads_over_it() {
        let commands = [
            ((0, Op::Read), 1000),
            ((0, Op::Flush), 2),
            ((1, Op::Read), 50),
        ]
        .into();
        let patterns = Pattern::parse_list("abrt").unwrap();
        let chosen = |runs: usize, seed| {
            let mut all = series(&patterns, &commands);
            sample(&mut all, runs.try_into().unwrap(), seed);
            Vec::from_iter(all.iter().map(|series| series.numbers(seed)))
        };
        let counts = |runs| Vec::from_iter(chosen(runs, 1).iter().map(Vec::len));
        assert_eq!(counts(3), [1, 1, 1]);
        assert_eq!(counts(22), [10, 2, 10]);
        assert_eq!(counts(9999), [1000, 2, 50]);
        assert_eq!(counts(2).iter().max(), Some(&1));
        let tenths = chosen(22, 1)
            .remove(0)
            .into_iter()
            .map(|nth| (nth - 1) / 100);
        assert!(tenths.eq(0..10));
        assert!(chosen(22, 1) == chosen(22, 1) && chosen(22, 1) != chosen(22, 2));
    }

    #[test]
    fn shards_partition_the_faults() {
        let mut whole = listed("unc,abrt,icrc", 1, "1/1");
        let mut parts = ["1/3", "2/3", "3/3"]
            .map(|shard| listed("unc,abrt,icrc", 1, shard))
            .concat();
        whole.sort();
        parts.sort();
        assert_eq!(parts, whole);
    }
}

//! The name of one crash state.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Serialize, Serializer};

/// The most losses that a name can list, which bounds the memory that its ranges expand to.
const MAX_LOSSES: u64 = 1 << 24;

/// A write or trim that is lost, or one physical sector of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Loss {
    pub(super) change: u64,
    /// The lost sector, counted from the write's first. `None` loses the whole change.
    pub(super) sector: Option<u32>,
}

/// A crash state of one log, written `CUT[:LOSSES][@CONSOLE]`.
///
/// `CUT` commands have completed. Of the changes that have been issued and are not durable, all
/// survive but the listed ones: `40:7,9-11,12.0-3` loses changes 7 and 9 to 11, and the first four
/// physical sectors of change 12. With `@CONSOLE` the power is cut earlier, when the console has
/// shown that many bytes, and the changes that were issued after that are absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    cut: u64,
    console: Option<u64>,
    /// In ascending order.
    losses: Vec<Loss>,
}

impl State {
    pub(super) fn new(cut: u64, console: Option<u64>, mut losses: Vec<Loss>) -> Self {
        losses.sort_unstable();
        losses.dedup();
        Self {
            cut,
            console,
            losses,
        }
    }

    pub(crate) fn cut(&self) -> u64 {
        self.cut
    }

    /// The length of the console, if that is shorter than at the cut.
    pub(super) fn earlier_console(&self) -> Option<u64> {
        self.console
    }

    pub(super) fn with_losses(&self, losses: Vec<Loss>) -> Self {
        Self::new(self.cut, self.console, losses)
    }

    pub(super) fn has_tear(&self) -> bool {
        self.losses.iter().any(|loss| loss.sector.is_some())
    }

    pub(super) fn losses(&self) -> &[Loss] {
        &self.losses
    }

    /// The losses, grouped by change.
    pub(super) fn lost_changes(&self) -> impl Iterator<Item = &[Loss]> {
        self.losses.chunk_by(|a, b| a.change == b.change)
    }

    /// The losses of one change: none, the whole, or sectors.
    pub(super) fn losses_of(&self, change: u64) -> &[Loss] {
        let start = self.losses.partition_point(|loss| loss.change < change);
        &self.losses[start..self.losses.partition_point(|loss| loss.change <= change)]
    }

    pub(super) fn loses(&self, loss: Loss) -> bool {
        [
            Loss {
                sector: None,
                ..loss
            },
            loss,
        ]
        .iter()
        .any(|loss| self.losses.binary_search(loss).is_ok())
    }

    /// Whether it loses each sector that `other` tears off, and some of each change that `other`
    /// loses whole.
    pub(super) fn loses_all_of(&self, other: &Self) -> bool {
        other.losses.iter().all(|&loss| match loss.sector {
            Some(_) => self.loses(loss),
            None => !self.losses_of(loss.change).is_empty(),
        })
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.cut)?;
        let follows = |a: &Loss, b: &Loss| match (a.sector, b.sector) {
            (None, None) => b.change - a.change == 1,
            (Some(before), Some(after)) => a.change == b.change && after - before == 1,
            _ => false,
        };
        for (index, run) in self.losses.chunk_by(follows).enumerate() {
            write!(f, "{}{}", if index == 0 { ':' } else { ',' }, run[0].change)?;
            if let Some(sector) = run[0].sector {
                write!(f, ".{sector}")?;
            }
            if let [_, .., last] = run {
                write!(f, "-{}", last.sector.map_or(last.change, u64::from))?;
            }
        }
        (self.console).map_or(Ok(()), |console| write!(f, "@{console}"))
    }
}

impl FromStr for State {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text.trim())
            .ok_or("expected a state as `headcrash crash` prints it, such as 40:7,9-11")
    }
}

fn parse(text: &str) -> Option<State> {
    let (text, console) = match text.split_once('@') {
        Some((text, console)) => (text, Some(console.parse().ok()?)),
        None => (text, None),
    };
    let (cut, list) = text.split_once(':').unwrap_or((text, ""));
    let mut losses = Vec::new();
    for item in list.split_terminator(',') {
        let (change, numbers) = match item.split_once('.') {
            Some((change, sectors)) => (Some(change.parse().ok()?), sectors),
            None => (None, item),
        };
        for number in parse_range(numbers, MAX_LOSSES - losses.len() as u64)? {
            losses.push(match change {
                Some(change) => Loss {
                    change,
                    sector: Some(number.try_into().ok()?),
                },
                None => Loss {
                    change: number,
                    sector: None,
                },
            });
        }
    }
    Some(State::new(cut.parse().ok()?, console, losses))
}

fn parse_range(text: &str, longest: u64) -> Option<RangeInclusive<u64>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
    (last.checked_sub(first)? < longest).then_some(first..=last)
}

impl Serialize for State {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_round_trip_and_nonsense_is_refused() {
        for name in ["0", "3@0", "3:1@17", "40:7,9-11,12.0-3,12.5,13.6,14"] {
            assert_eq!(name.parse::<State>().unwrap().to_string(), name);
        }
        assert_eq!("4:3,2,2".parse::<State>().unwrap().to_string(), "4:2-3");
        for name in [
            "",
            "x",
            "4:3-2",
            "4:1.",
            "4:1-99999999999999",
            "4:1.5000000000",
            "4:,1",
            "4:1@",
        ] {
            assert!(name.parse::<State>().is_err(), "{name}");
        }
    }
}

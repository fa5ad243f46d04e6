//! Which volatile changes survive, in a form whose size does not grow with their number.

use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::state::{Loss, State};
use super::timeline::Timeline;

/// The least that can be kept or lost: a change's number, and the number of a part of it.
pub(super) type Atom = (u64, u32);

/// The atoms of one change.
pub(super) fn atoms_of(change: u64) -> Range<Atom> {
    (change, 0)..(change + 1, 0)
}

#[derive(Clone, Debug)]
pub(super) enum Selection {
    /// Keeps these atoms.
    Within(Range<Atom>),
    /// Keeps all but these atoms.
    Without(Range<Atom>),
    /// Keeps these atoms, which are sorted.
    Only(Vec<Atom>),
    /// Keeps each change up to number `last`, with odds of `sixteenths` in 16. Some of those are
    /// torn.
    Random {
        seed: u64,
        last: u64,
        sixteenths: u64,
    },
}

impl Selection {
    pub(super) const NOTHING: Self = Self::Only(Vec::new());
    pub(super) const EVERYTHING: Self = Self::Without((0, 0)..(0, 0));

    pub(super) fn keeps(&self, atom: Atom) -> bool {
        match self {
            Self::Within(range) => range.contains(&atom),
            Self::Without(range) => !range.contains(&atom),
            Self::Only(atoms) => atoms.binary_search(&atom).is_ok(),
            &Self::Random {
                seed,
                last,
                sixteenths,
            } => {
                let (change, part) = atom;
                let whole = draw(seed, change);
                let is_torn = whole >> 62 == 0;
                let odds = if is_torn {
                    draw(whole, part.into())
                } else {
                    whole
                };
                change <= last && odds % 16 < sixteenths
            }
        }
    }

    /// The state that this selects at the timeline's crash point, while the console has this
    /// length.
    pub(super) fn state(&self, timeline: &Timeline, torn: bool, console: u64) -> State {
        let mut losses = Vec::new();
        for volatile in timeline.volatile_at(console) {
            let change = volatile.number;
            let parts = || timeline.parts(volatile, torn).map(|(part, _)| part);
            if parts().any(|part| self.keeps((change, part))) {
                let lost = parts().filter(|&part| !self.keeps((change, part)));
                losses.extend(lost.map(|part| Loss {
                    change,
                    sector: Some(part),
                }));
            } else {
                losses.push(Loss {
                    change,
                    sector: None,
                });
            }
        }
        let console = (console < timeline.console()).then_some(console);
        State::new(timeline.cut(), console, losses)
    }
}

/// Seeded bits for `subject`. A hash, unlike a generator, gives them in any order.
pub(super) fn draw(seed: u64, subject: u64) -> u64 {
    xxh3_64_with_seed(&subject.to_le_bytes(), seed)
}

//! The sorts of state, and a sample of bounded size in which each sort has a share.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::candidate::{Candidate, Occurrence};
use super::model::DigestModel;
use super::selection::{Selection, atoms_of, draw};
use super::timeline::Timeline;

/// A state that is of several sorts counts as the first of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sort {
    /// The end of the run, with everything kept and with nothing. If the states of whole writes
    /// all fit, those too.
    Required,
    /// Every change before some one, and no other.
    Prefix,
    /// Every change but one.
    Omission,
    /// Any subset of whole writes.
    Random,
    /// One change alone.
    Survivor,
    /// A write that breaks off, or that lacks one sector.
    Tear,
    /// Any subset, in which some writes are torn.
    RandomTorn,
}

impl Sort {
    /// What one state adds to its sort's load. A full sample keeps the loads equal, so a sort's
    /// share is inverse to this. Prefixes and omissions find most bugs, and get most places.
    fn cost(self) -> usize {
        match self {
            Self::Required => 0,
            Self::Prefix | Self::Omission => 2,
            Self::Random | Self::Tear => 7,
            Self::Survivor | Self::RandomTorn => 14,
        }
    }
}

/// A state's sort, its turn, and seeded bits. Within a sort, the lowest are chosen.
pub(super) type Rank = (Sort, u64, u64);

pub(super) struct Sample {
    pub(super) limit: usize,
    /// By digest.
    chosen: HashMap<u64, (Rank, Candidate)>,
    /// The ranks of each sort's states, with their digests.
    ranks: BTreeMap<Sort, BTreeSet<(Rank, u64)>>,
    /// The sorts of which some state found no place.
    incomplete: BTreeSet<Sort>,
}

impl Sample {
    pub(super) fn new(limit: usize) -> Self {
        Self {
            limit,
            chosen: HashMap::new(),
            ranks: BTreeMap::new(),
            incomplete: BTreeSet::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.chosen.len()
    }

    pub(super) fn has_all_prefixes_and_omissions(&self) -> bool {
        (self.incomplete.first()).is_none_or(|&sort| sort > Sort::Omission)
    }

    pub(super) fn into_candidates(self) -> Vec<Candidate> {
        self.chosen.into_values().map(|(_, it)| it).collect()
    }

    /// The sort that gives up a state next, after its load. The first state of a sort is no load,
    /// so that even a small sample has every sort.
    fn most_loaded(&self) -> Option<(usize, Sort)> {
        let loads = (self.ranks.iter())
            .filter_map(|(&sort, ranks)| Some((ranks.len().checked_sub(1)? * sort.cost(), sort)));
        loads.max()
    }

    /// Whether a state of this rank would get a place. If not, its sort counts as incomplete.
    pub(super) fn admits(&mut self, rank @ (sort, ..): Rank) -> bool {
        let own = self.ranks.get(&sort);
        let load = own.map_or(0, BTreeSet::len) * sort.cost();
        let has_place = self.len() < self.limit
            || Some((load, sort)) < self.most_loaded()
            || (own.and_then(BTreeSet::last)).is_some_and(|&(worst, _)| rank < worst);
        if !has_place {
            self.incomplete.insert(sort);
        }
        has_place
    }

    /// Adds a state, which may be known already.
    pub(super) fn offer(&mut self, rank: Rank, digest: u64, occurrence: Occurrence) {
        let Some((earlier, mut known)) = self.chosen.remove(&digest) else {
            return self.add(rank, Candidate::new(digest, occurrence));
        };
        (self.ranks.entry(earlier.0).or_default()).remove(&(earlier, digest));
        known.add(occurrence);
        self.add(rank.min(earlier), known);
    }

    /// Adds a state that is not in the sample, and drops another if there are then too many.
    pub(super) fn add(&mut self, rank: Rank, candidate: Candidate) {
        (self.ranks.entry(rank.0).or_default()).insert((rank, candidate.digest));
        self.chosen.insert(candidate.digest, (rank, candidate));
        if self.len() > self.limit
            && let Some((_, sort)) = self.most_loaded()
            && let Some((_, worst)) = self.ranks.entry(sort).or_default().pop_last()
        {
            self.chosen.remove(&worst);
            self.incomplete.insert(sort);
        }
    }

    /// Widens the span of the state with this digest, if it has been chosen.
    pub(super) fn note_recurrence(&mut self, digest: u64, occurrence: Occurrence) {
        if let Some((_, known)) = self.chosen.get_mut(&digest) {
            known.add(occurrence);
        }
    }
}

/// The states of a crash point that one change describes, or with `torn`, one sector of a change.
pub(super) fn simple_states<'a>(
    timeline: &'a Timeline,
    torn: bool,
    seed: u64,
) -> impl Iterator<Item = (Rank, Selection)> + 'a {
    let ends = (0..).zip([Selection::EVERYTHING, Selection::NOTHING]);
    let ends = (ends.filter(move |_| timeline.is_at_end() && !torn))
        .map(|(turn, selection)| ((Sort::Required, turn, 0), selection));
    let of_changes = timeline.volatile().iter().flat_map(move |volatile| {
        let seed = draw(seed, volatile.number);
        let before = |atom| Selection::Within((0, 0)..atom);
        let mut states = Vec::new();
        if torn {
            let parts = timeline.parts(volatile, true).count() as u32;
            for part in (0..parts).filter(|_| parts > 1) {
                let atom = (volatile.number, part);
                // Each write has one tear before any has another.
                let is_first = u64::from(part) == 1 + seed % u64::from(parts - 1);
                states.push((Sort::Tear, u64::from(!is_first), before(atom)));
                states.push((Sort::Tear, 1, Selection::Without(atom..(atom.0, part + 1))));
            }
        } else {
            let whole = atoms_of(volatile.number);
            states.push((Sort::Prefix, 0, before(whole.start)));
            states.push((Sort::Survivor, 0, Selection::Within(whole.clone())));
            if timeline.becomes_durable_next(volatile) {
                states.push((Sort::Omission, 0, Selection::Without(whole)));
            }
        }
        (0..)
            .zip(states)
            .map(move |(index, (sort, turn, selection))| {
                ((sort, turn, draw(seed, index)), selection)
            })
    });
    ends.chain(of_changes)
}

/// Each crash point has its turn before any has another.
pub(super) fn random_rank(torn: bool, seed: u64, turn: u64) -> Rank {
    let sort = if torn { Sort::RandomTorn } else { Sort::Random };
    (sort, turn, draw(seed, turn))
}

pub(super) fn random_states(model: &DigestModel, seed: u64) -> impl Iterator<Item = Selection> {
    let atoms: Vec<_> = model.steps.iter().map(|step| step.atom).collect();
    (0..).map(move |turn| {
        let seed = draw(!seed, turn);
        // Half of them end early, as a cut before this crash point would.
        let last = atoms
            .get((seed >> 8) as usize % (2 * atoms.len()))
            .map_or(u64::MAX, |atom| atom.0);
        Selection::Random {
            seed,
            last,
            sixteenths: [2, 8, 8, 15][seed as usize % 4],
        }
    })
}

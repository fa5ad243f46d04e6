//! Tells the states of one moment apart by content, without building them.
//!
//! The edges of all volatile changes cut the disks into *cells*. In a state, each cell holds what
//! is durable, or what the last kept change put there. Digests add up, so a state's digest is the
//! durable one plus a difference for each cell.

use std::collections::HashSet;
use std::io;
use std::ops::Range;

use headcrash_disk::Disk;
use headcrash_disk::log::{digest, digest_of_range};

use super::recording::Recording;
use super::selection::{Atom, Selection, draw};
use super::timeline::{Content, Follower, Timeline};
use crate::Error;

/// The digest of all that is durable, less that of the base images.
pub(super) struct DurableDigest<'a> {
    pub(super) recording: &'a Recording,
    pub(super) digest: u64,
}

impl Follower for DurableDigest<'_> {
    fn settle(
        &mut self,
        disk: usize,
        durable: &mut Disk,
        range: Range<u64>,
        content: Content,
    ) -> io::Result<()> {
        let old = digest_of_range(durable, range.clone())?;
        let new = digest_of(self.recording, range, content)?;
        self.digest = self.digest.wrapping_add(difference(disk, old, new));
        Ok(())
    }
}

fn digest_of(recording: &Recording, range: Range<u64>, content: Content) -> io::Result<u64> {
    let mut sum = 0u64;
    if let Content::Logged { shift } = content {
        recording.read(range, shift, |offset, data| {
            sum = sum.wrapping_add(digest(offset, data));
            Ok(())
        })?;
    }
    Ok(sum)
}

/// Weighted, so that the same data on another disk is another state.
fn difference(disk: usize, old: u64, new: u64) -> u64 {
    new.wrapping_sub(old).wrapping_mul(draw(0, disk as u64) | 1)
}

#[derive(Clone, Copy)]
struct Effect {
    cell: usize,
    /// From the durable content.
    difference: u64,
}

struct Step {
    atom: Atom,
    is_last_chance: bool,
    /// In the model's list, in the order of their cells.
    effects: Range<usize>,
}

pub(super) struct Model {
    durable: u64,
    is_at_end: bool,
    cells: usize,
    /// The atoms that can make a difference, in order.
    steps: Vec<Step>,
    effects: Vec<Effect>,
}

impl Model {
    pub(super) fn new(timeline: &mut Timeline, durable: u64, torn: bool) -> Result<Self, Error> {
        let mut edges = Vec::new();
        for volatile in timeline.volatile() {
            for range in timeline
                .parts(volatile, torn)
                .flat_map(|(_, part)| volatile.visible(part))
            {
                edges.extend([range.start, range.end].map(|offset| (volatile.change.disk, offset)));
            }
        }
        edges.sort_unstable();
        edges.dedup();

        let mut model = Self {
            durable,
            is_at_end: timeline.is_at_end(),
            cells: edges.len(),
            steps: Vec::new(),
            effects: Vec::new(),
        };
        let mut old_digests = vec![None; edges.len()];
        let mut has_changed = vec![false; edges.len()];
        for index in 0..timeline.volatile().len() {
            timeline.control.go_on()?;
            let volatile = timeline.volatile()[index].clone();
            let disk = volatile.change.disk;
            let cell_at = |offset| edges.partition_point(|&edge| edge < (disk, offset));
            for (part, range) in timeline.parts(&volatile, torn) {
                let first = model.effects.len();
                for cell in volatile
                    .visible(range)
                    .flat_map(|range| cell_at(range.start)..cell_at(range.end))
                {
                    let range = edges[cell].1..edges[cell + 1].1;
                    let old = match old_digests[cell] {
                        Some(known) => known,
                        None => *old_digests[cell]
                            .insert(digest_of_range(timeline.durable(disk), range.clone())?),
                    };
                    let new = digest_of(timeline.recording, range, volatile.content())?;
                    // Writing what is there matters only if an earlier change may have altered it.
                    has_changed[cell] |= new != old;
                    if has_changed[cell] {
                        model.effects.push(Effect {
                            cell,
                            difference: difference(disk, old, new),
                        });
                    }
                }
                if model.effects.len() > first {
                    let is_last_chance = timeline.is_last_chance(&volatile);
                    model.steps.push(Step {
                        atom: (volatile.number, part),
                        is_last_chance,
                        effects: first..model.effects.len(),
                    });
                }
            }
        }
        Ok(model)
    }

    /// The atoms that can make a difference, in order.
    pub(super) fn atoms(&self) -> impl Iterator<Item = Atom> {
        self.steps.iter().map(|step| step.atom)
    }

    /// Whether some state may be possible now and not at the next moment.
    pub(super) fn has_own_states(&self) -> bool {
        self.is_at_end || self.steps.iter().any(|step| step.is_last_chance)
    }

    /// The digest of a state, unless it is plain that the next moment has it too.
    pub(super) fn own_digest(&self, selection: &Selection) -> Option<u64> {
        let now = self.digest(|step| selection.keeps(step.atom));
        let later = || self.digest(|step| step.is_last_chance || selection.keeps(step.atom));
        (self.is_at_end || now != later()).then_some(now)
    }

    fn digest(&self, keeps: impl Fn(&Step) -> bool) -> u64 {
        let mut differences = vec![0; self.cells];
        for step in self.steps.iter().filter(|step| keeps(step)) {
            for effect in self.effects_of(step) {
                differences[effect.cell] = effect.difference;
            }
        }
        differences
            .into_iter()
            .fold(self.durable, u64::wrapping_add)
    }

    fn effects_of(&self, step: &Step) -> &[Effect] {
        &self.effects[step.effects.clone()]
    }

    /// Every state, once, with its digest; or `None` if there are more than `limit`.
    ///
    /// Each step is tried on each state found before it. So the cost follows the number of
    /// distinct states, not of subsets: a sector written 100 times has 101.
    pub(super) fn all_states(&self, limit: usize) -> Option<Vec<(u64, Selection)>> {
        // A state is its digest, and the state and step from which it was reached.
        let mut states: Vec<(u64, Option<(usize, &Step)>)> = vec![(self.durable, None)];
        let mut known = HashSet::from([self.durable]);
        for step in &self.steps {
            for parent in 0..states.len() {
                let mut digest = states[parent].0;
                for effect in self.effects_of(step) {
                    let replaced = path_to(&states, parent).find_map(|earlier| {
                        let effects = self.effects_of(earlier);
                        let index = effects.binary_search_by_key(&effect.cell, |other| other.cell);
                        index.ok().map(|index| effects[index].difference)
                    });
                    digest = digest
                        .wrapping_add(effect.difference)
                        .wrapping_sub(replaced.unwrap_or(0));
                }
                if known.insert(digest) {
                    states.push((digest, Some((parent, step))));
                }
                if states.len() > limit {
                    return None;
                }
            }
        }
        let selected = |index: usize| {
            let mut atoms: Vec<_> = path_to(&states, index).map(|step| step.atom).collect();
            atoms.reverse();
            (states[index].0, Selection::Only(atoms))
        };
        Some((0..states.len()).map(selected).collect())
    }
}

/// The steps that a state keeps, latest first.
fn path_to<'a>(
    states: &[(u64, Option<(usize, &'a Step)>)],
    index: usize,
) -> impl Iterator<Item = &'a Step> {
    std::iter::successors(states[index].1, |&(parent, _)| states[parent].1).map(|(_, step)| step)
}

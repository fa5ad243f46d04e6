//! Listing the distinct states of one moment.
//!
//! Start from the state that loses everything, and try each step on every state found so far. A
//! result with a known digest is dropped at once. So the cost follows the number of distinct
//! states, not of subsets: a sector that is written 100 times has 101.

use std::collections::HashSet;

use super::model::{Model, Step};
use super::selection::Selection;

/// A state, as an earlier one with one more step kept.
struct Found<'a> {
    digest: u64,
    /// That state's index, and the step. The first state has none.
    origin: Option<(usize, &'a Step)>,
}

/// Every state, once, with its digest; or `None` if there are more than `limit`.
pub(super) fn all_states(model: &Model, limit: usize) -> Option<Vec<(u64, Selection)>> {
    let mut states = vec![Found {
        digest: model.durable,
        origin: None,
    }];
    let mut known = HashSet::from([model.durable]);
    for step in &model.steps {
        for parent in 0..states.len() {
            let digest = digest_with(&states, parent, step);
            if known.insert(digest) {
                let origin = Some((parent, step));
                states.push(Found { digest, origin });
            }
            if states.len() > limit {
                return None;
            }
        }
    }
    let selected = |index: usize| {
        let mut atoms: Vec<_> = kept_steps(&states, index).map(|step| step.atom).collect();
        atoms.reverse();
        (states[index].digest, Selection::Only(atoms))
    };
    Some((0..states.len()).map(selected).collect())
}

/// The digest of state `index` if it keeps `step` too, which covers what its own steps wrote.
fn digest_with(states: &[Found], index: usize, step: &Step) -> u64 {
    step.effects
        .iter()
        .fold(states[index].digest, |digest, effect| {
            let covered = kept_steps(states, index).find_map(|earlier| {
                let place =
                    (earlier.effects).binary_search_by_key(&effect.cell, |other| other.cell);
                place.ok().map(|place| earlier.effects[place].difference)
            });
            (digest.wrapping_add(effect.difference)).wrapping_sub(covered.unwrap_or(0))
        })
}

/// The steps that state `index` keeps, latest first.
fn kept_steps<'a>(states: &[Found<'a>], index: usize) -> impl Iterator<Item = &'a Step> {
    let origins = std::iter::successors(states[index].origin, |&(parent, _)| states[parent].origin);
    origins.map(|(_, step)| step)
}

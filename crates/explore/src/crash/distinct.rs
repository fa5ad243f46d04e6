//! Listing the distinct states of one crash point.
//!
//! Start from the state that loses everything, and try each step on every state found so far. A
//! result with a known digest is dropped at once, unless it is possible earlier in the run. So the
//! cost follows the number of distinct states, not of subsets: a sector that is written 100 times
//! has 101.

use std::collections::HashMap;

use super::model::{DigestModel, Step};
use super::selection::Selection;

/// A subset of the steps, as an earlier subset with one more step.
struct Subset<'a> {
    digest: u64,
    /// The length of the console once all its steps had been issued.
    issued: u64,
    /// The earlier subset's index, and the step. The empty subset has none.
    origin: Option<(usize, &'a Step)>,
}

/// Every state once, or `None` if there are more than `limit`. Each comes with its digest, and with
/// the shortest console at which some subset of the issued changes gives it.
pub(super) fn all_states(model: &DigestModel, limit: usize) -> Option<Vec<(u64, Selection, u64)>> {
    let mut subsets = vec![Subset {
        digest: model.durable,
        issued: 0,
        origin: None,
    }];
    // Each state is the index of its earliest subset, and `places` finds a state by its digest.
    let (mut states, mut places) = (vec![0], HashMap::from([(model.durable, 0)]));
    for step in &model.steps {
        for parent in states.clone() {
            let digest = digest_with(&subsets, parent, step);
            let issued = subsets[parent].issued.max(step.issued);
            let place = *places.entry(digest).or_insert(states.len());
            match states.get_mut(place) {
                Some(known) if subsets[*known].issued <= issued => continue,
                Some(known) => *known = subsets.len(),
                None if place == limit => return None,
                None => states.push(subsets.len()),
            }
            subsets.push(Subset {
                digest,
                issued,
                origin: Some((parent, step)),
            });
        }
    }
    let selected = |index: usize| {
        let mut atoms: Vec<_> = kept_steps(&subsets, index).map(|step| step.atom).collect();
        atoms.reverse();
        let Subset { digest, issued, .. } = subsets[index];
        (digest, Selection::Only(atoms), issued)
    };
    Some(states.into_iter().map(selected).collect())
}

/// The digest of subset `index` with `step` added, whose data replaces that of the earlier steps.
fn digest_with(subsets: &[Subset], index: usize, step: &Step) -> u64 {
    step.effects
        .iter()
        .fold(subsets[index].digest, |digest, effect| {
            let covered = kept_steps(subsets, index).find_map(|earlier| {
                let place =
                    (earlier.effects).binary_search_by_key(&effect.cell, |other| other.cell);
                place.ok().map(|place| earlier.effects[place].difference)
            });
            (digest.wrapping_add(effect.difference)).wrapping_sub(covered.unwrap_or(0))
        })
}

/// The steps of subset `index`, latest first.
fn kept_steps<'a>(subsets: &[Subset<'a>], index: usize) -> impl Iterator<Item = &'a Step> {
    let next = |&(parent, _): &(usize, &Step)| subsets[parent].origin;
    std::iter::successors(subsets[index].origin, next).map(|(_, step)| step)
}

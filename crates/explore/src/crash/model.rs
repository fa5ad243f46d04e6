//! Gives the digest of any state of one crash point, without building that state.
//!
//! A state keeps some *atoms*: whole changes, or single sectors if writes can tear. Keeping an atom
//! is a [`Step`], which has an [`Effect`] on each cell that it covers. A later step's effect on a
//! cell replaces an earlier one's, as its data would. A state's digest is then the durable digest
//! plus the last effect on each cell.

use super::cells::Cells;
use super::digest::{difference, digest_of};
use super::selection::{Atom, Selection};
use super::timeline::{Timeline, VolatileChange};
use crate::Error;

/// What keeping an atom does to one cell.
#[derive(Clone, Copy)]
pub(super) struct Effect {
    pub(super) cell: usize,
    /// What the state's digest gains, compared with the cell's durable content.
    pub(super) difference: u64,
}

/// Keeping one atom.
pub(super) struct Step {
    pub(super) atom: Atom,
    /// The length of the console from which a state can keep the atom.
    pub(super) issued: u64,
    /// The atom becomes durable right after this crash point, so no later state loses it.
    becomes_durable_next: bool,
    /// In the order of their cells.
    pub(super) effects: Vec<Effect>,
}

pub(super) struct DigestModel {
    /// The digest of the state that loses everything.
    pub(super) durable: u64,
    /// In the order in which they completed. Atoms that can change nothing have none.
    pub(super) steps: Vec<Step>,
    cell_count: usize,
    may_end_any_state: bool,
}

/// Works out the steps of the volatile changes, one change after another.
struct StepFinder {
    cells: Cells,
    /// For each cell, whether an earlier step gives it other data than it has durably.
    is_altered: Vec<bool>,
    torn: bool,
}

impl StepFinder {
    fn steps_of(
        &mut self,
        volatile: &VolatileChange,
        timeline: &mut Timeline,
    ) -> Result<Vec<Step>, Error> {
        let mut steps = Vec::new();
        for (part, bytes) in timeline.parts(volatile, self.torn) {
            let mut effects = Vec::new();
            for visible in volatile.visible(bytes) {
                for cell in self.cells.within(volatile.change.disk, visible) {
                    effects.extend(self.effect(volatile, cell, timeline)?);
                }
            }
            if !effects.is_empty() {
                steps.push(Step {
                    atom: (volatile.number, part),
                    issued: volatile.earliest,
                    becomes_durable_next: timeline.becomes_durable_next(volatile),
                    effects,
                });
            }
        }
        Ok(steps)
    }

    /// Writing what is durable already has no effect, unless it undoes an earlier step.
    fn effect(
        &mut self,
        volatile: &VolatileChange,
        cell: usize,
        timeline: &mut Timeline,
    ) -> Result<Option<Effect>, Error> {
        let old = self.cells.durable_digest(cell, timeline)?;
        let new = digest_of(
            timeline.recording,
            self.cells.bytes(cell),
            volatile.content(),
        )?;
        self.is_altered[cell] |= new != old;
        Ok(self.is_altered[cell].then(|| Effect {
            cell,
            difference: difference(volatile.change.disk, old, new),
        }))
    }
}

impl DigestModel {
    /// Models the timeline's present crash point, whose durable content has the digest `durable`.
    pub(super) fn new(timeline: &mut Timeline, durable: u64, torn: bool) -> Result<Self, Error> {
        let cells = Cells::new(timeline, torn);
        let cell_count = cells.count();
        let mut finder = StepFinder {
            cells,
            is_altered: vec![false; cell_count],
            torn,
        };
        let mut steps = Vec::new();
        for index in 0..timeline.volatile().len() {
            timeline.control.go_on()?;
            let volatile = timeline.volatile()[index].clone();
            steps.extend(finder.steps_of(&volatile, timeline)?);
        }
        Ok(Self {
            durable,
            steps,
            cell_count,
            may_end_any_state: timeline.may_end_any_state(),
        })
    }

    /// Whether a sample needs this crash point. If nothing that matters becomes durable after it,
    /// each of its states is still possible at the next crash point, and is found there.
    pub(super) fn has_states_that_end_here(&self) -> bool {
        self.may_end_any_state || self.steps.iter().any(|step| step.becomes_durable_next)
    }

    /// The digest of a state, or `None` if it is better checked at the next crash point.
    ///
    /// The next crash point must keep the atoms that become durable in between. If keeping those
    /// too leaves this state as it is, the state is still possible then, and its span is longer
    /// there.
    pub(super) fn digest_if_it_ends_here(&self, selection: &Selection) -> Option<u64> {
        let now = self.digest(|step| selection.keeps(step.atom));
        let next = || self.digest(|step| step.becomes_durable_next || selection.keeps(step.atom));
        (self.may_end_any_state || now != next()).then_some(now)
    }

    /// The length of the console once every change that `selection` keeps had been issued.
    pub(super) fn last_issue(&self, selection: &Selection) -> u64 {
        let kept = self.steps.iter().filter(|step| selection.keeps(step.atom));
        kept.map(|step| step.issued).max().unwrap_or(0)
    }

    fn digest(&self, keeps: impl Fn(&Step) -> bool) -> u64 {
        let mut differences = vec![0; self.cell_count];
        for step in self.steps.iter().filter(|step| keeps(step)) {
            for effect in &step.effects {
                differences[effect.cell] = effect.difference;
            }
        }
        differences
            .into_iter()
            .fold(self.durable, u64::wrapping_add)
    }
}

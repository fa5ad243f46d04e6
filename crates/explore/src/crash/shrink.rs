//! Shrinking a failing state to the fewest losses that still fail.

use std::collections::HashSet;

use headcrash_disk::log::Standing;

use super::builder::StateBuilder;
use super::state::{Loss, State};
use crate::{Check, Error, Exit, Finished};

/// The most checks that shrinking one failure may run.
const BUDGET: usize = 400;
/// A check that times out counts as this many checks.
const TIMEOUT_COST: usize = 50;
/// A check that boots the guest counts as this many.
const REBOOT_COST: usize = 10;

pub(super) struct Shrunk {
    pub(super) state: State,
    /// `state` without the losses that only restore the order of queued writes.
    cause: Option<State>,
    pub(super) check: Finished,
    /// Whether keeping any one more change was seen to pass.
    pub(super) is_minimal: bool,
    /// Whether it has a torn write, and was seen to pass with that write whole or absent.
    pub(super) needs_tear: bool,
}

impl Shrunk {
    /// Whether `state`, of the same crash point, has all that makes this one fail.
    pub(super) fn accounts_for(&self, state: &State) -> bool {
        state.loses_all_of(self.cause.as_ref().unwrap_or(&self.state))
    }
}

/// `builder` is at the crash point of `state`, on which `check` ended as `finished`.
/// An interruption gives what has been reached.
pub(super) fn shrink(
    builder: &mut StateBuilder,
    check: &Check,
    state: State,
    finished: Finished,
) -> Result<Shrunk, Error> {
    let mut shrinker = Shrinker {
        builder,
        check,
        best: Shrunk {
            state,
            cause: None,
            check: finished,
            is_minimal: false,
            needs_tear: false,
        },
        passing: HashSet::new(),
        budget: BUDGET,
    };
    match shrinker.shrink() {
        Ok(()) | Err(Stop::OutOfBudget | Stop::Error(Error::Interrupted)) => Ok(shrinker.best),
        Err(Stop::Error(error)) => Err(error),
    }
}

/// Why shrinking ends early.
enum Stop {
    OutOfBudget,
    Error(Error),
}

/// Losses that are undone together.
type Group = Vec<Loss>;

struct Shrinker<'a, 'b> {
    builder: &'a mut StateBuilder<'b>,
    check: &'a Check,
    best: Shrunk,
    passing: HashSet<Vec<Loss>>,
    budget: usize,
}

impl Shrinker<'_, '_> {
    fn shrink(&mut self) -> Result<(), Stop> {
        self.lose_whole(|_| true)?;
        let all = self.lost_changes();
        let fewest = if all.is_empty() || self.fails(&[])? {
            0
        } else {
            self.bisect(all.clone())?
        };
        self.best.is_minimal = true;
        // A check need not be monotonic: some other, smaller set may fail as well.
        let mut subsets = 1usize;
        for size in 1..fewest {
            subsets = subsets.saturating_mul(all.len() + 1 - size) / size;
            if subsets > self.budget / 2 / self.cost()
                || self.any_fails(&all, size, &mut Vec::new())?
            {
                break;
            }
        }
        self.shrink_tears()?;
        self.restore_order()
    }

    fn lost_changes(&self) -> Vec<Group> {
        self.best.state.lost_changes().map(Vec::from).collect()
    }

    /// Tries the state in which the `chosen` writes are lost whole, if any of them is torn.
    fn lose_whole(&mut self, chosen: impl Fn(u64) -> bool) -> Result<bool, Stop> {
        let mut losses = self.best.state.losses().to_vec();
        for loss in losses.iter_mut().filter(|loss| chosen(loss.change)) {
            loss.sector = None;
        }
        losses.dedup();
        Ok(losses != self.best.state.losses() && self.fails(&[losses])?)
    }

    /// Leaves torn only the writes that have to be, each with as few lost sectors as will do.
    fn shrink_tears(&mut self) -> Result<(), Stop> {
        let mut has_changed = self.lose_whole(|_| true)?;
        for group in self.lost_changes() {
            has_changed |= self.lose_whole(|change| change == group[0].change)?;
        }
        if has_changed {
            self.bisect(self.lost_changes())?;
        }
        self.best.needs_tear = self.best.state.has_tear();
        if self.best.needs_tear {
            let sectors = self.best.state.losses().iter().map(|&loss| vec![loss]);
            let result = self.bisect(sectors.collect());
            self.best.needs_tear = self.best.state.has_tear();
            result?;
        }
        Ok(())
    }

    /// Leaves reordered only the writes that have to be.
    fn restore_order(&mut self) -> Result<(), Stop> {
        self.best.cause = Some(self.best.state.clone());
        let console = self.builder.console_length(&self.best.state);
        let volatile = self.builder.timeline().volatile_at(console);
        let copies = volatile.filter(|volatile| volatile.change.standing == Standing::Reordered);
        for change in Vec::from_iter(copies.map(|copy| copy.number)) {
            if self.best.state.losses_of(change).is_empty() {
                let copy = vec![Loss {
                    change,
                    sector: None,
                }];
                self.fails(&[self.best.state.losses().to_vec(), copy])?;
            }
        }
        Ok(())
    }

    fn cost(&self) -> usize {
        if self.check.reboots() { REBOOT_COST } else { 1 }
    }

    /// Delta debugging: drops ever smaller runs of `groups`, which fail together, until none can
    /// be dropped. Returns how many are left.
    fn bisect(&mut self, mut groups: Vec<Group>) -> Result<usize, Stop> {
        let mut run = groups.len().div_ceil(2);
        while groups.len() > 1 {
            let (before, mut start) = (groups.len(), 0);
            while start < groups.len() {
                let rest = [&groups[..start], &groups[groups.len().min(start + run)..]].concat();
                if self.fails(&rest)? {
                    groups = rest;
                } else {
                    start += run;
                }
            }
            if run == 1 && groups.len() == before {
                break;
            }
            run = run.min(groups.len()).div_ceil(2);
        }
        Ok(groups.len())
    }

    /// Tries `chosen` with each choice of `more` of `groups`.
    fn any_fails(
        &mut self,
        groups: &[Group],
        more: usize,
        chosen: &mut Vec<Group>,
    ) -> Result<bool, Stop> {
        if more == 0 {
            return self.fails(chosen);
        }
        for (index, group) in groups.iter().enumerate() {
            chosen.push(group.clone());
            if self.any_fails(&groups[index + 1..], more - 1, chosen)? {
                return Ok(true);
            }
            chosen.pop();
        }
        Ok(false)
    }

    /// Checks the state with these losses, and makes it the best if it fails.
    fn fails(&mut self, groups: &[Group]) -> Result<bool, Stop> {
        let losses = groups.concat();
        if self.passing.contains(&losses) {
            return Ok(false);
        }
        self.budget = self
            .budget
            .checked_sub(self.cost())
            .ok_or(Stop::OutOfBudget)?;
        let state = self.best.state.with_losses(losses.clone());
        self.builder.build(&state).map_err(Stop::Error)?;
        let finished = self.builder.run(self.check).map_err(Stop::Error)?;
        if finished.succeeded() {
            self.passing.insert(losses);
            return Ok(false);
        }
        if matches!(finished.exit, Exit::TimedOut | Exit::Reboot(124)) {
            self.budget = self.budget.saturating_sub(TIMEOUT_COST);
        }
        (self.best.state, self.best.check) = (state, finished);
        Ok(true)
    }
}

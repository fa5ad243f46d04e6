//! The checkpoints of one run, from which later runs start. Not part of the stable interface.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use headcrash_devices::{Headway, Quirk};
use headcrash_vmm::TimeControl;

use crate::monitor::SavedWatch;
use crate::{Backend, Run};

/// With so many, the part of a run that is repeated is small beside what follows the fault.
const MOST_CHECKPOINTS: usize = 128;
/// What they may take together, beyond the size of the guest's RAM.
const SPARE_BYTES: u64 = 256 << 20;

/// How a run begins.
#[derive(Clone, Default)]
pub enum Start {
    /// By booting.
    #[default]
    Boot,
    /// By booting, and it takes checkpoints.
    Saving(Checkpoints),
    /// From the last of these that is before its own rules, or else by booting.
    ///
    /// It must be the run that took them, but for its timeout and its files, and for rules and texts
    /// of `crash_on` that are added at the end. Its images may be copies.
    ///
    /// It may add quirks too. It then starts before the guest's first access to a disk controller,
    /// or boots if one of them needs that.
    Resuming(Checkpoints),
}

/// What checkpoints are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Runs with a fault at any command.
    Faults,
    /// Runs whose hard disks hold other data.
    OtherContent,
}

#[derive(Clone)]
pub(crate) struct Checkpoint {
    pub(crate) machine: headcrash_vmm::Checkpoint,
    pub(crate) watch: Arc<SavedWatch>,
}

/// Clones share them.
#[derive(Clone)]
pub struct Checkpoints(Arc<Mutex<Store>>);

struct Store {
    purpose: Purpose,
    /// In order, each with the memory that it takes beyond the one before.
    kept: Vec<(Checkpoint, usize)>,
    /// Of the run that took them.
    rules: usize,
    quirks: Vec<Quirk>,
    byte_limit: u64,
    problem: Option<String>,
    /// That run had input which later runs get in another way.
    is_spoilt: bool,
}

impl Checkpoints {
    /// None yet.
    pub fn new(purpose: Purpose) -> Checkpoints {
        Checkpoints(Arc::new(Mutex::new(Store {
            purpose,
            kept: Vec::new(),
            rules: 0,
            quirks: Vec::new(),
            byte_limit: 0,
            problem: None,
            is_spoilt: false,
        })))
    }

    fn store(&self) -> MutexGuard<'_, Store> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why the run stopped taking them, if it had to.
    pub fn problem(&self) -> Option<String> {
        self.store().problem.clone()
    }

    /// Whether they were dropped because the run had input from a pipe or file.
    pub fn are_spoilt(&self) -> bool {
        self.store().is_spoilt
    }

    /// Drops them. Returns whether there were any.
    pub fn clear(&self) -> bool {
        !std::mem::take(&mut self.store().kept).is_empty()
    }

    pub(crate) fn begin(&self, run: &Run) {
        let store = &mut *self.store();
        (store.rules, store.is_spoilt) = (run.rules.len(), false);
        store.quirks.clone_from(&run.quirks);
        store.byte_limit = run.memory.saturating_add(SPARE_BYTES);
    }

    pub(crate) fn spoil(&self) {
        let had_any = self.clear();
        self.store().is_spoilt = had_any;
    }

    pub(crate) fn give_up(&self, why: String) {
        self.store().problem = Some(why);
    }

    /// `Break` if no later one would be of use.
    pub(crate) fn add(&self, checkpoint: Checkpoint) -> ControlFlow<()> {
        let store = &mut *self.store();
        let headway = checkpoint.machine.headway();
        let is_for_content = store.purpose == Purpose::OtherContent;
        if is_for_content && headway.has_used_content {
            return ControlFlow::Break(());
        }
        // It is later than the last, which is of no more use if this serves the same runs.
        let serves = |it: &Headway| (it.commands(), it.has_used_controllers);
        (store.kept).pop_if(|(last, _)| {
            is_for_content || serves(last.machine.headway()) == serves(headway)
        });
        store.kept.push((checkpoint, 0));
        store.weigh(store.kept.len() - 1);
        while store.kept.len() > MOST_CHECKPOINTS || store.bytes() > store.byte_limit {
            let spare = (0..store.kept.len() - 1).filter(|&it| !store.is_last_for_quirks(it));
            let Some(index) = spare.min_by_key(|&it| store.worth(it)) else {
                return ControlFlow::Break(());
            };
            store.kept.remove(index);
            store.weigh(index);
        }
        ControlFlow::Continue(())
    }

    pub(crate) fn best_for(&self, run: &Run) -> Option<Checkpoint> {
        let store = self.store();
        let rules = run.rules.get(store.rules..)?;
        let added = Vec::from_iter(run.quirks.iter().filter(|it| !store.quirks.contains(it)));
        // A quirk that an empty optical drive would mask may take that drive out of the machine.
        let removes_drive =
            |it: &Quirk| it.masks(Quirk::EmptyCdrom) && !run.empty_cdroms.is_empty();
        if added.iter().any(|it| it.needs_boot() || removes_drive(it))
            || store.quirks.iter().any(|it| !run.quirks.contains(it))
        {
            return None;
        }
        let is_before = |(checkpoint, _): &(Checkpoint, _), spare| {
            let headway = checkpoint.machine.headway();
            (added.is_empty() || !headway.has_used_controllers)
                && rules.iter().all(|rule| headway.is_before(rule, spare))
        };
        let mut index = store
            .kept
            .partition_point(|it| is_before(it, 0))
            .checked_sub(1)?;
        // There `rdtsc` leaps at the start, which would end a wait that the guest has already begun.
        if run.is_clock_in_doubt()
            && rules.iter().any(|rule| rule.kind().makes_guest_wait())
            && !is_before(&store.kept[index], 1)
        {
            index = index.checked_sub(1)?;
        }
        Some(store.kept[index].0.clone())
    }
}

impl fmt::Debug for Checkpoints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Checkpoints({})", self.store().kept.len())
    }
}

impl Store {
    fn weigh(&mut self, index: usize) {
        let earlier = index.checked_sub(1).map(|it| &self.kept[it].0.machine);
        self.kept[index].1 = self.kept[index].0.machine.bytes_beyond(earlier);
    }

    fn bytes(&self) -> u64 {
        self.kept.iter().map(|(_, bytes)| *bytes as u64).sum()
    }

    /// Whether the guest first used a controller between that one and the next.
    fn is_last_for_quirks(&self, index: usize) -> bool {
        let has_used = |index: usize| self.kept[index].0.machine.headway().has_used_controllers;
        !has_used(index) && has_used(index + 1)
    }

    /// The time that one saves, over all the commands up to the next.
    fn worth(&self, index: usize) -> u128 {
        let machine = |index: usize| &self.kept[index].0.machine;
        let earlier = index.checked_sub(1).map(|it| machine(it).cost_of_boot());
        let saved = (machine(index).cost_of_boot()).saturating_sub(earlier.unwrap_or_default());
        let commands =
            machine(index + 1).headway().commands() - machine(index).headway().commands();
        saved.as_nanos() * u128::from(commands)
    }
}

impl Run {
    /// Whether its guest may tell the time by an `rdtsc` that follows neither a jump of the clock nor
    /// a checkpoint. The built-in guest does not.
    #[doc(hidden)]
    pub fn is_clock_in_doubt(&self) -> bool {
        !self.is_built_in()
            && self.backend != Backend::Hosted
            && headcrash_vmm::time_control() == TimeControl::AllButTsc
    }
}

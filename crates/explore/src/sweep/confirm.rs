//! Repeats from a real boot what a run with shortcuts has shown.

use std::collections::BTreeMap;

use headcrash_faults::Rule;
use headcrash_text::counted;

use super::report::{Outcome, Run};
use crate::shortcuts::Way;
use crate::{Control, Error};

/// Makes a run for each fault, but for those that an interruption leaves undone.
type Make<'a> = dyn FnMut(&[&Rule], Way) -> Result<Vec<Option<Run>>, Error> + 'a;

pub(super) struct Confirmer<'a> {
    pub(super) faults: &'a [Rule],
    /// One for each fault.
    pub(super) runs: &'a mut [Option<Run>],
    pub(super) is_clock_in_doubt: bool,
    pub(super) control: &'a Control,
    pub(super) make: &'a mut Make<'a>,
}

impl Confirmer<'_> {
    /// Repeats one run of each group that needs it, and if that ends otherwise, the whole group.
    pub(super) fn confirm(&mut self) -> Result<(), Error> {
        let groups = groups(self.faults, self.runs);
        let firsts = Vec::from_iter(groups.iter().map(|group| group[0]));
        let mut refuted = self.replace(&firsts, "from a real boot, one of each group")?;
        let is_refuted = |group: &&Vec<usize>| refuted.iter().any(|(index, _)| *index == group[0]);
        let others = groups
            .iter()
            .filter(is_refuted)
            .flat_map(|group| &group[1..]);
        let others = Vec::from_iter(others.copied());
        refuted.extend(self.replace(
            &others,
            "from a real boot, since one like them ended otherwise",
        )?);
        // There `rdtsc` can make a shortcut's own failure come and go too.
        if self.is_clock_in_doubt {
            return Ok(());
        }
        self.keep_races(refuted)
    }

    /// Puts real runs in the place of these. Returns those that had ended otherwise.
    fn replace(&mut self, indices: &[usize], how: &str) -> Result<Vec<(usize, Run)>, Error> {
        let mut refuted = Vec::new();
        for (&index, real) in indices.iter().zip(self.repeat(indices, Way::REAL, how)?) {
            if let (Some(run), Some(real)) = (&mut self.runs[index], real) {
                let first = std::mem::replace(run, real);
                if first.outcome != run.outcome {
                    run.unconfirmed = Some(first.outcome);
                    refuted.push((index, first));
                }
            }
        }
        Ok(refuted)
    }

    /// A failure that its own checkpoint does not repeat either is the guest's, and stands.
    fn keep_races(&mut self, mut refuted: Vec<(usize, Run)>) -> Result<(), Error> {
        let has_failed = |run: &Option<Run>| run.as_ref().is_none_or(|run| run.failed);
        refuted.retain(|(index, first)| first.failed && !has_failed(&self.runs[*index]));
        let indices = Vec::from_iter(refuted.iter().map(|(index, _)| *index));
        let again = self.repeat(
            &indices,
            Way::Quick,
            "from a checkpoint, to see what is to blame",
        )?;
        for ((index, mut first), again) in refuted.into_iter().zip(again) {
            if again.is_some_and(|again| again.from_checkpoint && !again.failed) {
                first.is_intermittent = true;
                self.runs[index] = Some(first);
            }
        }
        Ok(())
    }

    fn repeat(
        &mut self,
        indices: &[usize],
        way: Way,
        how: &str,
    ) -> Result<Vec<Option<Run>>, Error> {
        if indices.is_empty() || self.control.go_on().is_err() {
            return Ok(Vec::new());
        }
        (self.control.note)(&format!(
            "repeating {} {how}",
            counted(indices.len(), "run")
        ));
        (self.make)(
            &Vec::from_iter(indices.iter().map(|&index| &self.faults[index])),
            way,
        )
    }
}

/// The indices of the runs that took shortcuts, in groups that one real run speaks for.
fn groups(faults: &[Rule], runs: &[Option<Run>]) -> Vec<Vec<usize>> {
    let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    let made = || (runs.iter().enumerate()).filter_map(|(index, run)| Some((index, run.as_ref()?)));
    for (index, run) in made().filter(|(_, run)| run.taken.any()) {
        // Time that a guest has missed can turn one kind of fault into a pass, and not another.
        let kind = (run.taken.doubtful_skip).then(|| faults[index].kind().to_string());
        let is_plain = matches!(
            run.outcome,
            Outcome::Passed | Outcome::NotReached | Outcome::PowerCut
        );
        if kind.is_some() || !is_plain {
            groups.entry((run.group(), kind)).or_default().push(index);
        }
    }
    for (_, real) in made().filter(|(_, run)| !run.taken.any()) {
        groups.remove(&(real.group(), None));
    }
    groups.into_values().collect()
}

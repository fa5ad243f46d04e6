//! Repeats from a real boot what a run with shortcuts has shown.

use std::collections::BTreeMap;

use headcrash_faults::Rule;
use headcrash_text::counted;

use super::report::{Outcome, Run};
use crate::{Control, Error};

/// Repeats one run of each group that needs it, and if that ends otherwise, the whole group. The
/// real runs replace the others. `make` makes them, and leaves out those that are interrupted.
pub(super) fn confirm(
    faults: &[Rule],
    runs: &mut [Option<Run>],
    control: &Control,
    mut make: impl FnMut(&[&Rule]) -> Result<Vec<Option<Run>>, Error>,
) -> Result<(), Error> {
    let groups = groups(faults, runs);
    let mut repeat = |indices: Vec<usize>, runs: &mut [Option<Run>], why: &str| {
        if indices.is_empty() || control.go_on().is_err() {
            return Ok(());
        }
        let count = counted(indices.len(), "run");
        (control.note)(&format!("repeating {count} from a real boot, {why}"));
        let real = make(&Vec::from_iter(indices.iter().map(|&index| &faults[index])))?;
        for (index, real) in indices.into_iter().zip(real) {
            if let (Some(run), Some(mut real)) = (&mut runs[index], real) {
                real.unconfirmed = Some(run.outcome).filter(|&first| first != real.outcome);
                *run = real;
            }
        }
        Ok::<(), Error>(())
    };
    let firsts = groups.iter().map(|group| group[0]).collect();
    repeat(firsts, runs, "one of each group")?;
    let is_refuted = |group: &&Vec<usize>| {
        (runs[group[0]].as_ref()).is_some_and(|run| run.unconfirmed.is_some())
    };
    let others = groups
        .iter()
        .filter(is_refuted)
        .flat_map(|group| &group[1..]);
    repeat(
        others.copied().collect(),
        runs,
        "since one like them ended otherwise",
    )
}

/// The indices of the runs that took shortcuts, in groups that one real run speaks for.
fn groups(faults: &[Rule], runs: &[Option<Run>]) -> Vec<Vec<usize>> {
    let mut groups: BTreeMap<_, Vec<usize>> = BTreeMap::new();
    let made = || (runs.iter().enumerate()).filter_map(|(index, run)| Some((index, run.as_ref()?)));
    for (index, run) in made().filter(|(_, run)| run.taken.any()) {
        // Time that a guest has missed can turn one kind of fault into a pass, and not another.
        let kind = (run.taken.doubtful_skip).then(|| faults[index].fault().to_string());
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

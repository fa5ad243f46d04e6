//! How long the rest of an audit will take. A step that boots takes far longer than the others.

use std::num::NonZeroUsize;
use std::time::Duration;

use super::plan::Step;

#[derive(Default)]
struct Steps {
    left: u32,
    done: u32,
    spent: Duration,
}

pub(super) struct Estimate {
    /// Those that start from a checkpoint, and those that boot.
    steps: [Steps; 2],
    clean_run: Duration,
    jobs: u32,
}

impl Estimate {
    pub(super) fn new<'a>(
        planned: impl Iterator<Item = &'a Step>,
        clean_run: Duration,
        jobs: NonZeroUsize,
    ) -> Self {
        let mut steps: [Steps; 2] = Default::default();
        planned.for_each(|step| steps[usize::from(step.needs_boot())].left += 1);
        let jobs = jobs.get().try_into().unwrap_or(u32::MAX);
        Self {
            steps,
            clean_run,
            jobs,
        }
    }

    pub(super) fn note_done(&mut self, step: &Step, time: Duration) {
        let steps = &mut self.steps[usize::from(step.needs_boot())];
        (steps.left, steps.done, steps.spent) =
            (steps.left - 1, steps.done + 1, steps.spent + time);
    }

    /// Until a step of its kind is done, one is taken to last as long as the clean run.
    pub(super) fn time_left(&self) -> Option<Duration> {
        let mean = |steps: &Steps| {
            steps
                .spent
                .checked_div(steps.done)
                .unwrap_or(self.clean_run)
        };
        let work: Duration = self.steps.iter().map(|it| mean(it) * it.left).sum();
        let left: u32 = self.steps.iter().map(|it| it.left).sum();
        work.checked_div(self.jobs.min(left))
    }
}

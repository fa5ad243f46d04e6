//! The clean run, the faulty runs, and how those differ from it.

use std::time::Duration;

use headcrash_faults::Rule;

use super::confirm::Confirmer;
use super::faults::{self, Commands, Series};
use super::guest::{self, Guest};
use super::judge::Judged;
use super::options::Options;
use super::report::{Outcome, Report, Run};
use crate::shortcuts::{Shortcuts, Way};
use crate::silence::{Noise, Remains};
use crate::{Control, Error, Source};

/// A run that takes this many times as long as the clean one, and its fault's stall on top, has hung.
const SLOWDOWN: u32 = 10;
/// The time that a further clean run has beyond that.
const CLEAN_GRACE: Duration = Duration::from_secs(60);

pub(super) struct Sweeper<'a> {
    pub(super) guest: Guest<'a>,
    pub(super) disks: &'a [(Source, u32)],
    pub(super) options: &'a Options,
    pub(super) shortcuts: &'a Shortcuts,
    pub(super) control: &'a Control,
}

/// What the runs with a fault are compared with.
struct Baseline<'a> {
    time: Duration,
    remains: &'a Remains,
    /// Learnt when it is first needed.
    noise: Option<Noise<'a>>,
}

impl Sweeper<'_> {
    pub(super) fn sweep(&self) -> Result<Report, Error> {
        let Self {
            options, control, ..
        } = self;
        let Judged {
            run: clean,
            report,
            remains,
        } = self.run(None, options.timeout, Way::first(options.input.as_deref()))?;
        let commands = guest::commands(&report);
        let mut baseline = Baseline {
            time: Duration::from_millis(clean.elapsed_ms).max(report.elapsed),
            remains: &remains,
            noise: None,
        };
        let (mut faults, mut sample) = Default::default();
        if clean.outcome == Outcome::Passed {
            (faults, sample) = self.choose_faults(&commands)?;
            self.shortcuts.settle(|| {
                let again = self.run(None, Some(self.timeout(None, &baseline)), Way::Saving);
                again.map(|again| !again.run.failed)
            })?;
        }
        let mut runs = self.make(&Vec::from_iter(&faults), Way::Quick, &mut baseline)?;
        Confirmer {
            faults: &faults,
            runs: &mut runs,
            is_clock_in_doubt: self.shortcuts.is_clock_in_doubt,
            control,
            make: &mut |faults, way| self.make(faults, way, &mut baseline),
        }
        .confirm()?;
        (self.shortcuts.notes().iter()).for_each(|note| (control.note)(note));

        let mut report = Report::new(clean, commands.values().sum(), runs, control.shard);
        report.sample = sample;
        report.interrupted |= control.go_on().is_err();
        report.passed &= !report.interrupted;
        Ok(report)
    }

    /// This shard's faults, and what they are a sample of, if they are one.
    fn choose_faults(&self, commands: &Commands) -> Result<(Vec<Rule>, Vec<Series>), Error> {
        let (options, shard) = (self.options, self.control.shard);
        if !options.only.is_empty() {
            let ours = (0..)
                .zip(&options.only)
                .filter(|&(index, _)| shard.takes(index));
            return Ok((ours.map(|(_, rule)| rule.clone()).collect(), Vec::new()));
        }
        let mut series = faults::series(&options.patterns, commands);
        if series.is_empty() {
            return Err(Error::NothingToSweep);
        }
        if let Some(runs) = options.max_runs {
            faults::sample(&mut series, runs, self.guest.run.seed);
        }
        let faults = faults::list(
            &options.patterns,
            &series,
            (options.burst, self.guest.run.seed),
            shard,
        );
        if series.iter().all(|it| it.chosen == it.commands) {
            series.clear();
        }
        Ok((faults, series))
    }

    fn timeout(&self, fault: Option<&Rule>, baseline: &Baseline) -> Duration {
        let burst = self.options.burst.get().min(10) as u32;
        let due = fault.map_or(CLEAN_GRACE, |it| it.kind().stall().saturating_mul(burst));
        let derived = due.saturating_add(baseline.time * SLOWDOWN);
        (self.options.timeout).unwrap_or(Duration::from_secs(derived.as_secs().saturating_add(1)))
    }

    /// A run for each fault, but for those that an interruption leaves undone.
    fn make(
        &self,
        faults: &[&Rule],
        way: Way,
        baseline: &mut Baseline,
    ) -> Result<Vec<Option<Run>>, Error> {
        let run = |(): &mut (), fault: &&Rule| {
            let judged = self.run_to_fault(fault, self.timeout(Some(fault), baseline), way)?;
            let is_silent = judged.run.outcome == Outcome::Passed;
            let deviation = match is_silent && judged.remains.unmended.is_some() {
                true => judged.remains.deviation(baseline.remains, self.disks)?,
                false => None,
            };
            Ok((judged.run, deviation))
        };
        let results = (self.control).map(faults, || Ok(()), run, |(run, _)| run.failed)?;

        // After the others, and by a date as far ahead as theirs, so that whatever follows the clock
        // has moved on at least as far.
        let suspects = results.iter().flatten().filter(|(_, it)| it.is_some());
        if let Some(skipped) = suspects.map(|(run, _)| run.skipped_ms).max()
            && baseline.noise.is_none()
        {
            let date_ahead = Duration::from_millis(skipped);
            baseline.noise =
                self.noise(baseline.remains, self.timeout(None, baseline), date_ahead)?;
        }
        let judge = |(result, fault): (Option<(Run, _)>, &&Rule)| {
            let (mut run, deviation) = result?;
            if let Some(deviation) = deviation {
                // After an interruption, there is nothing to compare it with.
                run.difference = baseline.noise.as_ref()?.filter(deviation, self.disks);
                self.judge_difference(&mut run, fault, self.timeout(Some(fault), baseline));
            }
            Some(run)
        };
        Ok(results.into_iter().zip(faults).map(judge).collect())
    }

    /// Makes a second clean run. `None` if that is interrupted.
    fn noise<'a>(
        &self,
        clean: &'a Remains,
        timeout: Duration,
        date_ahead: Duration,
    ) -> Result<Option<Noise<'a>>, Error> {
        let run = |()| self.run(None, Some(timeout), Way::Real { date_ahead });
        let second = match self.control.go_on().and_then(run) {
            Err(Error::Interrupted) => return Ok(None),
            second => second?,
        };
        // What a failed run leaves is no measure of what varies.
        if second.run.failed {
            (self.control.note)(&format!(
                "a second run without a fault {}, so the guest is not steady",
                second.run.outcome
            ));
        }
        let deviation = match second.run.failed {
            true => None,
            false => second.remains.deviation(clean, self.disks)?,
        };
        Ok(Some(Noise::new(clean, deviation)))
    }

    fn judge_difference(&self, run: &mut Run, fault: &Rule, timeout: Duration) {
        let Some(difference) = &run.difference else {
            return;
        };
        (run.outcome, run.failed) = match difference.lines.is_empty() {
            true => (Outcome::Swallowed, self.guest.run.strict),
            false => (Outcome::Diverged, false),
        };
        run.command = self.guest.repeat(Some(fault), Some(timeout), run.outcome);
    }
}

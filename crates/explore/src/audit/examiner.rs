//! One trial from start to verdict, and the second run that confirms a sighting.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use headcrash_devices::{Bus, Mistake};
use headcrash_faults::Kind;
use headcrash_runner::Status;

use super::bench::{Bench, Evidence};
use super::judge::{self, Judge, Sighting, Symptom};
use super::ledger::{Key, Second};
use super::topic::Topic;
use super::trial::Trial;
use crate::shortcuts::Way;
use crate::silence::Noise;
use crate::{Control, Error};

/// A trial has hung when it takes this many times as long as the clean run, and its due besides.
const SLOWDOWN: u32 = 2;
/// The due of every trial, for a reset or a driver's own short timeout.
const RECOVERY: Duration = Duration::from_secs(5);
/// The most that quirks add to a command, and to a sector.
const QUIRKS_COMMAND: Duration = Duration::from_millis(6);
const QUIRKS_SECTOR: Duration = Duration::from_millis(2);
/// A hang is confirmed with twice the time, or with the user's time limit up to this.
const LONGEST_SECOND_LOOK: Duration = Duration::from_secs(35);

pub(super) struct Examiner<'a> {
    pub(super) bench: &'a Bench<'a>,
    pub(super) judge: &'a Judge<'a>,
    buses: Vec<Bus>,
    /// The user's time limit for a run.
    timeout: Option<Duration>,
    /// What varies between clean runs, and the date of the later.
    noise: Mutex<(Instant, Arc<Noise<'a>>)>,
    /// Those of the second clean run, once it has been made.
    second_mistakes: OnceLock<Vec<Mistake>>,
}

/// What became of a trial.
pub(super) enum Outcome {
    Sound,
    /// The guest had more to do than there was time for.
    Undecided,
    Wrong(Key, Box<Sighting>),
}

impl<'a> Examiner<'a> {
    pub(super) fn new(bench: &'a Bench<'a>, judge: &'a Judge<'a>) -> Self {
        let (run, clean) = (&bench.run, judge.clean);
        Self {
            bench,
            judge,
            buses: run
                .disks
                .iter()
                .chain(&run.cdroms)
                .map(|it| it.bus)
                .collect(),
            timeout: run.timeout,
            noise: Mutex::new((clean.date, Arc::new(Noise::new(&clean.remains, None)))),
            second_mistakes: OnceLock::new(),
        }
    }

    /// The time that a trial itself takes from the guest.
    fn due(&self, trial: &Trial) -> Duration {
        let mut due = match trial.rule.as_ref().map(|rule| rule.kind()) {
            Some(kind) if !matches!(kind, Kind::Delay { .. }) => {
                kind.stall().saturating_sub(RECOVERY)
            }
            Some(kind) => kind.stall(),
            None => Duration::ZERO,
        };
        if !trial.quirks.is_empty() {
            for command in &self.judge.clean.traffic.0 {
                let is_on_ide = self.buses.get(command.disk) == Some(&Bus::Ide);
                let sectors = if is_on_ide { command.sectors as u32 } else { 0 };
                due += QUIRKS_COMMAND + QUIRKS_SECTOR * sectors;
            }
        }
        due
    }

    fn limit(&self, trial: &Trial) -> Duration {
        let derived = self.judge.clean.run_time * SLOWDOWN + RECOVERY;
        whole_seconds(derived.min(self.timeout.unwrap_or(derived)) + self.due(trial))
    }

    /// `is_wanted` says whether a sighting would be kept, and so is worth a closer look.
    pub(super) fn examine(
        &self,
        trial: &Trial,
        is_wanted: impl Fn(&Key, Symptom) -> bool,
        control: &Control,
    ) -> Result<Outcome, Error> {
        let evidence = (self.bench).attempt(trial, self.limit(trial), Way::Quick, control)?;
        self.judge(evidence, is_wanted, control)
    }

    fn judge(
        &self,
        evidence: Evidence,
        is_wanted: impl Fn(&Key, Symptom) -> bool,
        control: &Control,
    ) -> Result<Outcome, Error> {
        let trial = &evidence.trial;
        if trial.topic() == Topic::Unchanged {
            self.learn_noise(&evidence)?;
        }
        if trial.grows_disks() && judge::was_still_at_work(&evidence) {
            return Ok(Outcome::Undecided);
        }
        let (learnt, noise) = self.noise();
        let found = match self.judge.examine(&evidence, &noise)? {
            None if self.has_trusted_flush(&evidence, control)? => {
                Some((Symptom::TrustedFlush, None))
            }
            found => found,
        };
        let outcome = self.outcome(evidence, found);
        // Only a later clean run shows all that follows the clock, such as a file's time.
        match outcome {
            Outcome::Wrong(key, sighting)
                if sighting.change.is_some()
                    && learnt < sighting.evidence.date
                    && is_wanted(&key, sighting.symptom) =>
            {
                let unchanged = Trial::default();
                let date_ahead = sighting
                    .evidence
                    .date
                    .saturating_duration_since(Instant::now());
                let (limit, way) = (self.limit(&unchanged), Way::Real { date_ahead });
                self.learn_noise(&self.bench.attempt(&unchanged, limit, way, control)?)?;
                let found = self.judge.examine(&sighting.evidence, &self.noise().1)?;
                Ok(self.outcome(sighting.evidence, found))
            }
            outcome => Ok(outcome),
        }
    }

    fn outcome(
        &self,
        evidence: Evidence,
        found: Option<(Symptom, Option<judge::Change>)>,
    ) -> Outcome {
        let Some((symptom, change)) = found else {
            return Outcome::Sound;
        };
        let sighting = Sighting {
            symptom,
            findings: evidence.findings_beyond(self.judge.clean),
            evidence,
            change,
        };
        Outcome::Wrong(Key::of(&sighting, &self.buses), sighting.into())
    }

    /// Whether a mistake of the clean run's showed in a second one, if that was made.
    pub(super) fn repeats(&self, mistake: Mistake) -> Option<bool> {
        Some(self.second_mistakes.get()?.contains(&mistake))
    }

    fn noise(&self) -> (Instant, Arc<Noise<'a>>) {
        self.noise
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// What a failed run leaves is no measure of what varies.
    fn learn_noise(&self, second: &Evidence) -> Result<(), Error> {
        let clean = &self.judge.clean.remains;
        (self.second_mistakes)
            .get_or_init(|| second.report.findings.iter().map(|it| it.mistake).collect());
        if second.status() == Status::Passed {
            let deviation = second.remains.deviation(clean, self.bench.disks)?;
            let mut known = self.noise.lock().unwrap_or_else(PoisonError::into_inner);
            if known.0 < second.date {
                *known = (second.date, Arc::new(Noise::new(clean, deviation)));
            }
        }
        Ok(())
    }

    /// A flush that is only aborted looks the same to a driver as one that lost the cache. So a guest
    /// that passes after the first, and fails after the second, did not fail for the error itself.
    fn has_trusted_flush(&self, run: &Evidence, control: &Control) -> Result<bool, Error> {
        let twin = run.trial.with_fault("abrt");
        let Some(twin) = twin.filter(|_| judge::has_flushed_again_in_vain(run)) else {
            return Ok(false);
        };
        let twin = self.bench.attempt(&twin, run.limit, Way::Quick, control)?;
        Ok(twin.status() == Status::Passed
            && twin.struck().is_some()
            && twin.remains.unmended.is_none())
    }

    /// Runs a sighting's trial again from a real boot, and then looks for a smaller cause.
    pub(super) fn confirm(&self, first: &Sighting, control: &Control) -> Result<Second, Error> {
        let (trial, mut limit) = (&first.evidence.trial, first.evidence.limit);
        if first.symptom == Symptom::Hung {
            let allowed = self.timeout.unwrap_or_default().min(LONGEST_SECOND_LOOK);
            limit = (limit * 2).max(whole_seconds(allowed + self.due(trial)));
        }
        let second = self.bench.attempt(trial, limit, Way::REAL, control)?;
        let took_longer = second.report.elapsed > first.evidence.limit;
        let outcome = self.judge(second, |_, _| true, control)?;
        let repeats =
            matches!(&outcome, Outcome::Wrong(_, second) if second.symptom == first.symptom);
        let was_misled = !repeats && first.evidence.taken.doubtful_skip;
        if was_misled {
            self.bench.shortcuts.distrust(first.evidence.taken);
        }
        match outcome {
            Outcome::Wrong(key, sighting) => self.shrink(key, sighting, control),
            _ if was_misled => Ok(Second::Innocent),
            // It was slow, and not stuck.
            _ if first.symptom == Symptom::Hung && took_longer => Ok(Second::Innocent),
            Outcome::Undecided => Ok(Second::Innocent),
            Outcome::Sound if judge::was_still_alive(&first.evidence) => Ok(Second::Innocent),
            Outcome::Sound => Ok(Second::DoesNotRepeat),
        }
    }

    /// If the time runs out, the cause stays as it is.
    fn shrink(
        &self,
        key: Key,
        sighting: Box<Sighting>,
        control: &Control,
    ) -> Result<Second, Error> {
        let mut best = (key, sighting);
        let examine = |trial: &Trial| {
            let evidence = (self.bench).attempt(trial, self.limit(trial), Way::REAL, control)?;
            self.judge(evidence, |_, _| true, control)
        };
        let keep_if_wrong = |trial: &Trial, best: &mut (Key, Box<Sighting>)| match examine(trial) {
            Ok(Outcome::Wrong(key, sighting)) => {
                *best = (key, sighting);
                Ok(true)
            }
            Ok(_) | Err(Error::Interrupted) => Ok(false),
            Err(error) => Err(error),
        };
        // A stray interrupt holds its command up for a moment, which may be all that matters.
        if best.1.evidence.trial.topic() == Topic::StrayInterrupt
            && let Some(slow) = best.1.evidence.trial.with_fault("delay,for=1ms")
        {
            keep_if_wrong(&slow, &mut best)?;
        }
        // Quirks are left out by halves, then by quarters, and at last one at a time.
        let mut step = best.1.evidence.trial.quirks.len() / 2;
        while step > 0 {
            let mut start = 0;
            while let mut smaller = best.1.evidence.trial.clone()
                && start < smaller.quirks.len()
            {
                smaller
                    .quirks
                    .drain(start..(start + step).min(smaller.quirks.len()));
                if smaller.quirks.is_empty() || !keep_if_wrong(&smaller, &mut best)? {
                    start += step;
                }
            }
            step /= 2;
        }
        Ok(Second::Repeats(best.0, best.1))
    }
}

fn whole_seconds(time: Duration) -> Duration {
    Duration::from_secs(time.as_secs() + u64::from(time.subsec_nanos() > 0))
}

//! The verdicts of an audit so far, grouped into distinct problems.

use std::collections::BTreeMap;

use headcrash_devices::{Bus, Mistake};

use super::report::{Area, Rate, TrialResult};
use crate::executor::Decision;
use crate::judge::Outcome;
use crate::text::milliseconds;
use crate::trial::{Duty, Topic, Trial};
use crate::{Progress, Undecided};

/// A problem's worst symptom is looked for in this many failing trials.
const MOST_EXAMPLES: usize = 3;

/// What makes two trials show one problem.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum ProblemKey {
    /// The drivers of the two buses have problems of their own.
    Topic(Topic, Option<Bus>),
    Mix(String),
    Mistake(Mistake),
}

impl ProblemKey {
    /// The value of `--allow` that waives the problem, which this trial shows.
    pub(super) fn waiver(&self, trial: &Trial) -> &'static str {
        match self {
            Self::Topic(topic, _) => topic.name(),
            Self::Mix(_) => trial.quirks[0].name(),
            Self::Mistake(mistake) => mistake.name(),
        }
    }

    /// `bus` is that of the struck disk.
    fn of(decision: &Decision, bus: Option<Bus>) -> Self {
        let evidence = &decision.attempt.evidence;
        let (trial, topic) = (&evidence.trial, evidence.trial.topic());
        // One flaw in a driver's recovery shows after an error of any kind. But to move data that is
        // not there is just to have missed the error.
        if decision.verdict.outcome == Outcome::BrokeProtocol
            && (trial.duty() == Duty::WorkOrReport || topic == Topic::Unchanged)
            && let Some(finding) = decision.verdict.first_mistake()
            && (finding.mistake != Mistake::DataWithoutDrq || topic == Topic::Unchanged)
        {
            return Self::Mistake(finding.mistake);
        }
        match topic {
            Topic::Mix => Self::Mix(trial.to_string()),
            _ => Self::Topic(topic, bus),
        }
    }
}

/// The trials that have shown one problem.
pub(super) struct ProblemTrials {
    pub(super) key: ProblemKey,
    pub(super) bus: Option<Bus>,
    pub(super) count: usize,
    /// The worst of those that a second run has confirmed, if there are any.
    pub(super) example: Decision,
    /// Present if the example's trial has passed too.
    pub(super) rate: Option<Rate>,
}

impl ProblemTrials {
    /// `buses` has each disk's bus.
    pub(super) fn of(example: Decision, buses: &[Bus]) -> Self {
        let struck = example.attempt.evidence.struck();
        let bus = struck.and_then(|it| buses.get(it.disk).copied());
        Self {
            key: ProblemKey::of(&example, bus),
            bus,
            count: 1,
            rate: None,
            example,
        }
    }

    /// Whether it shows by chance.
    pub(super) fn is_race(&self) -> bool {
        self.rate.is_some() || self.example.repeats == Some(false)
    }

    pub(super) fn topic(&self) -> Topic {
        self.example.attempt.evidence.trial.topic()
    }
}

/// How many trials a topic has.
#[derive(Clone, Copy, Default)]
struct Count {
    planned: usize,
    made: usize,
    /// These were taken out of the plan, since their problem had been found.
    spared: usize,
}

#[derive(Default)]
pub(super) struct Results {
    pub(super) problems: Vec<ProblemTrials>,
    pub(super) undecided: Vec<Undecided>,
    pub(super) trials: Vec<TrialResult>,
    counts: BTreeMap<Topic, Count>,
}

impl Results {
    /// Takes the topic of each planned trial.
    pub(super) fn new(planned: impl Iterator<Item = Topic>) -> Self {
        let mut results = Self::default();
        planned.for_each(|topic| results.counts.entry(topic).or_default().planned += 1);
        results
    }

    /// Lists a trial that has been run.
    pub(super) fn list(&mut self, decision: &Decision, remark: Option<&'static str>) {
        let trial = &decision.attempt.evidence.trial;
        self.trials.push(TrialResult {
            trial: trial.to_string(),
            name: trial.topic().name(),
            outcome: Some(decision.verdict.outcome),
            remark,
            elapsed_ms: milliseconds(decision.attempt.run_time),
        });
    }

    pub(super) fn list_unmade(&mut self, trial: &Trial, why: &'static str) {
        self.trials.push(TrialResult {
            trial: trial.to_string(),
            name: trial.topic().name(),
            outcome: None,
            remark: Some(why),
            elapsed_ms: 0,
        });
    }

    pub(super) fn count_made(&mut self, topic: Topic) {
        self.counts.entry(topic).or_default().made += 1;
    }

    /// Takes a trial out of the plan if it could only add to a known problem. Returns whether it has.
    pub(super) fn spare(&mut self, topic: Topic, bus: Option<Bus>) -> bool {
        let is_known = self.problems.iter().any(|it| {
            let outcome = it.example.verdict.outcome;
            // Nothing is worse than wrong data, and nothing takes longer than a hang.
            let is_enough = it.count >= MOST_EXAMPLES
                || outcome <= Outcome::WrongData
                || outcome == Outcome::Hung;
            (it.topic(), it.bus, it.example.repeats) == (topic, bus, Some(true)) && is_enough
        });
        if is_known {
            let count = self.counts.entry(topic).or_default();
            (count.planned, count.spared) = (count.planned - 1, count.spared + 1);
        }
        is_known
    }

    pub(super) fn add_problem(&mut self, new: ProblemTrials) {
        let rank = |it: &Decision| {
            (
                it.repeats != Some(true),
                it.repeats.is_some(),
                it.verdict.outcome,
            )
        };
        match self.problems.iter_mut().find(|known| known.key == new.key) {
            None => self.problems.push(new),
            Some(known) => {
                known.count += 1;
                if rank(&new.example) < rank(&known.example) {
                    known.example = new.example;
                }
            }
        }
    }

    pub(super) fn progress(&self) -> Progress {
        Progress {
            done: self.counts.values().map(|it| it.made).sum(),
            failed: self.problems.iter().map(|it| it.count).sum(),
            total: self.counts.values().map(|it| it.planned).sum(),
            ..Progress::default()
        }
    }

    pub(super) fn coverage(&self) -> Vec<Area> {
        let counts = Vec::from_iter(&self.counts);
        // The topics of an area are next to each other.
        let areas = counts.chunk_by(|(a, _), (b, _)| a.area() == b.area());
        Vec::from_iter(areas.map(|topics| {
            let mut area = Area::new(topics[0].0.area(), 0, 0);
            for &(topic, count) in topics {
                area.tried += count.made;
                area.planned += count.planned;
                area.spared += count.spared;
                if count.made == 0
                    && count.planned > 0
                    && !matches!(topic, Topic::Unchanged | Topic::Mix)
                {
                    area.not_reached.push(topic.name());
                }
            }
            area
        }))
    }
}

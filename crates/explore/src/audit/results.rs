//! The verdicts of an audit so far, grouped into distinct problems.

use std::collections::BTreeMap;

use headcrash_devices::{Bus, Mistake, Quirk};

use super::report::Area;
use crate::Undecided;
use crate::executor::Decision;
use crate::judge::{Outcome, is_harmful};
use crate::trial::{Duty, Topic};

/// What makes two trials show one problem.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum ProblemKey {
    /// The drivers of the two buses have problems of their own.
    Topic(Topic, Option<Bus>),
    Mix(String),
    Mistake(Mistake),
}

impl ProblemKey {
    /// `buses` has each disk's bus.
    pub(super) fn of(decision: &Decision, buses: &[Bus]) -> Self {
        let evidence = &decision.attempt.evidence;
        let (trial, topic) = (&evidence.trial, evidence.trial.topic());
        // One flaw in a driver's recovery shows after an error of any kind. But to move data that is
        // not there is just to have missed the error.
        if decision.verdict.outcome == Outcome::BrokeProtocol
            && (trial.duty() == Duty::WorkOrReport || topic == Topic::Unchanged)
            && let Some(finding) = decision.verdict.findings.iter().find(|it| is_harmful(it))
            && (finding.mistake != Mistake::DataWithoutDrq || topic == Topic::Unchanged)
        {
            return Self::Mistake(finding.mistake);
        }
        match topic {
            Topic::Mix => Self::Mix(trial.to_string()),
            _ => Self::Topic(
                topic,
                evidence.struck().and_then(|it| buses.get(it.disk).copied()),
            ),
        }
    }
}

/// The trials that have shown one problem.
pub(super) struct ProblemTrials {
    pub(super) key: ProblemKey,
    pub(super) count: usize,
    /// The worst of those that a second run has confirmed, if there are any.
    pub(super) example: Decision,
}

#[derive(Default)]
pub(super) struct Results {
    pub(super) problems: Vec<ProblemTrials>,
    pub(super) undecided: Vec<Undecided>,
    /// By topic, how many trials are planned, and how many of those have been made.
    counts: BTreeMap<Topic, (usize, usize)>,
}

impl Results {
    pub(super) fn plan(&mut self, topic: Topic) {
        self.counts.entry(topic).or_default().0 += 1;
    }

    pub(super) fn count_made(&mut self, topic: Topic) {
        self.counts.entry(topic).or_default().1 += 1;
    }

    pub(super) fn add_problem(&mut self, key: ProblemKey, example: Decision) {
        let rank = |it: &Decision| {
            (
                it.repeats != Some(true),
                it.repeats.is_some(),
                it.verdict.outcome,
            )
        };
        match self.problems.iter_mut().find(|known| known.key == key) {
            None => self.problems.push(ProblemTrials {
                key,
                count: 1,
                example,
            }),
            Some(known) => {
                known.count += 1;
                if rank(&example) < rank(&known.example) {
                    known.example = example;
                }
            }
        }
    }

    pub(super) fn has(&self, key: &ProblemKey) -> bool {
        self.problems.iter().any(|problem| problem.key == *key)
    }

    /// Whether a quirk alone has failed, or has not been decided.
    pub(super) fn doubts(&self, quirk: Quirk) -> bool {
        self.has(&ProblemKey::Topic(Topic::Quirk(quirk), None))
            || self.undecided.iter().any(|it| it.trial == quirk.name())
    }

    pub(super) fn coverage(&self) -> Vec<Area> {
        let counts = Vec::from_iter(&self.counts);
        // The topics of an area are next to each other.
        let areas = counts.chunk_by(|(a, _), (b, _)| a.area() == b.area());
        Vec::from_iter(areas.map(|topics| {
            let mut area = Area::new(topics[0].0.area(), 0, 0);
            for &(topic, &(planned, tried)) in topics {
                (area.tried, area.planned) = (area.tried + tried, area.planned + planned);
                if tried == 0 && !matches!(topic, Topic::Unchanged | Topic::Mix) {
                    area.not_reached.push(topic.name());
                }
            }
            area
        }))
    }
}

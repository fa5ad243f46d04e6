//! Spending the budget: trials and their confirmations, on several threads.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use super::examiner::{Examiner, Outcome};
use super::judge::Sighting;
use super::ledger::{Key, Ledger, Second};
use super::options::Options;
use super::plan::Plan;
use super::report::Area;
use super::topic::Topic;
use super::trial::Trial;
use crate::work::STOP_POLL;
use crate::{Control, Error, Progress};

/// A confirmation is taken to cost this many times what its sighting did.
const CONFIRMATION_COST: u32 = 2;
/// Until each kind of trial has had a turn, confirmations can claim only this part of the budget.
const PARTS: u32 = 4;

pub(super) struct Books {
    plan: Plan,
    pub(super) ledger: Ledger,
    /// By topic, how many trials have been made.
    tried: BTreeMap<Topic, usize>,
    /// Those that had more to do than there was time for.
    pub(super) undecided: Vec<Trial>,
    /// How many trials of one quirk are under way.
    quirks_on_trial: usize,
    progress: Progress,
}

enum Job {
    /// With the number of its series.
    Try(Trial, usize),
    Confirm(Key, Arc<Sighting>),
    /// What is left depends on the work of another thread.
    Wait,
}

pub(super) struct Schedule<'a> {
    examiner: &'a Examiner<'a>,
    options: &'a Options,
    /// The user's, which shows progress.
    control: &'a Control,
    books: Mutex<Books>,
}

impl<'a> Schedule<'a> {
    pub(super) fn new(
        examiner: &'a Examiner<'a>,
        plan: Plan,
        options: &'a Options,
        control: &'a Control,
    ) -> Self {
        let progress = Progress {
            total: plan.planned.values().sum(),
            ..Progress::default()
        };
        (control.progress)(progress);
        let books = Books {
            plan,
            ledger: Ledger::default(),
            tried: BTreeMap::new(),
            undecided: Vec::new(),
            quirks_on_trial: 0,
            progress,
        };
        Self {
            examiner,
            options,
            control,
            books: Mutex::new(books),
        }
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        self.books.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Works until nothing is left, or until `deadline`.
    pub(super) fn work_until(&self, deadline: Instant) -> Result<(), Error> {
        self.books().ledger.reopen();
        self.control.until(deadline, |control| {
            Control::on_threads(control.jobs.get(), || {
                while let Some(job) = self.next_job(deadline, control)? {
                    // No other thread need go on after an error.
                    self.carry_out(job, control)
                        .inspect_err(|_| control.end())?;
                }
                Ok(())
            })
        })
    }

    /// Breadth comes before confirmations, for as long as there will still be time for those.
    fn next_job(&self, deadline: Instant, control: &Control) -> Result<Option<Job>, Error> {
        control.go_on()?;
        let Books {
            plan,
            ledger,
            quirks_on_trial,
            ..
        } = &mut *self.books();
        let owed = ledger.open_cost() * CONFIRMATION_COST / control.jobs.get() as u32;
        let owed = owed.min(self.options.budget / PARTS);
        if owed.is_zero() || !plan.is_past_opening() && Instant::now() + owed < deadline {
            let fails_alone = |quirk| ledger.has(&Key::Topic(Topic::Quirk(quirk), None));
            if let Some((trial, series)) = plan.next(*quirks_on_trial > 0, fails_alone) {
                *quirks_on_trial += usize::from(trial.quirks.len() == 1);
                return Ok(Some(Job::Try(trial, series)));
            }
        }
        Ok(match ledger.take_candidate() {
            Some((key, sighting)) => Some(Job::Confirm(key, sighting)),
            None => (!plan.is_finished()).then_some(Job::Wait),
        })
    }

    fn carry_out(&self, job: Job, control: &Control) -> Result<(), Error> {
        match job {
            Job::Try(trial, series) => self.make_trial(trial, series, control),
            Job::Wait => {
                std::thread::sleep(STOP_POLL);
                Ok(())
            }
            Job::Confirm(key, sighting) => {
                let second = match self.examiner.confirm(&sighting, control)? {
                    // Its smaller cause is one that the user knows of.
                    Second::Repeats(_, smaller) if self.options.waives(&smaller.evidence.trial) => {
                        Second::Innocent
                    }
                    second => second,
                };
                self.books().ledger.settle(key, sighting, second);
                Ok(())
            }
        }
    }

    fn make_trial(&self, trial: Trial, series: usize, control: &Control) -> Result<(), Error> {
        let started = Instant::now();
        let is_wanted = |key: &Key, symptom| self.books().ledger.wants(key, symptom);
        let outcome = self.examiner.examine(&trial, is_wanted, control);
        let books = &mut *self.books();
        books.quirks_on_trial -= usize::from(trial.quirks.len() == 1);
        let outcome = outcome.inspect_err(|_| books.plan.postpone(trial.clone(), series))?;
        books.plan.charge(&trial, series, started.elapsed());
        *books
            .tried
            .entry(books.plan.topic_of(&trial, series))
            .or_default() += 1;
        books.progress.done += 1;
        match outcome {
            Outcome::Wrong(_, sighting) if self.options.waives(&sighting.evidence.trial) => {}
            Outcome::Wrong(key, sighting) => {
                books.progress.failed += 1;
                books.ledger.add(key, *sighting);
            }
            Outcome::Undecided => books.undecided.push(trial),
            Outcome::Sound => {}
        }
        (self.control.progress)(books.progress);
        Ok(())
    }

    pub(super) fn finish(self) -> Books {
        let books = self
            .books
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner);
        (self.control.progress)(Progress {
            is_over: true,
            ..books.progress
        });
        books
    }
}

impl Books {
    pub(super) fn coverage(&self) -> Vec<Area> {
        let mut areas: Vec<Area> = Vec::new();
        for (&topic, &planned) in self
            .plan
            .planned
            .iter()
            .filter(|(_, planned)| **planned > 0)
        {
            // The topics of an area are next to each other.
            if areas.last().is_none_or(|area| area.name != topic.area()) {
                areas.push(Area::new(topic.area(), 0, 0));
            }
            let area = areas.last_mut().expect("one was just added");
            let tried = self.tried.get(&topic).copied().unwrap_or(0);
            (area.tried, area.planned) = (area.tried + tried, area.planned + planned);
            if tried == 0 && !matches!(topic, Topic::Unchanged | Topic::Mix) {
                area.not_reached.push(topic.name());
            }
        }
        areas
    }
}

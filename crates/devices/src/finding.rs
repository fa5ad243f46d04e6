//! The mistakes that a run's driver has made.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

use crate::{Frame, Mistake, Origin};

/// One kind of mistake on one disk: its first occurrence, and how many there were.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finding {
    /// Which mistake.
    pub mistake: Mistake,
    /// See [`Mistake::is_advice`].
    pub advice: bool,
    /// `None` for a port or channel that has no disk.
    pub disk: Option<usize>,
    /// When it first happened.
    pub time_ns: u64,
    /// What the driver did.
    pub what: String,
    /// What the specification requires.
    pub rule: &'static str,
    /// The guest's instruction pointer, at or just after the access, if it is known.
    pub location: Option<u64>,
    /// The CPU that made that access, if the machine has several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
    /// The function that made it, and then its callers, if the guest has symbols.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub backtrace: Vec<Frame>,
    /// How often it has happened.
    pub count: u64,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.mistake)?;
        if let Some(disk) = self.disk {
            write!(f, " on disk {disk}")?;
        }
        if let Some(location) = self.location {
            write!(f, " at {location:#x}")?;
        }
        if let Some(cpu) = self.cpu {
            write!(f, " on CPU {cpu}")?;
        }
        write!(f, ": the driver {}. {}", self.what, self.rule)
    }
}

/// At most one entry for each mistake and disk, so that a guest cannot make it grow.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    allowed: Vec<Mistake>,
    list: Vec<Finding>,
    announced: usize,
    /// The disk whose command has just failed.
    unplaced_error: Option<usize>,
    /// For each disk, where the driver was when its last command failed.
    error_places: BTreeMap<usize, Origin>,
    /// The same for the last command that it issued, if that is wanted. A mistake in a command can
    /// come to light later, when no instruction of the guest's is at hand.
    unplaced_issue: Option<usize>,
    issue_places: Option<BTreeMap<usize, Origin>>,
    /// The disk whose command a fault has struck, if commands are placed.
    strike: Option<usize>,
    /// By their place in the list: new findings that lie at an earlier access than the present one.
    earlier_places: BTreeMap<usize, Origin>,
    /// It is wanted as soon as the command is issued.
    pub(crate) foresees_strikes: bool,
}

impl Findings {
    pub(crate) fn new(allowed: Vec<Mistake>) -> Self {
        Self {
            allowed,
            ..Self::default()
        }
    }

    /// Counts a mistake. `first` gives the time and the text, and runs only for a new finding.
    pub(crate) fn add(
        &mut self,
        mistake: Mistake,
        disk: Option<usize>,
        first: impl FnOnce() -> (u64, String),
    ) {
        let same = |known: &&mut Finding| (known.mistake, known.disk) == (mistake, disk);
        if let Some(known) = self.list.iter_mut().find(same) {
            known.count += 1;
        } else if !self.allowed.contains(&mistake) {
            let (time_ns, what) = first();
            self.list.push(Finding {
                mistake,
                advice: mistake.is_advice(),
                disk,
                time_ns,
                what,
                rule: mistake.description(),
                location: None,
                cpu: None,
                backtrace: Vec::new(),
                count: 1,
            });
        }
    }

    /// The finding that `add` adds, if it is new, lies at `origin`.
    pub(crate) fn add_at(&mut self, origin: Origin, add: impl FnOnce(&mut Self)) {
        let index = self.list.len();
        add(self);
        if self.list.len() > index {
            self.earlier_places.insert(index, origin);
        }
    }

    pub(crate) fn places_issues(&self) -> bool {
        self.issue_places.is_some()
    }

    pub(crate) fn await_error_place(&mut self, disk: usize) {
        self.unplaced_error = Some(disk);
    }

    pub(crate) fn place_issues(&mut self) {
        self.issue_places.get_or_insert_default();
    }

    pub(crate) fn await_issue_place(&mut self, disk: Option<usize>) {
        self.unplaced_issue = disk.filter(|_| self.issue_places.is_some());
    }

    pub(crate) fn note_strike(&mut self, disk: usize) {
        self.strike = self.issue_places.is_some().then_some(disk);
    }

    pub(crate) fn take_strike(&mut self) -> Option<Origin> {
        let disk = self.strike.take()?;
        self.issue_places.as_ref()?.get(&disk).cloned()
    }

    pub(crate) fn list(&self) -> &[Finding] {
        &self.list
    }

    pub(crate) fn awaits_place(&self) -> bool {
        (self.unplaced_error.or(self.unplaced_issue).or(self.strike)).is_some()
    }

    pub(crate) fn has_news(&self) -> bool {
        self.announced < self.list.len()
    }

    /// The findings that are new since the last call, placed at `location`.
    pub(crate) fn take_news(&mut self, location: Option<Origin>) -> &[Finding] {
        if let Some(location) = &location {
            let placed = |disk: &mut Option<usize>| Some((disk.take()?, location.clone()));
            self.error_places.extend(placed(&mut self.unplaced_error));
            if let Some(places) = &mut self.issue_places {
                places.extend(placed(&mut self.unplaced_issue));
            }
        }
        let first = std::mem::replace(&mut self.announced, self.list.len());
        let news = &mut self.list[first..];
        for (index, finding) in (first..).zip(&mut *news) {
            let earlier = self.earlier_places.remove(&index);
            let location = earlier.as_ref().or(location.as_ref());
            let places = match finding.mistake {
                Mistake::IgnoredError => Some(&self.error_places),
                _ => self.issue_places.as_ref(),
            };
            if let Some(origin) = location.or_else(|| places?.get(&finding.disk?)) {
                (finding.location, finding.cpu) = (origin.instruction, origin.cpu);
                finding.backtrace = origin.backtrace();
            }
        }
        news
    }

    pub(crate) fn into_list(self) -> Vec<Finding> {
        self.list
    }
}

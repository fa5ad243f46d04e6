//! A state that was chosen for checking, and the parts of the run during which it is possible.

use std::ops::RangeInclusive;

use super::selection::Selection;
use super::state::State;
use super::timeline::Timeline;

/// One way in which a power cut leaves a given content on the disks.
pub(super) struct Occurrence {
    /// The crash point.
    pub(super) cut: u64,
    pub(super) selection: Selection,
    /// Whether `selection` chooses among single sectors, and not among whole writes.
    pub(super) torn: bool,
    /// The lengths of the console at which this is possible. The last is that at the crash point.
    pub(super) span: RangeInclusive<u64>,
}

impl Occurrence {
    /// The state when the console has this length. `timeline` is at the crash point.
    pub(super) fn state(&self, timeline: &Timeline, console: u64) -> State {
        (self.selection).state(timeline, self.torn, console)
    }

    fn covers(&self, other: &Self) -> bool {
        self.span.start() <= other.span.start() && self.cut >= other.cut
    }
}

/// A state to check. Its content can recur, so it may have several occurrences.
pub(super) struct Candidate {
    pub(super) digest: u64,
    /// Never empty, and in the order of their cuts. None covers the span of another.
    occurrences: Vec<Occurrence>,
}

impl Candidate {
    pub(super) fn new(digest: u64, occurrence: Occurrence) -> Self {
        let occurrences = vec![occurrence];
        Self {
            digest,
            occurrences,
        }
    }

    pub(super) fn add(&mut self, new: Occurrence) {
        if !self.occurrences.iter().any(|known| known.covers(&new)) {
            self.occurrences.retain(|known| !new.covers(known));
            let place = (self.occurrences).partition_point(|known| known.cut < new.cut);
            self.occurrences.insert(place, new);
        }
    }

    pub(super) fn latest(&self) -> &Occurrence {
        self.occurrences.last().expect("it was made with one")
    }

    /// The latest occurrence whose span holds `console`, which is one of [`Self::consoles`].
    pub(super) fn at(&self, console: u64) -> &Occurrence {
        let found = (self.occurrences.iter()).rfind(|it| it.span.contains(&console));
        found.expect("the length lies in a span")
    }

    /// The lengths of the console at which to check the state, longest first: both ends of each
    /// span, and each end of a line in between. `line_ends` is sorted.
    pub(super) fn consoles(&self, line_ends: &[u64]) -> Vec<u64> {
        let mut lengths = Vec::new();
        for Occurrence { span, .. } in &self.occurrences {
            let ends = [*span.start(), *span.end()];
            let [first, last] = ends.map(|end| line_ends.partition_point(|&line| line < end));
            lengths.extend(ends.iter().chain(&line_ends[first..last]));
        }
        lengths.sort_unstable_by(|a: &u64, b| b.cmp(a));
        lengths.dedup();
        lengths
    }
}

//! Choosing the states to check: all of them if they fit, or else a seeded sample.
//!
//! Each pass walks the log once, forwards, and knows states by digest. The states of whole writes
//! have a pass of their own before those with tears, which far outnumber them.

use std::collections::HashMap;

use super::candidate::{Candidate, Occurrence};
use super::coverage::Coverage;
use super::digest::DurableDigest;
use super::distinct::all_states;
use super::model::DigestModel;
use super::options::Options;
use super::recording::Recording;
use super::sample::{self, Sample, Sort};
use super::selection::{Selection, draw};
use super::timeline::Timeline;
use crate::{Control, Error};

/// The states, in the order of their cuts. The same log and options give the same list.
pub(super) fn plan(
    recording: &Recording,
    options: &Options,
    control: &Control,
) -> Result<(Vec<Candidate>, Coverage), Error> {
    let start = (options.start_at.as_ref()).map(|text| recording.console_length_at(text, control));
    let planner = Planner {
        recording,
        options,
        control,
        start: start.transpose()?.unwrap_or(0),
    };
    let (mut candidates, mut coverage) = planner.choose()?;
    // Tears make up for the orders that the log omits, since each sector can come from any write.
    if recording.omits_orders() && !options.in_order && !(options.torn && coverage.exhaustive) {
        (coverage.exhaustive, coverage.whole_writes) = (false, false);
        coverage.omits_orders = true;
    }
    candidates.sort_unstable_by_key(|candidate| (candidate.latest().cut, candidate.digest));
    Ok((candidates, coverage))
}

struct Planner<'a> {
    recording: &'a Recording,
    options: &'a Options,
    control: &'a Control,
    /// The length of the console from which power cuts are explored.
    start: u64,
}

/// A crash point that a pass has reached.
struct Point<'a, 'b> {
    timeline: &'a mut Timeline<'b>,
    /// The digest of the state that loses every volatile change.
    durable: u64,
    /// The length of the console before which no state of this crash point is explored.
    earliest: u64,
    torn: bool,
}

impl Point<'_, '_> {
    fn model(&mut self) -> Result<DigestModel, Error> {
        DigestModel::new(self.timeline, self.durable, self.torn)
    }

    /// The last of the changes that `selection` keeps was issued when the console had the length
    /// `issued`.
    fn occurrence(&self, selection: Selection, issued: u64) -> Occurrence {
        let now = self.timeline.console();
        Occurrence {
            cut: self.timeline.cut(),
            selection,
            torn: self.torn,
            span: issued.max(self.earliest).min(now)..=now,
        }
    }
}

impl Planner<'_> {
    fn choose(&self) -> Result<(Vec<Candidate>, Coverage), Error> {
        let torn = self.options.torn;
        let mut found = HashMap::new();
        let has_whole = self.find_all(false, &mut found)?;
        let whole = Vec::from_iter(found.keys().copied().filter(|_| has_whole));
        if has_whole && (!torn || self.find_all(true, &mut found)?) {
            let coverage = Coverage::exhaustive(found.len());
            return Ok((found.into_values().collect(), coverage));
        }
        let mut sample = Sample::new(self.options.max_states.get());
        for candidate in whole.iter().filter_map(|digest| found.remove(digest)) {
            sample.add((Sort::Required, 0, 0), candidate);
        }
        let mut possible_log2 = 0.0;
        if !has_whole {
            possible_log2 = self.fill(false, &mut sample)?;
        }
        if torn {
            possible_log2 = self.fill(true, &mut sample)?;
        }
        let coverage = Coverage {
            exhaustive: false,
            whole_writes: has_whole,
            prefixes_and_omissions: sample.has_all_prefixes_and_omissions(),
            omits_orders: false,
            chosen: sample.len(),
            possible_log2,
        };
        Ok((sample.into_candidates(), coverage))
    }

    /// Calls `visit` at each crash point, for as long as it returns true. Returns whether it did.
    fn walk(
        &self,
        torn: bool,
        mut visit: impl FnMut(Point) -> Result<bool, Error>,
    ) -> Result<bool, Error> {
        let mut timeline = Timeline::new(self.recording, self.options.in_order, self.control)?;
        let mut durable = DurableDigest::new(self.recording);
        let mut has_changes = false;
        while timeline.advance(&mut durable)? {
            if timeline.console() < self.start {
                continue;
            }
            has_changes |= !timeline.volatile().is_empty();
            let point = Point {
                timeline: &mut timeline,
                durable: durable.digest,
                earliest: durable.earliest.max(self.start),
                torn,
            };
            if !visit(point)? {
                return Ok(false);
            }
        }
        // A run that failed has that failure to report, whatever it wrote.
        match has_changes || self.recording.failed_status().is_some() {
            true => Ok(true),
            false => Err(Error::NothingWritten(self.options.start_at.clone())),
        }
    }

    /// Adds every state to `found`. Gives up, and returns false, once there are too many.
    fn find_all(&self, torn: bool, found: &mut HashMap<u64, Candidate>) -> Result<bool, Error> {
        let limit = self.options.max_states.get();
        self.walk(torn, |mut point| {
            let Some(states) = all_states(&point.model()?, limit) else {
                return Ok(false);
            };
            for (digest, selection, issued) in states {
                let occurrence = point.occurrence(selection, issued);
                match found.get_mut(&digest) {
                    Some(known) => known.add(occurrence),
                    None => _ = found.insert(digest, Candidate::new(digest, occurrence)),
                }
            }
            Ok(found.len() <= limit)
        })
    }

    /// Offers `sample` the states of whole writes, or else those with tears. Returns the base 2
    /// logarithm of an upper bound on the number of states.
    fn fill(&self, torn: bool, sample: &mut Sample) -> Result<f64, Error> {
        let mut subsets_log2 = f64::NEG_INFINITY;
        self.walk(torn, |mut point| {
            subsets_log2 = log2_of_sum(subsets_log2, own_subsets_log2(point.timeline, torn));
            sample.note_recurrence(point.durable, point.occurrence(Selection::NOTHING, 0));
            let seed = draw(self.options.seed, point.timeline.cut());
            // A model reads data, so it is made only for a crash point that has something to add.
            let is_wanted = sample.admits(sample::random_rank(torn, seed, 0))
                || sample::simple_states(point.timeline, torn, seed).any(|it| sample.admits(it.0));
            if is_wanted {
                let model = point.model()?;
                offer_states(sample, &point, &model, seed)?;
            }
            Ok(true)
        })?;
        Ok(subsets_log2)
    }
}

fn offer_states(
    sample: &mut Sample,
    point: &Point,
    model: &DigestModel,
    seed: u64,
) -> Result<(), Error> {
    if !model.has_states_that_end_here() {
        return Ok(());
    }
    let offer = |sample: &mut Sample, rank, selection: Selection| {
        if sample.admits(rank)
            && let Some(digest) = model.digest_if_it_ends_here(&selection)
        {
            let issued = model.last_issue(&selection);
            let occurrence = point.occurrence(selection, issued);
            sample.offer(rank, digest, occurrence);
        }
        point.timeline.control.go_on()
    };
    for (rank, selection) in sample::simple_states(point.timeline, point.torn, seed) {
        offer(sample, rank, selection)?;
    }
    // A crash point with few states offers each once, since random subsets of it mostly coincide.
    let others: Box<dyn Iterator<Item = Selection>> =
        match all_states(model, sample.limit.saturating_mul(4)) {
            Some(mut all) => {
                for (digest, selection, issued) in all.iter().cloned() {
                    sample.note_recurrence(digest, point.occurrence(selection, issued));
                }
                all.sort_unstable_by_key(|&(digest, ..)| draw(seed, digest));
                Box::new(all.into_iter().map(|(_, selection, _)| selection))
            }
            None => {
                Box::new(sample::random_states(model, seed).take(sample.limit.saturating_mul(8)))
            }
        };
    for (turn, selection) in (0..).zip(others) {
        let rank = sample::random_rank(point.torn, seed, turn);
        if !sample.admits(rank) {
            break;
        }
        offer(sample, rank, selection)?;
    }
    Ok(())
}

/// Counts the subsets that lose something that the next crash point cannot lose.
fn own_subsets_log2(timeline: &Timeline, torn: bool) -> f64 {
    let (mut all, mut durable_next) = (0.0, 0.0);
    for volatile in timeline.volatile() {
        let parts = timeline.parts(volatile, torn).count() as f64;
        all += parts;
        durable_next += if timeline.becomes_durable_next(volatile) {
            parts
        } else {
            0.0
        };
    }
    if timeline.may_end_any_state() {
        all
    } else {
        all + (1.0 - f64::exp2(-durable_next)).log2()
    }
}

fn log2_of_sum(a_log2: f64, b_log2: f64) -> f64 {
    a_log2.max(b_log2) + (1.0 + (-(a_log2 - b_log2).abs()).exp2()).log2()
}

//! What a drive puts in the write log: each change, from its arrival until the guest sees it end.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use headcrash_disk::log::{Standing, Tap};
use headcrash_disk::{Disk, Durability, ExtentMap, LogPosition};

/// How many queued writes can end during another's flight, and still be reordered with it.
const REMEMBERED_WRITES: usize = 256;
/// Up to this many rivals of a write are logged in every order. Of more, each can still come last,
/// and the log says that it omits orders. The cost grows with the cube of this number.
const PERMUTED_RIVALS: usize = 7;
const PIECE_BYTES: usize = 1 << 20;

/// A write or a trim that the drive has been given.
#[derive(Clone)]
pub(super) struct Flight {
    /// Bytes of the disk. A write has one range.
    ranges: Vec<Range<u64>>,
    /// Empty for a trim.
    data: Vec<u8>,
    issued: LogPosition,
    /// For a queued write, how many others had ended when it came.
    queued_after: Option<u64>,
    /// Whether the disk has taken it, which no guest can know before it ends.
    pub(super) has_landed: bool,
}

impl Flight {
    fn overlaps(&self, other: &Flight) -> bool {
        let (ours, theirs) = (&self.ranges[0], &other.ranges[0]);
        ours.start < theirs.end && theirs.start < ours.end
    }
}

#[derive(Clone)]
pub(super) struct Journal {
    tap: Tap,
    /// The latest queued writes to end, each with how many had ended before it.
    ended: VecDeque<(u64, Flight)>,
    ended_count: u64,
    queued_in_flight: usize,
    /// Where the log leaves open what a read would show, and whether a doubtful write landed there.
    doubts: ExtentMap<bool>,
}

impl Journal {
    pub(super) fn new(tap: Tap) -> Self {
        Self {
            tap,
            ended: VecDeque::new(),
            ended_count: 0,
            queued_in_flight: 0,
            doubts: ExtentMap::default(),
        }
    }

    pub(super) fn begin(&mut self, ranges: Vec<Range<u64>>, data: Vec<u8>, queued: bool) -> Flight {
        self.queued_in_flight += usize::from(queued);
        Flight {
            ranges,
            data,
            issued: self.tap.clock().now(),
            queued_after: queued.then_some(self.ended_count),
            has_landed: false,
        }
    }

    /// The guest has been told that the first `sure` bytes are written. The rest is in doubt.
    pub(super) fn end(&mut self, flight: Flight, sure: u64, durability: Durability) {
        for range in &flight.ranges {
            let split = range.end.min(range.start.saturating_add(sure));
            let (done, rest) = flight.data.split_at((sure as usize).min(flight.data.len()));
            for (range, data, standing) in [
                (range.start..split, done, Standing::Completed),
                (split..range.end, rest, Standing::Doubtful),
            ] {
                if range.is_empty() {
                    continue;
                }
                self.tap
                    .change(range.clone(), data, (standing, durability), flight.issued);
                match standing {
                    Standing::Completed => self.doubts.remove(range),
                    _ if flight.has_landed => self.doubts.insert(range, true),
                    _ => add_doubt(&mut self.doubts, range),
                }
            }
        }
        if flight.queued_after.is_some() {
            self.log_other_orders(&flight);
            self.remember(flight);
        }
    }

    fn remember(&mut self, flight: Flight) {
        self.ended.push_back((self.ended_count, flight));
        self.ended_count += 1;
        self.queued_in_flight -= 1;
        if self.queued_in_flight == 0 {
            self.ended.clear();
        } else if self.ended.len() > REMEMBERED_WRITES {
            self.ended.pop_front();
        }
    }

    /// Logs again each write that may have landed after `last`, though it ended before.
    fn log_other_orders(&mut self, last: &Flight) {
        let rivals = rivals(&self.ended, last);
        let cover_the_same = rivals.iter().all(|rival| rival.ranges == last.ranges);
        // N passes over N writes have every order of them as a subsequence.
        let passes = if cover_the_same {
            1
        } else if rivals.len() > PERMUTED_RIVALS {
            self.tap.omit_orders();
            1
        } else {
            rivals.len()
        };
        for rival in rivals.repeat(passes) {
            let (range, issued) = (&rival.ranges[0], rival.issued.max(last.issued));
            let kind = (Standing::Reordered, Durability::Cached);
            self.tap.change(range.clone(), &rival.data, kind, issued);
            add_doubt(&mut self.doubts, range.clone());
        }
    }

    pub(super) fn flush(&self) {
        self.tap.flush();
    }

    /// The guest has read these bytes, and so knows what has landed there.
    pub(super) fn note_read(&mut self, range: Range<u64>, disk: &mut Disk) -> io::Result<()> {
        for (shown, has_landed) in Vec::from_iter(self.doubts.segments(range)) {
            match has_landed {
                Some(false) => {
                    self.doubts.remove(shown.clone());
                    self.note(shown, &[], Standing::Dispelled);
                }
                // From the cache it could still be lost.
                Some(true) if !disk.has_unflushed_writes() => self.note_content(shown, disk)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Logs what the medium holds in `range`, of which the cache has nothing.
    pub(super) fn note_content(&mut self, range: Range<u64>, disk: &mut Disk) -> io::Result<()> {
        self.doubts.remove(range.clone());
        self.note(range.clone(), &[], Standing::Remaining);
        // The log takes whole sectors, and data is found by the block.
        let size = u64::from(disk.sector_size());
        let mut filled = ExtentMap::default();
        disk.for_each_data(range, |offset, data| {
            let end = offset + data.len() as u64;
            filled.insert(offset - offset % size..end.next_multiple_of(size), ());
            Ok(())
        })?;
        for (range, ()) in filled.iter() {
            for start in range.clone().step_by(PIECE_BYTES) {
                let mut data = vec![0; PIECE_BYTES.min((range.end - start) as usize)];
                disk.read(start, &mut data)?;
                self.note(start..start + data.len() as u64, &data, Standing::Remaining);
            }
        }
        Ok(())
    }

    fn note(&self, range: Range<u64>, data: &[u8], standing: Standing) {
        let now = LogPosition::default();
        self.tap
            .change(range, data, (standing, Durability::Durable), now);
    }
}

fn add_doubt(doubts: &mut ExtentMap<bool>, range: Range<u64>) {
    for gap in Vec::from_iter(doubts.gaps(range)) {
        doubts.insert(gap, false);
    }
}

/// The writes that ended during the flight of `last`, and overlap it or each other's way to it.
fn rivals<'a>(ended: &'a VecDeque<(u64, Flight)>, last: &Flight) -> Vec<&'a Flight> {
    let during = || (ended.iter()).filter(|(number, _)| Some(*number) >= last.queued_after);
    // One that the guest has waited for and then overwritten stays before that write.
    let is_overwritten = |(number, flight): &(u64, Flight)| {
        during().any(|(_, later)| later.queued_after > Some(*number) && later.overlaps(flight))
    };
    let mut rivals: Vec<&Flight> = Vec::new();
    while let Some((_, next)) = during().find(|entry @ (_, flight)| {
        (flight.overlaps(last) || rivals.iter().any(|rival| rival.overlaps(flight)))
            && !rivals.iter().any(|rival| std::ptr::eq(*rival, flight))
            && !is_overwritten(entry)
    }) {
        rivals.push(next);
    }
    rivals
}

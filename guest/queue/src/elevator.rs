//! Chooses the next request, and merges its neighbours with it.

use alloc::collections::{BTreeMap, VecDeque};
use alloc::vec::Vec;
use core::mem;
use core::time::Duration;

use headcrash_drivers::DriveInfo;
use headcrash_rt::block::{Op, Request, Urgency};

use crate::Settings;
use crate::overlap::Claim;

/// A request whose position counts from the start of its drive.
pub(crate) struct Entry {
    pub(crate) request: Request,
    /// `None` for a flush, and for a piece of a request that holds the claim itself.
    pub(crate) claim: Option<Claim>,
}

impl Entry {
    fn end(&self) -> u64 {
        self.request.position + self.request.buffer.len() as u64
    }
}

/// Requests that each fit a command, and of which no two overlap.
#[derive(Default)]
pub(crate) struct Elevator {
    /// With the number of their arrival.
    by_position: BTreeMap<u64, (u64, Entry)>,
    /// For each urgency, most urgent first. A request that was merged stays until it is met.
    lines: [VecDeque<Arrival>; 3],
    flushes: Vec<Entry>,
    arrivals: u64,
    served_overdue: bool,
    /// How many more commands may pass a flush that waits. Each flush grants a drive's depth of
    /// them, so that a stream of flushes cannot keep other requests out.
    passes: usize,
}

#[derive(Clone, Copy)]
struct Arrival {
    number: u64,
    position: u64,
    time: Duration,
}

impl Elevator {
    pub(crate) fn push(&mut self, entry: Entry, time: Duration) {
        if entry.request.op == Op::Flush {
            return self.flushes.push(entry);
        }
        let line = match entry.request.urgency {
            Urgency::WaitedFor => 0,
            Urgency::ReadAhead => 1,
            Urgency::DelayedWrite => 2,
        };
        self.arrivals += 1;
        let (number, position) = (self.arrivals, entry.request.position);
        self.lines[line].push_back(Arrival {
            number,
            position,
            time,
        });
        self.by_position.insert(position, (number, entry));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.by_position.is_empty() && self.flushes.is_empty()
    }

    pub(crate) fn is_flush_next(&self) -> bool {
        !self.flushes.is_empty() && (self.passes == 0 || self.by_position.is_empty())
    }

    /// The requests of the next command, in order of position. One flush serves all that wait.
    pub(crate) fn pop(
        &mut self,
        now: Duration,
        settings: &Settings,
        drive: &DriveInfo,
    ) -> Option<Vec<Entry>> {
        if self.is_flush_next() {
            self.passes = drive.depth;
            return Some(mem::take(&mut self.flushes));
        }
        self.passes = self.passes.saturating_sub(1);
        let position = self.choose(now, settings.write_deadline)?;
        let (_, first) = self.by_position.remove(&position)?;
        Some(match settings.merge {
            true => self.merge_around(first, drive),
            false => alloc::vec![first],
        })
    }

    fn choose(&mut self, now: Duration, deadline: Duration) -> Option<u64> {
        let heads = self.lines.each_mut().map(|line| {
            let gone = |arrival: &mut Arrival| {
                let present = self.by_position.get(&arrival.position);
                present.is_none_or(|(number, _)| *number != arrival.number)
            };
            while line.pop_front_if(gone).is_some() {}
            line.front().copied()
        });
        // Overdue requests take every other turn, so that a backlog of them cannot stop reads.
        let oldest = heads[1..].iter().flatten().min_by_key(|head| head.number);
        let overdue = oldest.filter(|head| now.saturating_sub(head.time) >= deadline);
        let overdue = overdue.filter(|_| !self.served_overdue);
        self.served_overdue = overdue.is_some();
        Some(overdue.or(heads.iter().flatten().next())?.position)
    }

    fn merge_around(&mut self, first: Entry, drive: &DriveInfo) -> Vec<Entry> {
        let (op, mut start, mut end) = (first.request.op, first.request.position, first.end());
        let mut run = VecDeque::from([first]);
        while run.len() < drive.max_buffers {
            let room = drive.max_bytes - (end - start) as usize;
            let fits = |entry: &Entry| entry.request.op == op && entry.request.buffer.len() <= room;
            if let Some(next) = self.take_if(end, fits) {
                end = next.end();
                run.push_back(next);
            } else if let Some((&before, _)) = self.by_position.range(..start).next_back()
                && let Some(previous) = self.take_if(before, |e| e.end() == start && fits(e))
            {
                start = before;
                run.push_front(previous);
            } else {
                break;
            }
        }
        run.into()
    }

    fn take_if(&mut self, position: u64, wanted: impl Fn(&Entry) -> bool) -> Option<Entry> {
        let (_, entry) = self.by_position.get(&position)?;
        let (_, entry) = wanted(entry).then(|| self.by_position.remove(&position))??;
        Some(entry)
    }
}

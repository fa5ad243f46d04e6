//! A walk through a log from one moment to the next. It holds only what is not yet durable.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use headcrash_disk::log::{Change, Record, Standing};
use headcrash_disk::{Disk, Durability, ExtentMap, LogPosition, atomic_parts};
use serde::Serialize;

use super::recording::{Reader, Recording};
use crate::{Control, Error};

/// A completed flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Flush {
    /// Counted from 1.
    pub number: u64,
    /// The disk's number.
    pub disk: usize,
    /// How many writes and trims had completed.
    pub after_change: u64,
}

/// What a range of a disk holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Content {
    Zeros,
    /// Logged data, which lies this far, wrapping, from its offset on the disk.
    Logged {
        shift: u64,
    },
}

/// A change that a power cut may keep or lose.
#[derive(Clone)]
pub(super) struct Volatile {
    /// Writes and trims are numbered from 1, in the order in which they completed.
    pub(super) number: u64,
    /// How many commands have completed once it has, flushes included.
    pub(super) cut: u64,
    pub(super) change: Change,
    pub(super) in_flight: bool,
    /// What a later durable write has replaced.
    superseded: ExtentMap<()>,
}

impl Volatile {
    /// Whether it stays undecided through every flush.
    pub(super) fn is_in_doubt(&self) -> bool {
        matches!(
            self.change.standing,
            Standing::Doubtful | Standing::Reordered
        )
    }

    /// Whether it is no change of the guest's, but tells what became of earlier ones.
    fn is_news(&self) -> bool {
        matches!(
            self.change.standing,
            Standing::Remaining | Standing::Dispelled
        )
    }

    pub(super) fn content(&self) -> Content {
        match self.change.data_at {
            Some(at) => Content::Logged {
                shift: at.wrapping_sub(self.change.range.start),
            },
            None => Content::Zeros,
        }
    }

    /// Where in `part` keeping this change shows.
    pub(super) fn visible(&self, part: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.superseded.gaps(part)
    }
}

/// Hears of what a timeline passes.
pub(super) trait Follower {
    /// `range` of disk `disk` is about to hold `content` durably. `durable` is that disk before.
    fn settle(
        &mut self,
        disk: usize,
        durable: &mut Disk,
        range: Range<u64>,
        content: Content,
    ) -> io::Result<()>;

    /// The guest printed these bytes of the log.
    fn console(&mut self, _bytes: Range<u64>) -> io::Result<()> {
        Ok(())
    }
}

enum Entry {
    Change(Volatile),
    Flush(usize),
    Console(Range<u64>),
}

/// What comes right after a moment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    /// The walk has not reached its first moment.
    Start,
    Flush(usize),
    DurableWrite(u64),
    /// The log tells what became of some changes, which rules states out.
    News,
    End,
}

pub(super) struct Timeline<'a> {
    pub(super) recording: &'a Recording,
    pub(super) control: &'a Control,
    /// Each disk has no cache, and stores one write at a time.
    in_order: bool,
    reader: Reader<'a>,
    /// Read, but not yet passed: far enough ahead to hold every change that is in flight.
    ahead: VecDeque<Entry>,
    commands_read: u64,
    changes_read: u64,
    /// How many commands have completed.
    cut: u64,
    flushes: u64,
    last_flush: Option<Flush>,
    next: Next,
    /// In the order of their numbers, so those in flight come last.
    volatile: Vec<Volatile>,
    /// The disks with every durable change, and no other.
    durable: Vec<Disk>,
}

impl<'a> Timeline<'a> {
    pub(super) fn new(
        recording: &'a Recording,
        in_order: bool,
        control: &'a Control,
    ) -> Result<Self, Error> {
        Ok(Self {
            recording,
            control,
            in_order,
            reader: recording.reader()?,
            ahead: VecDeque::new(),
            commands_read: 0,
            changes_read: 0,
            cut: 0,
            flushes: 0,
            last_flush: None,
            next: Next::Start,
            volatile: Vec::new(),
            durable: recording.snapshots()?,
        })
    }

    pub(super) fn has_started(&self) -> bool {
        self.next != Next::Start
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.next == Next::End
    }

    /// Whether a state may be impossible at the next moment even if it loses nothing.
    pub(super) fn ends_any_state(&self) -> bool {
        matches!(self.next, Next::News | Next::End)
    }

    pub(super) fn cut(&self) -> u64 {
        self.cut
    }

    pub(super) fn last_flush(&self) -> Option<Flush> {
        self.last_flush
    }

    pub(super) fn volatile(&self) -> &[Volatile] {
        &self.volatile
    }

    pub(super) fn find(&self, number: u64) -> Option<&Volatile> {
        let index = self
            .volatile
            .binary_search_by_key(&number, |volatile| volatile.number);
        index.ok().map(|index| &self.volatile[index])
    }

    pub(super) fn durable(&mut self, disk: usize) -> &mut Disk {
        &mut self.durable[disk]
    }

    /// Whether this is the last moment at which `volatile` can be lost.
    pub(super) fn is_last_chance(&self, volatile: &Volatile) -> bool {
        match self.next {
            Next::Flush(disk) => is_flushed(volatile, disk) && !volatile.in_flight,
            Next::DurableWrite(number) => volatile.number == number,
            Next::Start | Next::News | Next::End => true,
        }
    }

    /// The parts that are kept or lost as one, numbered: a write's sectors if writes can tear.
    pub(super) fn parts(
        &self,
        volatile: &Volatile,
        torn: bool,
    ) -> impl Iterator<Item = (u32, Range<u64>)> + use<> {
        let Change {
            disk,
            range,
            data_at,
            ..
        } = volatile.change.clone();
        let tears = torn && data_at.is_some();
        let size = self.recording.bases()[disk].physical_sector_size;
        let sectors = tears
            .then(|| atomic_parts(range.clone(), size))
            .into_iter()
            .flatten();
        (0..).zip(sectors.chain((!tears).then_some(range)))
    }

    /// Goes to the next moment. False at the end, where it stays.
    pub(super) fn advance(&mut self, follower: &mut impl Follower) -> Result<bool, Error> {
        if self.is_at_end() {
            return Ok(false);
        }
        while self
            .volatile
            .pop_if(|volatile| volatile.in_flight)
            .is_some()
        {}
        if self.has_started() {
            self.pass(follower)?;
        }
        // One event can take several records, with no moment between them.
        let mut follows_news = self.next == Next::News;
        self.next = loop {
            self.read_ahead()?;
            match self.ahead.front() {
                None => break Next::End,
                Some(Entry::Change(next)) if next.is_news() => match follows_news {
                    true => {
                        self.pass(follower)?;
                        continue;
                    }
                    false => break Next::News,
                },
                Some(Entry::Change(next)) if next.change.durability == Durability::Durable => {
                    break Next::DurableWrite(next.number);
                }
                Some(&Entry::Flush(disk))
                    if (self.volatile.iter()).any(|volatile| is_flushed(volatile, disk)) =>
                {
                    break Next::Flush(disk);
                }
                Some(_) => self.pass(follower)?,
            }
            follows_news = false;
        };
        let completed = self.volatile.len();
        for entry in &self.ahead {
            let Entry::Change(later) = entry else {
                continue;
            };
            let is_its_turn = !self.in_order
                || (self.volatile[completed..].iter())
                    .all(|it| it.change.disk != later.change.disk);
            if later.change.issued <= self.cut && self.can_land(later) && is_its_turn {
                self.volatile.push(later.clone());
            }
        }
        Ok(true)
    }

    fn can_land(&self, change: &Volatile) -> bool {
        !(change.is_news() || self.in_order && change.change.standing == Standing::Reordered)
    }

    fn read_ahead(&mut self) -> Result<(), Error> {
        self.control.go_on()?;
        while self.commands_read <= self.cut + self.recording.longest_flight() {
            let Some(record) = self.reader.next() else {
                break;
            };
            let entry = match record.map_err(|cause| self.recording.invalid(cause))? {
                Record::Console(bytes) => Entry::Console(bytes),
                Record::Flush(disk) => Entry::Flush(disk),
                Record::Change(mut change) => {
                    if change.standing == Standing::Completed
                        && (self.in_order || self.recording.lacks_cache[change.disk])
                    {
                        change.durability = Durability::Durable;
                    }
                    self.changes_read += 1;
                    Entry::Change(Volatile {
                        number: self.changes_read,
                        cut: self.commands_read + 1,
                        change,
                        in_flight: true,
                        superseded: ExtentMap::default(),
                    })
                }
            };
            self.commands_read += u64::from(!matches!(entry, Entry::Console(_)));
            self.ahead.push_back(entry);
        }
        Ok(())
    }

    /// Lets the next entry complete.
    fn pass(&mut self, follower: &mut impl Follower) -> Result<(), Error> {
        match self.ahead.pop_front() {
            None => return Ok(()),
            Some(Entry::Console(bytes)) => return Ok(follower.console(bytes)?),
            Some(Entry::Flush(disk)) => {
                let after_change = self.cut - self.flushes;
                self.flushes += 1;
                self.last_flush = Some(Flush {
                    number: self.flushes,
                    disk,
                    after_change,
                });
                let (mut doubts, mut others) = (Vec::new(), Vec::new());
                for volatile in std::mem::take(&mut self.volatile) {
                    if is_flushed(&volatile, disk) {
                        supersede(&mut doubts, disk, &volatile.change.range, |_| true);
                        self.settle(&volatile, follower)?;
                    } else if volatile.change.disk == disk {
                        doubts.push(volatile);
                    } else {
                        others.push(volatile);
                    }
                }
                others.append(&mut doubts);
                others.sort_by_key(|volatile| volatile.number);
                self.volatile = others;
            }
            Some(Entry::Change(news)) if news.change.standing == Standing::Dispelled => {
                let Change { disk, range, .. } = &news.change;
                supersede(&mut self.volatile, *disk, range, Volatile::is_in_doubt);
            }
            Some(Entry::Change(write)) if write.change.durability == Durability::Durable => {
                let Change { disk, range, .. } = &write.change;
                supersede(&mut self.volatile, *disk, range, |_| true);
                self.settle(&write, follower)?;
            }
            Some(Entry::Change(cached)) if self.can_land(&cached) => self.volatile.push(Volatile {
                in_flight: false,
                ..cached
            }),
            Some(Entry::Change(_)) => {}
        }
        self.cut += 1;
        Ok(())
    }

    fn settle(&mut self, volatile: &Volatile, follower: &mut impl Follower) -> Result<(), Error> {
        self.control.go_on()?;
        let disk = &mut self.durable[volatile.change.disk];
        let now = LogPosition::default();
        for range in volatile.visible(volatile.change.range.clone()) {
            follower.settle(
                volatile.change.disk,
                disk,
                range.clone(),
                volatile.content(),
            )?;
            match volatile.content() {
                Content::Zeros => disk.trim(range.start, range.end - range.start, now)?,
                Content::Logged { shift } => {
                    self.recording.read(range, shift, |offset, data| {
                        disk.write(offset, data, Durability::Cached, now)
                    })?
                }
            }
        }
        Ok(())
    }
}

/// Whether a flush of `disk` makes it durable.
fn is_flushed(volatile: &Volatile, disk: usize) -> bool {
    volatile.change.disk == disk && !volatile.is_in_doubt()
}

/// Hides `range` of `disk` in the `chosen` changes, and forgets the doubts that this ends.
fn supersede(
    changes: &mut Vec<Volatile>,
    disk: usize,
    range: &Range<u64>,
    chosen: fn(&Volatile) -> bool,
) {
    changes.retain_mut(|older| {
        let theirs = older.change.range.clone();
        if older.change.disk != disk || !chosen(older) {
            return true;
        }
        let overlap = theirs.start.max(range.start)..theirs.end.min(range.end);
        older.superseded.insert(overlap, ());
        !older.is_in_doubt() || older.visible(theirs).next().is_some()
    });
}

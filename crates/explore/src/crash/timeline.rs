//! A walk through a log from one moment to the next. It holds only what is not yet durable.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use headcrash_disk::log::{Change, Record};
use headcrash_disk::{Disk, Durability, ExtentMap, LogPosition, atomic_parts};
use serde::Serialize;

use super::recording::{Reader, Recording};
use crate::{Control, Error};

/// A completed flush.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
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
    End,
}

pub(super) struct Timeline<'a> {
    pub(super) recording: &'a Recording,
    pub(super) control: &'a Control,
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
    pub(super) fn new(recording: &'a Recording, control: &'a Control) -> Result<Self, Error> {
        Ok(Self {
            recording,
            control,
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
            Next::Flush(disk) => volatile.change.disk == disk && !volatile.in_flight,
            Next::DurableWrite(number) => volatile.number == number,
            Next::Start | Next::End => true,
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
        self.next = loop {
            self.read_ahead()?;
            match self.ahead.front() {
                None => break Next::End,
                Some(Entry::Change(next)) if next.change.durability == Durability::Durable => {
                    break Next::DurableWrite(next.number);
                }
                Some(&Entry::Flush(disk))
                    if self
                        .volatile
                        .iter()
                        .any(|volatile| volatile.change.disk == disk) =>
                {
                    break Next::Flush(disk);
                }
                Some(_) => self.pass(follower)?,
            }
        };
        for entry in &self.ahead {
            if let Entry::Change(later) = entry
                && later.change.issued <= self.cut
            {
                self.volatile.push(later.clone());
            }
        }
        Ok(true)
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
                Record::Change(change) => {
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
                let mut volatile = std::mem::take(&mut self.volatile);
                for flushed in volatile.extract_if(.., |volatile| volatile.change.disk == disk) {
                    self.settle(&flushed, follower)?;
                }
                self.volatile = volatile;
            }
            Some(Entry::Change(write)) if write.change.durability == Durability::Durable => {
                let Change { disk, range, .. } = &write.change;
                for older in self
                    .volatile
                    .iter_mut()
                    .filter(|older| older.change.disk == *disk)
                {
                    let theirs = &older.change.range;
                    older
                        .superseded
                        .insert(theirs.start.max(range.start)..theirs.end.min(range.end), ());
                }
                self.settle(&write, follower)?;
            }
            Some(Entry::Change(cached)) => self.volatile.push(Volatile {
                in_flight: false,
                ..cached
            }),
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

//! A walk through a log from one crash point to the next. It holds only what is not yet durable.

use std::collections::{BTreeMap, VecDeque};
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
    /// Data in the log. Its offset there is its offset on the disk plus `shift`, wrapping.
    Logged {
        shift: u64,
    },
}

/// A change that a power cut may keep or lose.
#[derive(Clone)]
pub(super) struct VolatileChange {
    /// Writes and trims are numbered from 1, in the order in which they completed.
    pub(super) number: u64,
    /// Its place among all commands in the order of completion, flushes included, from 1.
    pub(super) cut: u64,
    pub(super) change: Change,
    pub(super) in_flight: bool,
    /// The length of the console from which a state can keep it.
    pub(super) earliest: u64,
    /// The bytes of it that a later durable write has replaced.
    superseded: ExtentMap<()>,
}

impl VolatileChange {
    /// Whether it may or may not have landed, even after a flush.
    pub(super) fn is_in_doubt(&self) -> bool {
        matches!(
            self.change.standing,
            Standing::Doubtful | Standing::Reordered
        )
    }

    /// Whether it is no command of the guest's, but a record of what became of earlier changes.
    fn is_resolution(&self) -> bool {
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

    /// The bytes of `part` that no later durable write has replaced.
    pub(super) fn visible(&self, part: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.superseded.gaps(part)
    }
}

/// Is told what becomes durable and what is printed, as a timeline advances.
pub(super) trait Observer {
    /// `range` of `change` is about to become durable. `durable` is its disk before that.
    fn persist(
        &mut self,
        change: &VolatileChange,
        range: Range<u64>,
        durable: &mut Disk,
    ) -> io::Result<()>;

    /// The guest printed these bytes of the log.
    fn console(&mut self, _bytes: Range<u64>) -> io::Result<()> {
        Ok(())
    }
}

enum Entry {
    Change(VolatileChange),
    Flush(usize),
    Console(Range<u64>),
}

/// What comes right after a crash point.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    /// The walk has not reached its first crash point.
    Start,
    Flush(usize),
    DurableWrite(u64),
    /// The log tells what became of some changes, which rules states out.
    Resolution,
    End,
}

/// A position in a log, with the disks as they are there.
pub(super) struct Timeline<'a> {
    pub(super) recording: &'a Recording,
    pub(super) control: &'a Control,
    /// Whether each disk has no cache, and stores one write at a time.
    in_order: bool,
    reader: Reader<'a>,
    /// The entries that have been read and not yet passed. They include every change in flight.
    ahead: VecDeque<Entry>,
    commands_read: u64,
    changes_read: u64,
    console_read: u64,
    /// With `in_order`, the length of the console at the last failed change that was read. A
    /// state that skips a failed change is not taken to be possible before that.
    last_failure: u64,
    /// How many commands have completed.
    cut: u64,
    /// How many bytes the console has shown.
    console: u64,
    /// The last flush at each length of the console at which one completed.
    flushes: BTreeMap<u64, Flush>,
    next: Next,
    /// The volatile changes in the order of their numbers, so those in flight come last.
    volatile: Vec<VolatileChange>,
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
            console_read: 0,
            last_failure: 0,
            cut: 0,
            console: 0,
            flushes: BTreeMap::new(),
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

    /// Whether a state may be impossible at the next crash point even if it loses nothing.
    pub(super) fn may_end_any_state(&self) -> bool {
        matches!(self.next, Next::Resolution | Next::End)
    }

    pub(super) fn cut(&self) -> u64 {
        self.cut
    }

    /// The length of the console at this crash point.
    pub(super) fn console(&self) -> u64 {
        self.console
    }

    /// The last flush that had completed while the console had this length.
    pub(super) fn last_flush(&self, console: u64) -> Option<Flush> {
        self.flushes.range(..=console).next_back().map(|it| *it.1)
    }

    pub(super) fn volatile(&self) -> &[VolatileChange] {
        &self.volatile
    }

    /// The volatile changes that a state can keep while the console has this length.
    pub(super) fn volatile_at(&self, console: u64) -> impl Iterator<Item = &VolatileChange> {
        (self.volatile.iter()).filter(move |it| it.earliest.min(self.console) <= console)
    }

    pub(super) fn find(&self, number: u64) -> Option<&VolatileChange> {
        let index = self
            .volatile
            .binary_search_by_key(&number, |volatile| volatile.number);
        index.ok().map(|index| &self.volatile[index])
    }

    pub(super) fn durable(&mut self, disk: usize) -> &mut Disk {
        &mut self.durable[disk]
    }

    /// Whether `volatile` may be durable at the next crash point, so that no later state loses it.
    pub(super) fn becomes_durable_next(&self, volatile: &VolatileChange) -> bool {
        match self.next {
            Next::Flush(disk) => is_flushed(volatile, disk) && !volatile.in_flight,
            Next::DurableWrite(number) => volatile.number == number,
            Next::Start | Next::Resolution | Next::End => true,
        }
    }

    /// The parts that are kept or lost as one, numbered: a write's sectors if writes can tear.
    pub(super) fn parts(
        &self,
        volatile: &VolatileChange,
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

    /// Goes to the next crash point. At the end it stays there, and returns false.
    pub(super) fn advance(&mut self, observer: &mut impl Observer) -> Result<bool, Error> {
        if self.is_at_end() {
            return Ok(false);
        }
        while self
            .volatile
            .pop_if(|volatile| volatile.in_flight)
            .is_some()
        {}
        if self.has_started() {
            self.pass(observer)?;
        }
        // One event can take several records, with no crash point between them.
        let mut follows_resolution = self.next == Next::Resolution;
        self.next = loop {
            self.read_ahead()?;
            match self.ahead.front() {
                None => break Next::End,
                Some(Entry::Change(next)) if next.is_resolution() => match follows_resolution {
                    true => {
                        self.pass(observer)?;
                        continue;
                    }
                    false => break Next::Resolution,
                },
                Some(Entry::Change(next)) if next.change.durability == Durability::Durable => {
                    break Next::DurableWrite(next.number);
                }
                Some(&Entry::Flush(disk))
                    if (self.volatile.iter()).any(|volatile| is_flushed(volatile, disk)) =>
                {
                    break Next::Flush(disk);
                }
                Some(_) => self.pass(observer)?,
            }
            follows_resolution = false;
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

    /// Whether a state can keep `change`.
    fn can_land(&self, change: &VolatileChange) -> bool {
        !(change.is_resolution() || self.in_order && change.change.standing == Standing::Reordered)
    }

    fn read_ahead(&mut self) -> Result<(), Error> {
        self.control.go_on()?;
        while self.commands_read <= self.cut + self.recording.max_in_flight_commands() {
            let Some(record) = self.reader.next() else {
                break;
            };
            let entry = match record.map_err(|cause| self.recording.invalid(cause))? {
                Record::Console(bytes) => {
                    self.console_read += bytes.end - bytes.start;
                    Entry::Console(bytes)
                }
                Record::Flush(disk) => Entry::Flush(disk),
                Record::Change(mut change) => {
                    if change.standing == Standing::Completed
                        && (self.in_order || self.recording.lacks_cache[change.disk])
                    {
                        change.durability = Durability::Durable;
                    }
                    self.changes_read += 1;
                    let earliest = change.printed.max(self.last_failure);
                    if self.in_order && change.standing == Standing::Doubtful {
                        self.last_failure = self.console_read;
                    }
                    Entry::Change(VolatileChange {
                        number: self.changes_read,
                        cut: self.commands_read + 1,
                        earliest,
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
    fn pass(&mut self, observer: &mut impl Observer) -> Result<(), Error> {
        match self.ahead.pop_front() {
            None => return Ok(()),
            Some(Entry::Console(bytes)) => {
                self.console += bytes.end - bytes.start;
                return Ok(observer.console(bytes)?);
            }
            Some(Entry::Flush(disk)) => {
                let earlier = self.last_flush(self.console).map_or(0, |it| it.number);
                let flush = Flush {
                    number: earlier + 1,
                    disk,
                    after_change: self.cut - earlier,
                };
                self.flushes.insert(self.console, flush);
                let (mut doubts, mut others) = (Vec::new(), Vec::new());
                for volatile in std::mem::take(&mut self.volatile) {
                    if is_flushed(&volatile, disk) {
                        supersede(&mut doubts, &volatile, |_| true);
                        self.persist(&volatile, observer)?;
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
            Some(Entry::Change(resolution))
                if resolution.change.standing == Standing::Dispelled =>
            {
                supersede(&mut self.volatile, &resolution, VolatileChange::is_in_doubt);
            }
            Some(Entry::Change(write)) if write.change.durability == Durability::Durable => {
                supersede(&mut self.volatile, &write, |_| true);
                self.persist(&write, observer)?;
            }
            Some(Entry::Change(cached)) if self.can_land(&cached) => {
                self.volatile.push(VolatileChange {
                    in_flight: false,
                    ..cached
                })
            }
            Some(Entry::Change(_)) => {}
        }
        self.cut += 1;
        Ok(())
    }

    fn persist(
        &mut self,
        volatile: &VolatileChange,
        observer: &mut impl Observer,
    ) -> Result<(), Error> {
        self.control.go_on()?;
        let disk = &mut self.durable[volatile.change.disk];
        let now = LogPosition::default();
        for range in volatile.visible(volatile.change.range.clone()) {
            observer.persist(volatile, range.clone(), disk)?;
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

/// Whether a flush of `disk` makes `volatile` durable.
fn is_flushed(volatile: &VolatileChange, disk: usize) -> bool {
    volatile.change.disk == disk && !volatile.is_in_doubt()
}

/// Marks the bytes of the `chosen` changes that `newer` replaces, and drops the doubtful changes of
/// which nothing is left.
fn supersede(
    changes: &mut Vec<VolatileChange>,
    newer: &VolatileChange,
    chosen: fn(&VolatileChange) -> bool,
) {
    let Change { disk, range, .. } = &newer.change;
    changes.retain_mut(|older| {
        let theirs = older.change.range.clone();
        if older.change.disk != *disk || !chosen(older) {
            return true;
        }
        let overlap = theirs.start.max(range.start)..theirs.end.min(range.end);
        if !overlap.is_empty() {
            // A state can have the rest of the older change alone only once it has the newer one.
            older.earliest = older.earliest.max(newer.earliest);
        }
        older.superseded.insert(overlap, ());
        !older.is_in_doubt() || older.visible(theirs).next().is_some()
    });
}

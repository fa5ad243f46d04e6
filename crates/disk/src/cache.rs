//! The volatile write cache: whole commands in order of arrival, their data in a ring.
//!
//! A command is kept whole even when a later one covers it, because a power cut may lose the
//! later one and keep the earlier.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;

use crate::ExtentMap;
use crate::image::Image;
use crate::scatter::Scatter;

/// Bounds the bookkeeping, which small writes and trims would otherwise let outgrow the data.
const MAX_COMMANDS: usize = 16_384;
/// A full cache frees one part in this many at once, so that most writes find room.
const EVICTED_SHARE: usize = 8;

#[derive(Clone)]
pub(crate) struct Command {
    pub(crate) range: Range<u64>,
    /// Its data in the ring. Empty for a trim.
    data: Range<usize>,
    /// What a later durable write has replaced, and must never be written back.
    superseded: ExtentMap<()>,
}

impl Command {
    pub(crate) fn is_trim(&self) -> bool {
        self.data.is_empty()
    }

    fn data_of(&self, part: &Range<u64>) -> Range<usize> {
        let at = |offset| self.data.start + (offset - self.range.start) as usize;
        at(part.start)..at(part.end)
    }
}

pub(crate) struct WriteCache {
    capacity: usize,
    /// Allocated by the first write. Pages that no write has reached cost nothing.
    ring: Vec<u8>,
    commands: VecDeque<Command>,
    /// The serial number of the oldest command.
    first_serial: u64,
    /// For each cached byte, the serial number of the newest command that covers it.
    newest: ExtentMap<u64>,
}

/// A cache at one instant, without the unused part of its ring.
pub(crate) struct SavedCache {
    commands: VecDeque<Command>,
    first_serial: u64,
    newest: ExtentMap<u64>,
    /// Of each command in turn.
    pub(crate) data: Vec<u8>,
}

impl WriteCache {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            ring: Vec::new(),
            commands: VecDeque::new(),
            first_serial: 0,
            newest: ExtentMap::default(),
        }
    }

    pub(crate) fn save(&self) -> SavedCache {
        let data = (self.commands.iter()).map(|command| &self.ring[command.data.clone()]);
        SavedCache {
            commands: self.commands.clone(),
            first_serial: self.first_serial,
            newest: self.newest.clone(),
            data: Vec::from_iter(data).concat(),
        }
    }

    /// `saved` must come from a cache of the same capacity.
    pub(crate) fn restore(&mut self, saved: &SavedCache) {
        (self.commands, self.newest) = (saved.commands.clone(), saved.newest.clone());
        self.first_serial = saved.first_serial;
        if !self.commands.is_empty() {
            self.ring = vec![0; self.capacity];
        }
        let mut rest = &saved.data[..];
        for command in &self.commands {
            let data;
            (data, rest) = rest.split_at(command.data.len());
            self.ring[command.data.clone()].copy_from_slice(data);
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// The bytes that are cached, in order, each with the index of its newest command.
    pub(crate) fn newest(&self) -> impl Iterator<Item = (Range<u64>, usize)> {
        let indexed = |(range, serial)| (range, (serial - self.first_serial) as usize);
        self.newest.iter().map(indexed)
    }

    /// Oldest first.
    pub(crate) fn commands(&self) -> &VecDeque<Command> {
        &self.commands
    }

    pub(crate) fn covers(&self, range: Range<u64>) -> bool {
        self.newest.gaps(range).next().is_none()
    }

    /// The first part of `within` that a cached command covers.
    pub(crate) fn first_in(&self, within: Range<u64>) -> Option<Range<u64>> {
        self.newest
            .segments(within)
            .find_map(|(range, serial)| serial.map(|_| range))
    }

    /// Lays what is cached over what was read from the image.
    pub(crate) fn overlay(&self, into: &Scatter) {
        for (range, serial) in self.newest.segments(into.range()) {
            let Some(serial) = serial else { continue };
            let command = &self.commands[(serial - self.first_serial) as usize];
            if command.is_trim() {
                into.part(range).fill_with_zeros();
            } else {
                into.part(range.clone())
                    .copy_from(&self.ring[command.data_of(&range)]);
            }
        }
    }

    /// Adds a command with `len` bytes of data (none for a trim), if there is room, and returns
    /// the place for that data.
    pub(crate) fn push(&mut self, range: Range<u64>, len: usize) -> Option<&mut [u8]> {
        let start = self.place_for(len)?;
        if self.ring.is_empty() {
            self.ring = vec![0; self.capacity];
        }
        self.newest.insert(
            range.clone(),
            self.first_serial + self.commands.len() as u64,
        );
        let data = start..start + len;
        self.commands.push_back(Command {
            range,
            data: data.clone(),
            superseded: ExtentMap::default(),
        });
        Some(&mut self.ring[data])
    }

    fn place_for(&self, len: usize) -> Option<usize> {
        if self.capacity == 0 || self.commands.len() >= MAX_COMMANDS {
            return None;
        }
        let (Some(oldest), Some(newest)) = (self.commands.front(), self.commands.back()) else {
            return (len <= self.capacity).then_some(0);
        };
        let (tail, head) = (oldest.data.start, newest.data.end);
        // The head stops short of the tail, or a full ring would look like an empty one.
        if head < tail {
            (head + len < tail).then_some(head)
        } else if head + len <= self.capacity {
            Some(head)
        } else {
            (len < tail).then_some(0)
        }
    }

    /// Writes the oldest commands back until `len` bytes fit, or nothing is left.
    /// A command that the image refuses stays.
    pub(crate) fn make_room(&mut self, len: usize, image: &mut dyn Image) -> io::Result<()> {
        while self.place_for(len).is_none() && !self.commands.is_empty() {
            let mut budget = self.capacity / EVICTED_SHARE;
            let oldest = self.commands.iter().take(MAX_COMMANDS / EVICTED_SHARE);
            let batch = oldest.take_while(|command| {
                let within_budget = command.data.len() <= budget;
                budget = budget.saturating_sub(command.data.len());
                within_budget
            });
            let count = batch.count().max(1);
            self.write_back(count, image)?;
            (0..count).for_each(|_| self.forget_oldest());
        }
        Ok(())
    }

    fn forget_oldest(&mut self) {
        let Some(Command { mut range, .. }) = self.commands.pop_front() else {
            return;
        };
        while let Some((extent, serial)) = self.newest.first_in(&range) {
            range.start = extent.end;
            if serial == self.first_serial {
                self.newest.remove(extent);
            }
        }
        self.first_serial += 1;
    }

    /// Writes what the `count` oldest commands add up to, and keeps them. It goes by offset, as a
    /// drive does: hosts take that faster, and a sector that was written twice is written once.
    pub(crate) fn write_back(&self, count: usize, image: &mut dyn Image) -> io::Result<()> {
        let mut newest = ExtentMap::default();
        for (index, command) in self.commands.range(..count).enumerate() {
            newest.insert(command.range.clone(), index);
        }
        let mut writer = MergingWriter::new(&self.ring, image);
        for (part, index) in newest.iter() {
            writer.add(&self.commands[index], part)?;
        }
        writer.finish()
    }

    pub(crate) fn write_back_part(
        &self,
        command: &Command,
        part: Range<u64>,
        image: &mut dyn Image,
    ) -> io::Result<()> {
        let mut writer = MergingWriter::new(&self.ring, image);
        writer.add(command, part)?;
        writer.finish()
    }

    /// Notes that the image has newer data for `range` than any cached command.
    pub(crate) fn supersede(&mut self, range: Range<u64>) {
        if self.newest.first_in(&range).is_none() {
            return;
        }
        for command in &mut self.commands {
            let overlap = command.range.start.max(range.start)..command.range.end.min(range.end);
            command.superseded.insert(overlap, ());
        }
        self.newest.remove(range);
    }

    pub(crate) fn clear(&mut self) {
        self.commands.clear();
        self.newest = ExtentMap::default();
    }
}

/// Makes one host write of commands that follow each other both on the disk and in the ring.
struct MergingWriter<'a> {
    ring: &'a [u8],
    image: &'a mut dyn Image,
    offset: u64,
    data: Range<usize>,
}

impl<'a> MergingWriter<'a> {
    fn new(ring: &'a [u8], image: &'a mut dyn Image) -> Self {
        Self {
            ring,
            image,
            offset: 0,
            data: 0..0,
        }
    }

    fn add(&mut self, command: &Command, part: Range<u64>) -> io::Result<()> {
        for range in command.superseded.gaps(part) {
            if command.is_trim() {
                self.finish()?;
                self.image.zero(range)?;
                continue;
            }
            let data = command.data_of(&range);
            if data.start == self.data.end && range.start == self.offset + self.data.len() as u64 {
                self.data.end = data.end;
            } else {
                self.finish()?;
                (self.offset, self.data) = (range.start, data);
            }
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        match &self.ring[std::mem::take(&mut self.data)] {
            [] => Ok(()),
            data => self.image.write(self.offset, data),
        }
    }
}

//! Moving a command's data.

use std::ops::Range;

use byteorder::{ByteOrder, LittleEndian};
use headcrash_disk::Durability;
use vm_memory::VolatileSlice;

use super::Drive;
use super::command::Action;
use super::job::{AfterData, Failure, Job};
use super::medium::Work;
use crate::context::Context;

impl Drive {
    /// Moves the data that [`Signal::Data`](super::Signal::Data) announced. A buffer for reading
    /// may be too short, and loses the rest; one for writing must be whole.
    pub(crate) fn transfer(&mut self, buffer: &[VolatileSlice], cx: &mut Context) {
        let Some(mut job) = self.active.take() else {
            return;
        };
        if let Some(after) = job.after_data.take() {
            self.take_early(&mut job, gather(buffer));
            return match after {
                AfterData::Strike => self.strike(job, cx),
                AfterData::Park(due) => self.parked.push((due, job)),
            };
        }
        let len: usize = buffer.iter().map(VolatileSlice::len).sum();
        let bytes = self.identity.sector_size.locate(job.source());
        if let Some(data) = job.data.take() {
            scatter(&data, buffer);
        } else if job.command.action == Action::Read
            && (job.is_corrupted() || !self.medium.try_read(bytes, buffer))
        {
            return self.hand_to_host(job, Work::Read(bytes), cx);
        }
        job.moved = job.bytes.min(len as u32);
        match job.command.action {
            Action::Write { .. } => self.write(job, buffer, cx),
            Action::Trim => {
                job.ranges = Some(trim_ranges(&gather(buffer)));
                self.admit(job, cx);
            }
            _ => self.conclude(job, cx),
        }
    }

    /// Fails the command whose data the controller cannot move.
    pub(crate) fn abort_transfer(&mut self, cx: &mut Context) {
        if let Some(job) = self.active.take() {
            self.finish(job.failing(Failure::ABORT), cx);
        }
    }

    fn take_early(&mut self, job: &mut Job, data: Vec<u8>) {
        if let Some(journal) = &mut self.journal
            && let Some(sectors) = job.destination(self.identity.sectors)
        {
            let (size, mut logged) = (self.identity.sector_size, data.clone());
            job.corrupt(&mut logged, size);
            let ranges = vec![size.locate(&sectors).bounds()];
            job.flight = Some(journal.begin(ranges, logged, job.tag_bit() != 0));
        }
        job.payload = Some(data);
    }

    pub(super) fn write(&mut self, mut job: Job, buffer: &[VolatileSlice], cx: &mut Context) {
        let cached = self.settings.write_cache && job.command.action != Action::Write { fua: true };
        if !cached {
            job.durability = Durability::Durable;
        }
        let Some(destination) = job.destination(self.identity.sectors) else {
            return self.conclude(job, cx);
        };
        let target = self.identity.sector_size.locate(&destination);
        if cached && !job.is_corrupted() && self.medium.try_write(target, buffer) {
            return self.conclude(job, cx);
        }
        let mut data = gather(buffer);
        job.corrupt(&mut data, self.identity.sector_size);
        let work = Work::Write {
            target,
            data,
            durability: job.durability,
        };
        self.hand_to_host(job, work, cx);
    }
}

fn scatter(mut data: &[u8], buffer: &[VolatileSlice]) {
    for slice in buffer {
        slice.copy_from(data);
        data = data.get(slice.len()..).unwrap_or_default();
    }
}

fn gather(buffer: &[VolatileSlice]) -> Vec<u8> {
    let mut data = vec![0; buffer.iter().map(VolatileSlice::len).sum()];
    let mut filled = 0;
    for slice in buffer {
        filled += slice.copy_to(&mut data[filled..]);
    }
    data
}

/// Each entry has a 48-bit address and a 16-bit count, which is zero in unused ones.
fn trim_ranges(data: &[u8]) -> Vec<Range<u64>> {
    let range = |entry: &[u8]| {
        let first = LittleEndian::read_u48(entry);
        first..first + u64::from(LittleEndian::read_u16(&entry[6..]))
    };
    let ranges = data.chunks_exact(8).map(range);
    ranges.filter(|range| !range.is_empty()).collect()
}

//! Carrying out a command, as far as it goes without its data.

use std::io;
use std::ops::Range;

use headcrash_ata::{Error, PAGE_BYTES, log};
use headcrash_disk::Durability;
use headcrash_faults::Kind;

use super::command::{Action, Protocol};
use super::job::{Failure, Job};
use super::medium::Work;
use super::settings::{Power, Settings};
use super::smart::{self, Request};
use super::units::{ByteRange, SectorCount};
use super::{Drive, State, identify};
use crate::Event;
use crate::context::Context;

/// A full host disk fails every write, and one message says as much as a million.
const MAX_HOST_ERROR_EVENTS: u64 = 3;

impl Drive {
    pub(super) fn execute(&mut self, mut job: Job, cx: &mut Context) {
        let input = job.command.input;
        let has_data_to_move = job.bytes > 0 && job.payload.is_none() && job.ranges.is_none();
        let accepted = match job.command.action {
            _ if job.is_abandoned && has_data_to_move => false,
            Action::Read | Action::Verify | Action::Write { .. } => {
                return self.access_media(job, cx);
            }
            _ if job.failure.is_some() => return self.finish(job, cx),
            Action::Refuse(failure) => return self.finish(job.failing(failure), cx),
            Action::Trim => return self.trim(job, cx),
            Action::Flush if job.fault() == Some(Kind::IgnoreFlush) => {
                self.unflushed = false;
                true
            }
            Action::Flush | Action::SetPower(Power::Standby | Power::Asleep) => {
                return self.hand_to_host(job, Work::Flush, cx);
            }
            Action::SetFeatures if Settings::disables_write_cache(&input) => {
                return self.hand_to_host(job, Work::Flush, cx);
            }
            Action::Identify => {
                let page = identify::page(&self.identity, &self.settings, job.in_firmware);
                return self.send(job, page);
            }
            Action::ReadLog(log::NCQ_ERROR) => {
                let page = self
                    .queue_error
                    .map_or([0; PAGE_BYTES], |error| error.to_page());
                return self.send(job, page);
            }
            Action::ReadLog(_) => return self.send(job, smart::directory(self.identity.logs())),
            Action::Smart(Request::Read(page)) => {
                return self.send(job, page.build(&self.health, &self.totals, cx.now()));
            }
            Action::Smart(Request::Status) => {
                job.output = Some(smart::status(&self.health, input));
                true
            }
            Action::Smart(Request::Switch(on)) => {
                self.settings.smart = on;
                true
            }
            Action::Reply => {
                job.data = Some(job.command.reply.clone());
                return self.active = Some(job);
            }
            Action::OpenTray(is_open) => {
                self.tray.is_open = is_open;
                true
            }
            Action::LockTray(is_locked) => {
                self.tray.is_locked = is_locked;
                true
            }
            Action::MarkUnreadable { logged } => self.health.mark(job.extent.clone(), logged),
            Action::SetFeatures => self.settings.set_feature(&input, &self.identity),
            Action::SetMultiple => self.settings.set_multiple(&input, &self.identity),
            Action::SetGeometry => self.settings.set_geometry(&input),
            Action::SetPower(power) => {
                self.settings.power = power;
                true
            }
            Action::CheckPower => {
                // Only a drive in standby may take seconds to respond (ATA8-ACS, Power Management
                // feature set), and a driver may choose its timeout by this answer.
                let power = match cx.faults_are_armed() && self.injector.must_spin_up() {
                    true => Power::Standby,
                    false => self.settings.power,
                };
                job.output.insert(input).count = power.code();
                true
            }
            Action::NativeMax => {
                let addressing = job.command.addressing;
                let last = (self.identity.sectors - 1).min(addressing.highest());
                addressing.put(last, job.output.insert(input));
                true
            }
            Action::Smart(Request::Save) | Action::Diagnose | Action::Nothing => true,
        };
        job.failure = (!accepted).then_some(Failure::ABORT);
        self.finish(job, cx);
    }

    fn send(&mut self, mut job: Job, page: [u8; PAGE_BYTES]) {
        job.data = Some(page.to_vec());
        self.active = Some(job);
    }

    /// Finds how far a read, verify or write gets, and starts it.
    fn access_media(&mut self, mut job: Job, cx: &mut Context) {
        self.settings.power = Power::Active;
        let action = job.command.action;
        if let Some(failure) = job.failure {
            job.extent.end = failure.sector.unwrap_or(job.extent.start);
        }
        if matches!(action, Action::Read | Action::Verify)
            && let Some((sector, defect)) = self.health.first_marked(job.extent.clone())
        {
            job.failure = Some(Failure::unreadable(sector, defect));
            job.extent.end = sector;
        }
        let sector_size = self.identity.sector_size;
        if let (Action::Read, Protocol::Pio(block), Some(_)) =
            (action, job.command.protocol, job.failure)
            && !job.command.is_packet()
        {
            // The error shows in place of the block that holds the bad sector.
            job.extent.end -= SectorCount::of(&job.extent).0 % sector_size.sectors_in(block).0;
        }
        job.bytes = sector_size.bytes_in(SectorCount::of(&job.extent));
        if let (Action::Read, Some(Kind::Unc { noise, intact, .. })) = (action, job.fault())
            && (noise || intact)
            && job.is_dma
        {
            job.noise = job.command.bytes - job.bytes;
        }
        if job.bytes + job.noise == 0 {
            self.finish(job, cx);
        } else if action == Action::Verify {
            let work = Work::Verify(self.identity.sector_size.locate(&job.extent));
            self.hand_to_host(job, work, cx);
        } else if let Some(mut data) = job.payload.take() {
            data.truncate(job.bytes as usize);
            job.moved = job.bytes;
            self.write(job, &[data.as_mut_slice().into()], cx);
        } else {
            self.active = Some(job);
        }
    }

    /// The bytes that a TRIM names, unless some are past the end.
    fn trimmed(&self, job: &Job) -> Option<Vec<ByteRange>> {
        let locate = |range: &Range<u64>| {
            (range.end <= self.identity.sectors).then(|| self.identity.sector_size.locate(range))
        };
        job.ranges.as_ref()?.iter().map(locate).collect()
    }

    pub(super) fn begin_trim(&mut self, job: &mut Job) {
        if self.identity.discards
            && let Some(ranges) = self.trimmed(job)
            && let Some(journal) = &mut self.journal
        {
            let ranges = ranges.into_iter().map(ByteRange::bounds).collect();
            job.flight = Some(journal.begin(ranges, Vec::new(), false));
        }
    }

    fn trim(&mut self, mut job: Job, cx: &mut Context) {
        let Some(ranges) = self.trimmed(&job) else {
            return self.finish(job.failing(Failure::ABORT), cx);
        };
        if !self.identity.discards {
            return self.finish(job, cx);
        }
        let flush = !self.settings.write_cache;
        if flush {
            job.durability = Durability::Durable;
        }
        self.hand_to_host(job, Work::Trim { ranges, flush }, cx);
    }

    pub(super) fn hand_to_host(&mut self, job: Job, work: Work, cx: &mut Context) {
        self.active = Some(job);
        if let Some(result) = self.medium.start(work) {
            self.host_finished(result, cx);
        }
    }

    pub(super) fn note_host_error(&mut self, error: &io::Error, cx: &mut Context) {
        self.totals.host_errors += 1;
        if self.totals.host_errors <= MAX_HOST_ERROR_EVENTS {
            let (disk, message) = (self.number, error.to_string());
            cx.emit(|time_ns| Event::HostError {
                time_ns,
                disk,
                message,
            });
        }
    }

    /// Takes the result of host I/O. Its command is gone if there was a reset meanwhile.
    pub(super) fn host_finished(&mut self, result: io::Result<Vec<u8>>, cx: &mut Context) {
        if let Err(error) = &result {
            self.note_host_error(error, cx);
        }
        let Some(mut job) = self.active.take() else {
            return;
        };
        match (result, job.command.action) {
            (Ok(mut data), Action::Read) => {
                job.corrupt(&mut data, self.identity.sector_size);
                job.data = Some(data);
                self.active = Some(job);
            }
            (Ok(_), _) => self.conclude(job, cx),
            (Err(_), Action::Read | Action::Verify) => {
                let failure = Failure::at(Error::UNC, job.extent.start);
                self.finish(job.failing(failure), cx);
            }
            (Err(_), _) => self.finish(job.failing(Failure::ABORT), cx),
        }
    }

    /// A write cures bad sectors, but not those of a rule that has yet to start.
    fn heal(&mut self, sectors: Range<u64>, cx: &Context) {
        if cx.faults_are_armed() {
            self.injector.written(sectors.clone());
        }
        self.health.note_write(sectors);
    }

    /// Notes the effects of a command whose work on the disk is done, and ends it.
    pub(super) fn conclude(&mut self, mut job: Job, cx: &mut Context) {
        let SectorCount(sectors) = self.identity.sector_size.sectors_in(job.moved);
        match job.command.action {
            Action::Read | Action::Verify => {
                self.totals.sectors_read += sectors;
                self.health.note_read(job.extent.clone());
                let read = self.identity.sector_size.locate(&job.extent).bounds();
                if let (Some(journal), Some(disk), 1..) =
                    (&mut self.journal, self.medium.disk(), sectors)
                    && let Err(error) = journal.note_read(read, disk)
                {
                    self.note_host_error(&error, cx);
                }
            }
            Action::Write { .. } => {
                self.totals.sectors_written += sectors;
                self.unflushed |= job.durability == Durability::Cached;
                if let Some(written) = job.destination(self.identity.sectors) {
                    self.heal(written, cx);
                }
            }
            Action::Trim => {
                for range in job.ranges.iter().flatten() {
                    self.heal(range.clone(), cx);
                }
            }
            Action::Flush => job.has_flushed = true,
            Action::SetFeatures => {
                job.has_flushed = true;
                self.settings.write_cache = false;
            }
            Action::SetPower(power) => {
                job.has_flushed = true;
                self.settings.power = power;
                if power == Power::Asleep {
                    self.state = State::Deaf;
                }
            }
            _ => {}
        }
        self.unflushed &= !job.has_flushed;
        if let Some(flight) = &mut job.flight {
            flight.has_landed = job.failure.is_none();
        }
        self.finish(job, cx);
    }
}

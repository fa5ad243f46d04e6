//! Starting reads and writes, and taking their results.

use alloc::sync::Arc;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{DeviceId, IoError, Op, Urgency};

use super::frame::{Flags, Frame};
use super::{Channel, FrameId, JobId, Pool};
use crate::PageOperations;
use crate::sectors::{Placement, Sectors};

/// A request that lacks only its completer.
pub(crate) struct Transfer {
    pub(crate) device: DeviceId,
    pub(crate) op: Op,
    pub(crate) position: u64,
    pub(crate) buffer: DmaBuffer,
    pub(crate) urgency: Urgency,
    pub(crate) errand: Errand,
    /// Who carries it out in place of the device, and for which page.
    pub(crate) page_operations: Option<(Arc<dyn PageOperations>, u64)>,
}

/// What a request is for.
#[derive(Clone, Copy)]
pub(crate) enum Errand {
    Frame(Ticket),
    Job(JobId),
}

#[derive(Clone, Copy)]
pub(crate) struct Ticket {
    frame: FrameId,
    sectors: Sectors,
    write: bool,
    ahead: bool,
}

impl Errand {
    /// Where tasks may be sleeping for its end.
    pub(crate) fn channels(self) -> impl Iterator<Item = Channel> {
        let channels = match self {
            Self::Frame(Ticket { frame, write, .. }) => [
                Some(Channel::Unlocked(frame)),
                Some(Channel::Released),
                write.then_some(Channel::Written),
            ],
            Self::Job(job) => [Some(Channel::Ended(job)), None, None],
        };
        channels.into_iter().flatten()
    }
}

impl Pool {
    /// Reads sectors that are mapped, unlocked and not valid.
    pub(super) fn read(&mut self, id: FrameId, sectors: Sectors, urgency: Urgency) {
        self.submit(id, sectors, Op::Read, urgency);
        self.update(id, |frame| frame.locked |= sectors);
    }

    /// Writes those of `sectors` that are dirty and unlocked. Returns whether there were any.
    pub(crate) fn write(&mut self, id: FrameId, sectors: Sectors, urgency: Urgency) -> bool {
        if !self.frame(id).dirty.intersects(sectors) {
            return false;
        }
        let Frame {
            dirty,
            locked,
            unwritten,
            ..
        } = *self.seize(id);
        // A failed write could be tried again for ever, so that must not keep a waiter out.
        let sectors = (sectors & dirty) - locked - (unwritten & self.line.due(id, locked));
        if sectors.is_empty() {
            return false;
        }
        self.submit(id, sectors, Op::Write, urgency);
        self.update(id, |frame| {
            frame.locked |= sectors;
            frame.writing |= sectors;
            frame.dirty -= sectors;
            frame.unwritten -= sectors;
        });
        true
    }

    pub(super) fn write_dirty(&mut self, id: FrameId, urgency: Urgency) -> bool {
        self.write(id, Sectors::all(), urgency)
    }

    fn submit(&mut self, id: FrameId, sectors: Sectors, op: Op, urgency: Urgency) {
        let frame = &self.frames[id as usize];
        let space = &self.spaces[frame.space];
        let placement = match space.page_operations {
            Some(_) => Placement::identity(0, sectors),
            None => self.chains.placement(frame.extents).only(sectors),
        };
        debug_assert_eq!(placement.mapped, sectors);
        for run in placement.runs() {
            let ticket = Ticket {
                frame: id,
                sectors: run.sectors,
                write: op == Op::Write,
                ahead: urgency == Urgency::ReadAhead,
            };
            self.stats.writes += u64::from(ticket.write);
            self.stats.reads += u64::from(!ticket.write);
            self.outbox.transfers.push(Transfer {
                device: space.device,
                op,
                position: run.start.position(),
                buffer: self.hits.gate(id).memory.lend_buffer(run.sectors),
                urgency,
                errand: Errand::Frame(ticket),
                page_operations: space.page_operations.clone().map(|it| (it, frame.index)),
            });
        }
    }

    pub(crate) fn complete(
        &mut self,
        errand: Errand,
        buffer: DmaBuffer,
        result: Result<(), IoError>,
    ) {
        let ticket = match errand {
            Errand::Frame(ticket) => ticket,
            Errand::Job(job) => return self.end_job(job, (buffer, result)),
        };
        let (id, sectors) = (ticket.frame, ticket.sectors);
        let space = self.seize(id).space;
        self.hits.gate(id).memory.take_buffer_back(sectors, buffer);
        if ticket.write {
            self.device(self.spaces[space].device).unflushed.add();
        }
        if self.is_stale(id, sectors) {
            return self.complete_stale(ticket, result);
        }
        match result {
            Ok(()) => self.clear_failures(id, sectors),
            Err(error) if self.retry_block_by_block(ticket, error) => return,
            Err(error) => {
                self.stats.errors += 1;
                let failures = self.failures.entry(id).or_default();
                sectors.each().for_each(|n| failures[n] = Some(error));
                if ticket.write {
                    self.note_failed_write(space, error);
                }
            }
        }
        self.update(id, |frame| {
            frame.locked -= sectors;
            frame.writing -= sectors;
            match result {
                Ok(()) => frame.valid |= sectors,
                Err(_) if ticket.write => {
                    frame.dirty |= sectors;
                    frame.unwritten |= sectors;
                }
                Err(_) => frame.flags |= Flags::DISCARD,
            }
        });
    }

    /// The request was for the medium before this one, so it is not tried again and its data goes.
    fn complete_stale(&mut self, ticket: Ticket, result: Result<(), IoError>) {
        let (id, sectors) = (ticket.frame, ticket.sectors);
        if let Err(error) = result {
            self.stats.errors += 1;
            if ticket.write {
                let device = self.device(self.spaces[self.frame(id).space].device);
                device.unreported.get_or_insert(error);
            }
        }
        self.discard_if_stale(id, sectors);
        self.update(id, |frame| {
            frame.locked -= sectors;
            frame.writing -= sectors;
        });
    }

    /// Asks again for each block of a failed request, so that only those at fault fail.
    fn retry_block_by_block(&mut self, ticket: Ticket, error: IoError) -> bool {
        let space = &self.spaces[self.frame(ticket.frame).space];
        let size = space.block_size;
        let whole_device = matches!(
            error,
            IoError::Timeout | IoError::Offline | IoError::NoDevice | IoError::Dropped
        );
        let is_one = space.page_operations.is_some() || size.split(ticket.sectors).count() == 1;
        if ticket.ahead || whole_device || is_one {
            return false;
        }
        let op = if ticket.write { Op::Write } else { Op::Read };
        for block in size.split(ticket.sectors) {
            self.submit(ticket.frame, block, op, Urgency::WaitedFor);
        }
        true
    }

    /// The error of the first of `sectors` whose last request failed.
    pub(super) fn failure(&self, id: FrameId, sectors: Sectors) -> Option<IoError> {
        let failures = self.failures.get(&id)?;
        sectors.each().find_map(|sector| failures[sector])
    }

    pub(super) fn clear_failures(&mut self, id: FrameId, sectors: Sectors) {
        if let Some(failures) = self.failures.get_mut(&id) {
            sectors.each().for_each(|sector| failures[sector] = None);
            if failures.iter().all(Option::is_none) {
                self.failures.remove(&id);
            }
        }
    }
}

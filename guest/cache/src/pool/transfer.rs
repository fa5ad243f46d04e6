//! Starting reads and writes, and taking their results.

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{DeviceId, IoError, Op, Urgency};

use super::frame::Flags;
use super::{FrameId, Pool};
use crate::sectors::Sectors;

/// A request that lacks only its completer.
pub(crate) struct Transfer {
    pub(crate) device: DeviceId,
    pub(crate) op: Op,
    pub(crate) position: u64,
    pub(crate) buffer: DmaBuffer,
    pub(crate) urgency: Urgency,
    pub(crate) token: u64,
}

/// What a completion's token stands for.
#[derive(Clone, Copy)]
struct Ticket {
    frame: FrameId,
    sectors: Sectors,
    write: bool,
    ahead: bool,
}

impl Ticket {
    fn to_token(self) -> u64 {
        let kind = u64::from(self.write) << 8 | u64::from(self.ahead) << 9;
        u64::from(self.frame) << 32 | kind | u64::from(self.sectors.bits())
    }

    fn from_token(token: u64) -> Self {
        Self {
            frame: (token >> 32) as FrameId,
            sectors: Sectors::from_bits_retain(token as u8),
            write: token & 1 << 8 != 0,
            ahead: token & 1 << 9 != 0,
        }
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
        let frame = self.frame(id);
        let sectors = sectors & (frame.dirty - frame.locked);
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
        let frame = &mut self.frames[id as usize];
        let placement = self.chains.placement(frame.extents).only(sectors);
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
                device: self.spaces[frame.space].device,
                op,
                position: run.start.position(),
                buffer: frame.memory.take(run.sectors, &mut self.spare_runs),
                urgency,
                token: ticket.to_token(),
            });
        }
    }

    pub(crate) fn complete(&mut self, token: u64, buffer: DmaBuffer, result: Result<(), IoError>) {
        let ticket = Ticket::from_token(token);
        let (id, sectors) = (ticket.frame, ticket.sectors);
        let frame = &mut self.frames[id as usize];
        frame.memory.put(sectors, buffer, &mut self.spare_runs);
        let space = frame.space;
        match result {
            Ok(()) => self.clear_failures(id, sectors),
            Err(error) if self.retry_block_by_block(ticket, error) => return,
            Err(error) => {
                self.stats.errors += 1;
                let failures = self.failures.entry(id).or_default();
                sectors.each().for_each(|n| failures[n] = Some(error));
                if ticket.write {
                    self.spaces[space].unreported.get_or_insert(error);
                    let device = self.device(self.spaces[space].device);
                    device.unreported.get_or_insert(error);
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

    /// Asks again for each block of a failed request, so that only those at fault fail.
    fn retry_block_by_block(&mut self, ticket: Ticket, error: IoError) -> bool {
        let size = self.spaces[self.frame(ticket.frame).space].block_size;
        let whole_device = matches!(
            error,
            IoError::Timeout | IoError::Offline | IoError::NoDevice
        );
        if ticket.ahead || whole_device || size.split(ticket.sectors).count() == 1 {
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

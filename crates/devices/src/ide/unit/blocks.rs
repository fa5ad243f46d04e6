//! The blocks of a PIO command: when each is due, and its way through the Data register.

use std::ops::Range;
use std::time::Duration;

use super::{Edge, Phase, Unit};
use crate::Mistake;
use crate::context::Context;
use crate::drive::Completion;
use crate::ide::pause::{Pause, SLOW_STARTS};

impl Unit {
    pub(super) fn delay_first_drq(&mut self, time: Duration, cx: &Context) {
        if cx.hardware.drives.has_slow_drq && self.slow_starts < SLOW_STARTS {
            self.slow_starts += 1;
            self.first_drq = Some(cx.now() + time);
        }
    }

    /// The driver has moved a block, and another follows.
    fn prepare_next_block(&mut self, cx: &mut Context) {
        self.prepare_block(
            self.next_block_edge(),
            cx.hardware.ide.pauses_between_blocks,
            cx,
        );
    }

    pub(super) fn prepare_block(&mut self, edge: Edge, pauses: bool, cx: &mut Context) {
        if pauses {
            self.pause = Some((Pause::begin(cx), edge));
            self.resume(cx);
        } else {
            self.announce_block(edge);
        }
    }

    pub(super) fn announce_block(&mut self, edge: Edge) {
        if let Phase::Sending(done) = self.phase {
            return self.offer_block(done, edge);
        }
        self.status_checked = false;
        self.raise(edge);
    }

    /// Why the drive interrupts when the driver has moved a block, and the next one is due.
    fn next_block_edge(&self) -> Edge {
        // A driver that read no status at all is told so by other advice.
        match self.interrupt_pending && self.polls_alternate {
            true => Edge::Unacknowledged,
            false => Edge::Drive,
        }
    }

    /// If no interrupt follows the data, the one that `lost-irq` takes is the last block's.
    fn offer_block(&mut self, done: Completion, edge: Edge) {
        self.status_checked = false;
        if done.is_packet {
            // LBA Mid and High say how long the block is.
            let lba = &mut self.shown.registers.lba;
            *lba = *lba & !0xFF_FF00 | (self.buffer.rest_of_block().len() as u64) << 8;
        }
        if done.interrupt || done.interrupts_after_data() || !self.buffer.is_in_last_block() {
            self.raise(edge);
        }
    }

    /// Those of the Data register's next bytes that a fault has left stale, counted from the next.
    pub(crate) fn stale_bytes(&self) -> Option<Range<usize>> {
        let Phase::Sending(done) = self.phase else {
            return None;
        };
        let next = self.buffer.rest_of_block().start;
        Some(done.stale_from?.saturating_sub(next)..self.buffer.bytes().len() - next)
    }

    /// Gives the Data register's next bytes, or zeros if it has none.
    pub(crate) fn read_data(&mut self, mut data: &mut [u8], cx: &mut Context) {
        while !data.is_empty() {
            let (Phase::Sending(done), None) = (self.phase, self.pause) else {
                data.fill(0);
                return self.report_no_drq("read", cx);
            };
            self.require_status_check("read", cx);
            self.is_collected = true;
            let part = self.buffer.advance(data.len());
            let (filled, rest) = data.split_at_mut(part.len());
            filled.copy_from_slice(part);
            data = rest;
            if self.buffer.is_spent() {
                self.show(done.result);
                self.raise_if(done.interrupts_after_data() && done.interrupt);
                // A packet's reply need not fill the last access.
                if done.is_packet && data.len() < size_of::<u32>() {
                    return data.fill(0);
                }
            } else if self.buffer.is_between_blocks() {
                self.prepare_next_block(cx);
            }
        }
    }

    pub(crate) fn write_data(&mut self, mut data: &[u8], cx: &mut Context) {
        while !data.is_empty() {
            if !self.is_receiving() || self.withholds_drq() {
                return self.report_no_drq("wrote", cx);
            }
            self.require_status_check("wrote", cx);
            self.is_collected = true;
            let part = self.buffer.advance(data.len());
            let (taken, rest) = data.split_at(part.len());
            part.copy_from_slice(taken);
            data = rest;
            if self.buffer.is_spent() {
                if let Phase::AwaitingPacket(input) =
                    std::mem::replace(&mut self.phase, Phase::Busy)
                {
                    self.start_packet(input, cx);
                }
            } else if self.buffer.is_between_blocks() {
                self.prepare_next_block(cx);
            }
        }
    }

    fn require_status_check(&mut self, verb: &str, cx: &mut Context) {
        if !std::mem::replace(&mut self.status_checked, true) {
            cx.report(Mistake::UncheckedDrq, self.disk(), || {
                format!(
                    "{verb} a block of {} without looking at the status",
                    self.command.1
                )
            });
        }
    }

    fn report_no_drq(&self, verb: &str, cx: &mut Context) {
        cx.report(Mistake::DataWithoutDrq, self.disk(), || {
            let (status, name) = (self.status().bits(), self.command.1);
            format!("{verb} the Data register after {name}, with status {status:02X}h")
        });
    }
}

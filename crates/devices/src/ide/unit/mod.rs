//! One drive as its channel sees it: registers, and where it is in a command (ATA8-APT, 9).

mod blocks;
mod snapshot;

use std::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::ide::{COUNT, DEVICE, ERROR_FEATURES, LBA_HIGH, LBA_LOW};
use headcrash_ata::{Error, Status, TaskFile, opcode};

use super::bus_master::{BusMaster, Interrupt};
use super::pause::{BEFORE_PACKET, BEFORE_WRITE, Pause};
use super::pio::PioBuffer;
use crate::context::Context;
use crate::drive::{Completion, Direction, Drive, Packet, Protocol, Signal, reason};
use crate::{Mistake, ResetKind};

/// A driver that has waited this long for a command is recovering from it, not racing it.
const STALLED: Duration = Duration::from_secs(1);

/// No real drive ends a command sooner, though this one does.
const QUICKEST_COMMAND: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
enum Phase {
    Idle,
    /// Until then, once SRST is clear again.
    Resetting(Option<Duration>),
    Busy,
    AwaitingDma,
    /// Takes the packet of a PACKET command, which came with these registers.
    AwaitingPacket(TaskFile),
    /// Takes all of a write's data before the drive looks at the command, so that no fault pulls
    /// DRQ from under a driver that does not wait for it.
    Receiving,
    /// Gives out what a read yielded, and then shows how it ended.
    Sending(Completion),
}

/// Why a drive raises its interrupt.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Edge {
    Drive,
    /// For a block, while the interrupt for the one before is still pending.
    Unacknowledged,
    /// Noise, which the bus master does not latch.
    Spurious,
}

#[derive(Clone)]
pub(super) struct Unit {
    pub(super) drive: Drive,
    shown: DeviceToHost,
    phase: Phase,
    buffer: PioBuffer,
    /// Busy before its next block, which it will then announce in this way.
    pause: Option<(Pause, Edge)>,
    /// Busy until then, before the first block that it takes. No interrupt announces that.
    first_drq: Option<Duration>,
    slow_starts: u32,
    /// When the last command came, and its name.
    command: (Duration, &'static str),
    /// Whether the status has been read since the present block became ready.
    status_checked: bool,
    /// Whether its last read was of Alternate Status, which acknowledges nothing.
    polls_alternate: bool,
    /// When the last command ended, if the driver has not looked since.
    unseen_end: Option<Duration>,
    dma_interrupt: Interrupt,
    pub(super) interrupt_pending: bool,
    /// What has become of the last interrupt: it has left the drive, a Status read has cleared it,
    /// and the driver has moved the block that it announced.
    pub(super) has_sent_interrupt: bool,
    is_acknowledged: bool,
    is_collected: bool,
    /// Since its last command began.
    pub(super) has_ignored_write: bool,
    /// A new interrupt, until the channel has passed it on.
    pub(super) edge: Option<Edge>,
}

impl Unit {
    pub(super) fn new(drive: Drive) -> Self {
        Self {
            // As firmware leaves it: a packet device shows ready once it has had a command.
            shown: DeviceToHost {
                status: Status::READY,
                ..drive.after_reset()
            },
            buffer: PioBuffer::new(drive.sector_bytes()),
            drive,
            phase: Phase::Idle,
            pause: None,
            first_drq: None,
            slow_starts: 0,
            command: (Duration::ZERO, "no command"),
            status_checked: false,
            polls_alternate: false,
            unseen_end: None,
            dma_interrupt: Interrupt::Passed,
            interrupt_pending: false,
            has_sent_interrupt: false,
            is_acknowledged: false,
            is_collected: false,
            has_ignored_write: false,
            edge: None,
        }
    }

    pub(super) fn disk(&self) -> Option<usize> {
        Some(self.drive.number())
    }

    pub(super) fn status(&self) -> Status {
        match self.phase {
            _ if self.withholds_drq() => Status::BSY | Status::READY,
            Phase::Idle => self.shown.status,
            Phase::Resetting(_) | Phase::Busy => Status::BSY | Status::READY,
            Phase::AwaitingDma
            | Phase::AwaitingPacket(_)
            | Phase::Receiving
            | Phase::Sending(_) => Status::DRQ | Status::READY,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        matches!(self.phase, Phase::Idle)
    }

    pub(super) fn is_receiving(&self) -> bool {
        matches!(self.phase, Phase::Receiving | Phase::AwaitingPacket(_))
    }

    /// Zero unless the driver is part way through writing a block.
    pub(super) fn block_lacks(&self) -> usize {
        match self.is_receiving() && !self.buffer.is_between_blocks() {
            true => self.buffer.rest_of_block().len(),
            false => 0,
        }
    }

    pub(super) fn note_status_read(&mut self, acknowledge: bool) {
        self.is_acknowledged |= acknowledge && self.interrupt_pending;
        self.interrupt_pending &= !acknowledge;
        self.polls_alternate = !acknowledge;
        self.status_checked = true;
        self.note_end_seen();
    }

    pub(super) fn note_end_seen(&mut self) {
        self.unseen_end = None;
    }

    /// Names a write that found the drive idle only because it is quicker than a real one.
    pub(super) fn report_if_blind(&mut self, cx: &mut Context) {
        if self
            .unseen_end
            .take()
            .is_some_and(|end| cx.now() < end + QUICKEST_COMMAND)
        {
            cx.report(Mistake::WriteWhileBusy, self.disk(), || {
                format!(
                    "began another command without waiting for {} to end",
                    self.command.1
                )
            });
        }
    }

    /// A register from Error to Device. While BSY is set, each shows the status.
    pub(super) fn read(&mut self, offset: u16, high_order: bool) -> u8 {
        let registers = self.shown.registers;
        match offset {
            _ if self.status().contains(Status::BSY) => self.status().bits(),
            ERROR_FEATURES => {
                self.drive.note_error_read();
                self.shown.error.bits()
            }
            COUNT => registers.count.to_le_bytes()[usize::from(high_order)],
            LBA_LOW..=LBA_HIGH => registers.lba.to_le_bytes()
                [usize::from(offset - LBA_LOW) + 3 * usize::from(high_order)],
            _ => registers.device,
        }
    }

    /// A register from Features to Device. What it held becomes the high-order byte.
    pub(super) fn write(&mut self, offset: u16, value: u8) {
        let TaskFile {
            features,
            count,
            lba,
            device,
        } = &mut self.shown.registers;
        match offset {
            ERROR_FEATURES => *features = *features << 8 | u16::from(value),
            COUNT => *count = *count << 8 | u16::from(value),
            DEVICE => *device = value,
            _ => {
                let (mut bytes, low) = (lba.to_le_bytes(), usize::from(offset - LBA_LOW));
                bytes[low + 3] = std::mem::replace(&mut bytes[low], value);
                *lba = u64::from_le_bytes(bytes);
            }
        }
    }

    /// Names a write to a register that the drive owns at present.
    pub(super) fn report_busy_write(&mut self, is_command: bool, cx: &mut Context) {
        self.has_ignored_write = true;
        let (started, name) = self.command;
        let resetting = matches!(self.phase, Phase::Resetting(_));
        if is_command || !resetting && cx.now().saturating_sub(started) < STALLED {
            cx.report(Mistake::WriteWhileBusy, self.disk(), || {
                let target = if is_command {
                    "a command"
                } else {
                    "the task file"
                };
                let during = if resetting { "a reset" } else { name };
                let rest = self.rest_of_block();
                format!(
                    "wrote {target} during {during}, with status {:02X}h{rest}",
                    self.status().bits()
                )
            });
        }
    }

    pub(super) fn start(&mut self, opcode: u8, cx: &mut Context) {
        let input = self.shown.registers;
        let command = self.drive.decode(opcode, input);
        self.command = (cx.now(), command.name());
        cx.note_issue(self.disk());
        self.shown.error = Default::default();
        (self.interrupt_pending, self.is_acknowledged) = (false, false);
        self.has_ignored_write = false;
        self.status_checked = false;
        self.dma_interrupt = Interrupt::Passed;
        if opcode == opcode::PACKET && self.drive.is_optical() {
            let len = size_of::<Packet>() as u32;
            self.buffer.begin(len, len);
            self.shown.registers.count = reason::WANTS_PACKET;
            self.delay_first_drq(BEFORE_PACKET, cx);
            return self.phase = Phase::AwaitingPacket(input);
        }
        self.phase = match (command.protocol, command.direction) {
            (Protocol::Pio(block), Direction::ToDrive) => {
                self.buffer.begin(command.bytes, block);
                self.delay_first_drq(BEFORE_WRITE, cx);
                Phase::Receiving
            }
            _ => Phase::Busy,
        };
        self.drive.submit(command, cx);
        if self.is_receiving() {
            self.drive.foresee_strike(cx);
        }
    }

    fn start_packet(&mut self, input: TaskFile, cx: &mut Context) {
        let packet = self
            .buffer
            .bytes()
            .try_into()
            .expect("the buffer is as long as a packet");
        let command = self.drive.decode_packet(input, packet);
        self.command.1 = command.name();
        self.shown.registers.count = reason::HAS_DATA;
        self.drive.submit(command, cx);
    }

    /// DEVICE RESET, which a packet device hears even while it is busy, and ends with no interrupt.
    pub(super) fn reset_alone(&mut self, cx: &mut Context) {
        let device = self.shown.registers.device;
        self.drive.reset(ResetKind::Soft, cx);
        self.show_signature();
        self.shown.registers.device = device;
        self.phase = Phase::Resetting(Some(self.drive.ready_at()));
        self.resume(cx);
    }

    pub(super) fn begin_reset(&mut self, cx: &mut Context) {
        self.drive.reset(ResetKind::Soft, cx);
        self.show_signature();
        self.phase = Phase::Resetting(None);
    }

    pub(super) fn end_reset(&mut self, cx: &mut Context) {
        let end = cx.now() + cx.hardware.ide.reset_time;
        self.phase = Phase::Resetting(Some(end.max(self.drive.ready_at())));
        self.resume(cx);
    }

    pub(super) fn is_paused(&self) -> bool {
        self.pause.is_some()
    }

    fn withholds_drq(&self) -> bool {
        self.is_paused() || self.first_drq.is_some()
    }

    pub(super) fn note_poll(&mut self, cx: &mut Context) {
        self.pause
            .iter_mut()
            .for_each(|(pause, _)| pause.note_poll());
        self.resume(cx);
    }

    pub(super) fn note_halt(&mut self) {
        self.pause
            .iter_mut()
            .for_each(|(pause, _)| pause.note_halt());
    }

    /// Ends a reset or a pause, if it is time.
    fn resume(&mut self, cx: &mut Context) {
        if matches!(self.phase, Phase::Resetting(Some(end)) if cx.reached(end)) {
            self.phase = Phase::Idle;
        }
        self.first_drq.take_if(|time| cx.reached(*time));
        if let Some((_, edge)) = self.pause.take_if(|(pause, _)| pause.is_over(cx)) {
            self.announce_block(edge);
        }
    }

    pub(super) fn show_signature(&mut self) {
        self.show(self.drive.after_reset());
        (self.interrupt_pending, self.edge) = (false, None);
        self.is_acknowledged = false;
    }

    /// As a command that it does not know leaves it.
    pub(super) fn show_abort(&mut self) {
        (self.shown.status, self.shown.error) = (Status::READY | Status::ERR, Error::ABRT);
    }

    fn show(&mut self, result: DeviceToHost) {
        self.shown = result;
        (self.unseen_end, self.pause, self.first_drq) = (None, None, None);
        self.phase = Phase::Idle;
        self.buffer.release();
    }

    fn raise(&mut self, edge: Edge) {
        (self.interrupt_pending, self.edge) = (true, Some(edge));
        (
            self.has_sent_interrupt,
            self.is_acknowledged,
            self.is_collected,
        ) = Default::default();
    }

    fn raise_if(&mut self, wanted: bool) {
        if wanted {
            self.raise(Edge::Drive);
        }
    }

    /// Lets the drive work until it waits for the driver, the clock or the host.
    pub(super) fn advance(&mut self, bus_master: &mut BusMaster, cx: &mut Context) {
        self.resume(cx);
        while !self.is_receiving()
            && let Some(signal) = self.drive.next(cx)
        {
            match signal {
                Signal::Data(transfer) => match (transfer.protocol, transfer.direction) {
                    (Protocol::Pio(block), direction) => {
                        if direction == Direction::ToHost {
                            self.buffer.begin(transfer.bytes, block);
                        }
                        self.drive
                            .transfer(&[self.buffer.slice(transfer.bytes)], cx);
                    }
                    _ if !bus_master.is_active() => return self.phase = Phase::AwaitingDma,
                    _ => {
                        self.phase = Phase::Busy;
                        self.dma_interrupt = bus_master.serve(&mut self.drive, transfer, cx);
                    }
                },
                Signal::Done(done) => self.complete(done, bus_master, cx),
                // Only a reset makes this controller give a command up.
                Signal::Freed => {}
                Signal::SpuriousInterrupt => self.raise(Edge::Spurious),
                Signal::LinkLost | Signal::Unplugged | Signal::Returned => self.show_signature(),
            }
        }
    }

    fn complete(&mut self, done: Completion, bus_master: &mut BusMaster, cx: &mut Context) {
        match (done.protocol, done.direction) {
            (Protocol::Pio(_), Direction::ToHost) if done.moved > 0 => {
                if let Some(offset) = done.stale_from {
                    self.buffer.repeat_last_sector(offset);
                }
                self.phase = Phase::Sending(done);
                return self.prepare_block(Edge::Drive, cx.hardware.ide.pauses_before_reads, cx);
            }
            (Protocol::Dma, _) => bus_master.command_ended(),
            _ => {}
        }
        self.show(done.result);
        self.unseen_end = Some(done.done_at);
        self.raise_if(done.interrupt && self.dma_interrupt == Interrupt::Passed);
    }
}

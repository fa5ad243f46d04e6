//! A disk on an AHCI port: its commands in flight, and who is to blame when they fail.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;
use core::future::poll_fn;
use core::pin::{Pin, pin};
use core::task::Poll;
use core::time::Duration;

use headcrash_ata::ahci::{PortInterrupt, port};
use headcrash_ata::{TaskFile, opcode};
use headcrash_rt::Listener;
use headcrash_rt::block::{IoError, Op};

use super::controller::bits;
use super::memory::{MAX_PRDS, SLOTS, prd};
use super::port::{Port, TROUBLE};
use crate::ata::{Identity, io_error};
use crate::wait::WATCHDOG;
use crate::{Command, Drive, DriveInfo, Finished, Outcome};

/// Longer commands gain nothing, and make reads wait. This also fits one PRD.
const MAX_BYTES: usize = 1 << 20;
const MAX_LBA28_SECTORS: usize = 256;

const READ_DMA: [u8; 2] = [opcode::READ_DMA, opcode::READ_DMA_EXT];
const WRITE_DMA: [u8; 2] = [opcode::WRITE_DMA, opcode::WRITE_DMA_EXT];

pub(crate) struct AhciDrive {
    pub(crate) identity: Identity,
    info: DriveInfo,
    port: Port,
    /// The drive has shown that it is the same one since the link was last reset.
    confirmed: bool,
    slots: [Option<InFlight>; SLOTS],
    /// A bit for each slot that is in use.
    active: u32,
    /// Whether those are queued commands. The two kinds never mix.
    queued: bool,
    next_watchdog: Duration,
}

struct InFlight {
    command: Command,
    deadline: Duration,
}

impl AhciDrive {
    pub(super) fn new(
        port: Port,
        identity: Identity,
        slots: u8,
        place: String,
        interrupts: &str,
    ) -> Self {
        let depth = identity.queue_depth.map(|depth| depth.min(slots));
        let info = DriveInfo {
            place,
            mode: match depth {
                Some(depth) => format!("NCQ depth {depth}, {interrupts}"),
                None => format!("DMA, {interrupts}"),
            },
            geometry: identity.geometry,
            depth: depth.unwrap_or(1).into(),
            max_bytes: match identity.lba48 {
                true => MAX_BYTES,
                false => MAX_LBA28_SECTORS * 512,
            },
            max_buffers: MAX_PRDS,
            uses_dma: true,
        };
        Self {
            identity,
            info,
            port,
            confirmed: true,
            slots: Default::default(),
            active: 0,
            queued: false,
            next_watchdog: Duration::ZERO,
        }
    }

    /// Brings an idle port back into use, if it has had trouble.
    async fn revive(&mut self) -> Result<(), IoError> {
        if self.port.take_events().intersects(TROUBLE) || !self.port.is_running() {
            self.confirmed = false;
            self.port.reset().await?;
        }
        if !self.confirmed {
            let data = self.port.identify().await?;
            self.identity.confirm(&data, &self.port.settings)?;
            self.confirmed = true;
        }
        Ok(())
    }

    /// Returns false if an error has come in meanwhile, and has halted the port.
    fn issue_unless_halted(&mut self, commands: &mut Vec<Command>) -> bool {
        let controller = self.port.controller.clone();
        let _frozen = controller.freeze_events();
        let is_running = self.port.signal().peek() & TROUBLE.bits() == 0;
        if is_running && !commands.is_empty() {
            self.issue(commands);
        }
        is_running
    }

    /// Issues the commands with one ring of the doorbell.
    fn issue(&mut self, commands: &mut Vec<Command>) {
        let now = self.port.runtime.now();
        if self.active == 0 {
            self.next_watchdog = now + WATCHDOG;
        }
        let mut issued = 0;
        for (command, slot) in commands.drain(..).zip(bits(!self.active)) {
            self.queued = self.identity.queue_depth.is_some() && command.op != Op::Flush;
            let (fis, write) = (self.encode(&command, slot), command.op == Op::Write);
            let prds = command.buffers.iter().map(prd);
            self.port.memory.prepare(slot, fis, write, prds);
            let deadline = now.saturating_add(command.timeout);
            self.slots[usize::from(slot)] = Some(InFlight { command, deadline });
            issued |= 1 << slot;
        }
        self.active |= issued;
        if self.queued {
            self.port.write(port::SACT, issued);
        }
        self.port.write(port::CI, issued);
    }

    fn encode(&self, command: &Command, tag: u8) -> (u8, TaskFile) {
        let sectors = self.identity.sectors_in(command);
        let tagged = TaskFile::queued(command.lba, sectors, tag, false);
        match (command.op, self.queued) {
            (Op::Read, true) => (opcode::READ_FPDMA_QUEUED, tagged),
            (Op::Write, true) => (opcode::WRITE_FPDMA_QUEUED, tagged),
            (Op::Read, false) => self.identity.transfer(READ_DMA, command),
            (Op::Write, false) => self.identity.transfer(WRITE_DMA, command),
            (Op::Flush, _) => self.identity.flush(),
        }
    }

    /// Sleeps until an interrupt, more work or the watchdog.
    async fn sleep(&self, mut more_work: Listener<'_>) {
        let mut interrupt = pin!(self.port.signal().raised());
        let either = poll_fn(|context| match interrupt.as_mut().poll(context) {
            Poll::Pending => Pin::new(&mut more_work).poll(context),
            ready @ Poll::Ready(_) => ready,
        });
        let runtime = &self.port.runtime;
        let _ = runtime.timeout_at(self.next_watchdog, either).await;
    }

    /// Collects the commands that have ended, and deals with errors and timeouts.
    async fn reap(&mut self, finished: &mut Vec<Finished>) {
        let now = self.port.runtime.now();
        let watchdog = now >= self.next_watchdog;
        let mut events = self.port.take_events();
        if events.is_empty() && !watchdog {
            return;
        }
        let register = if self.queued { port::SACT } else { port::CI };
        let ended = self.active & !self.port.read(register);
        // A tag is cleared only by success, but some controllers clear PxCI after an error too.
        let mut polled = PortInterrupt::empty();
        if watchdog || !self.queued {
            polled = self.port.poll_events(self.queued || ended != 0);
            self.next_watchdog = now + WATCHDOG;
        }
        events |= polled;
        let trouble = events.intersects(TROUBLE);
        if self.queued || !trouble {
            self.finish(ended, Outcome::Done, finished);
        }
        let mut in_flight = self.slots.iter().flatten();
        if trouble || watchdog && in_flight.any(|slot| now >= slot.deadline) {
            self.recover(events, finished).await;
        } else if !polled.is_empty() && self.active != 0 {
            // Those events may be of commands that ended after the register was read.
            self.port.signal().raise(polled.bits());
        }
    }

    async fn recover(&mut self, events: PortInterrupt, finished: &mut Vec<Finished>) {
        let mut error = self.port.abort(events, self.identity.lba48).await;
        let mut culprit = self.active.is_power_of_two().then_some(self.active);
        if self.queued {
            match self.blame_by_log().await {
                Some((slot, logged)) => (culprit, error) = (Some(slot), logged),
                None => {
                    self.port.distrust();
                    error = self.without_log(error);
                }
            }
        }
        self.finish(culprit.unwrap_or(0), Outcome::Failed(error), finished);
        self.finish(self.active, Outcome::Interrupted, finished);
    }

    /// The bit of the slot that log 10h names, and its error.
    async fn blame_by_log(&mut self) -> Option<(u32, IoError)> {
        if !self.port.is_running() {
            return None;
        }
        let log = self.port.read_ncq_error().await?;
        let slot = Some(1 << log.tag?).filter(|slot| self.active & slot != 0)?;
        Some((slot, io_error(log.result, true)))
    }

    /// Only the log has a queued command's failing address. Its first sector is the best guess.
    fn without_log(&self, error: IoError) -> IoError {
        match (error, self.slots.iter().flatten().next()) {
            (IoError::Media { .. }, Some(InFlight { command, .. })) => {
                IoError::Media { lba: command.lba }
            }
            _ => error,
        }
    }

    fn finish(&mut self, slots: u32, outcome: Outcome, finished: &mut Vec<Finished>) {
        self.active &= !slots;
        let ended = bits(slots).filter_map(|slot| self.slots[usize::from(slot)].take());
        finished.extend(ended.map(|slot| (slot.command, outcome)));
    }
}

impl Drive for AhciDrive {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    async fn advance(
        &mut self,
        new: &mut Vec<Command>,
        finished: &mut Vec<Finished>,
        more_work: Listener<'_>,
    ) {
        if self.active != 0 && !self.issue_unless_halted(new) {
            self.reap(finished).await;
        }
        if self.active == 0 {
            if new.is_empty() {
                return;
            }
            if let Err(error) = self.revive().await {
                finished.extend(new.drain(..).map(|new| (new, Outcome::Failed(error))));
                return;
            }
            self.issue(new);
        }
        self.sleep(more_work).await;
        self.reap(finished).await;
    }
}

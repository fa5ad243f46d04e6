//! One AHCI port: starting, stopping and resetting it, and the driver's own commands.

use alloc::sync::Arc;
use core::time::Duration;

use headcrash_ata::ahci::{
    DET_ESTABLISHED, DET_MASK, DET_RESET, PortCommand, PortInterrupt, SIGNATURE_ATA, port,
};
use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::identify::Identify;
use headcrash_ata::log::{self, NcqError};
use headcrash_ata::{Error, PAGE_BYTES, Status, TaskFile, opcode};
use headcrash_rt::block::IoError;
use headcrash_rt::{Machine, Runtime};

use super::controller::{Controller, LINK_CHANGE};
use super::memory::PortMemory;
use crate::Settings;
use crate::ata::{FAILED, OCCUPIED, RESET_LIMIT, io_error};
use crate::wait::{Signal, WATCHDOG, poll_until};

/// Events after which only a reset brings the link and the drive back in step.
const FATAL: PortInterrupt = LINK_CHANGE
    .union(PortInterrupt::UFS)
    .union(PortInterrupt::OFS)
    .union(PortInterrupt::IFS)
    .union(PortInterrupt::HBDS)
    .union(PortInterrupt::HBFS);
/// Events that end the commands in flight.
pub(super) const TROUBLE: PortInterrupt = FATAL.union(PortInterrupt::TFES);
const COMPLETION: PortInterrupt = PortInterrupt::DHRS
    .union(PortInterrupt::PSS)
    .union(PortInterrupt::SDBS);

/// How long PxCMD.CR and FR may take to follow ST and FRE (AHCI 10.1.2).
const ENGINE_LIMIT: Duration = Duration::from_millis(500);
/// COMRESET must last 1 ms (AHCI 10.4.2).
const RESET_PULSE: Duration = Duration::from_millis(2);
/// PxSCTL.IPM: no partial or slumber state.
const NO_POWER_SAVING: u32 = 0x300;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Running,
    NeedsReset,
    /// The drive has been waited for once, in vain.
    Abandoned,
}

pub(super) struct Port {
    pub(super) controller: Arc<Controller>,
    number: u8,
    state: State,
    pub(super) runtime: Runtime,
    pub(super) settings: Settings,
    pub(super) memory: PortMemory,
}

impl Port {
    /// Takes a port over from the firmware (AHCI 10.1.2).
    pub(super) async fn open(
        machine: &Machine,
        controller: Arc<Controller>,
        number: u8,
        settings: Settings,
    ) -> Result<Self, IoError> {
        controller.claim(number);
        let mut this = Self {
            controller,
            number,
            state: State::NeedsReset,
            runtime: machine.runtime.clone(),
            settings,
            memory: PortMemory::new(machine.platform.dma()).ok_or(IoError::NoMemory)?,
        };
        this.stop().await?;
        this.receive_fises(false).await?;
        for (low, high, address) in [
            (port::CLB, port::CLBU, this.memory.command_list()),
            (port::FB, port::FBU, this.memory.received_fises()),
        ] {
            this.write(low, address as u32);
            this.write(high, (address >> 32) as u32);
        }
        this.receive_fises(true).await?;
        this.write(port::IE, (TROUBLE | COMPLETION).bits());
        if this.link() == DET_ESTABLISHED && !this.task_file().status.intersects(OCCUPIED) {
            this.start().await?;
        }
        Ok(this)
    }

    pub(super) fn is_disk(&self) -> bool {
        self.read(port::SIG) == SIGNATURE_ATA
    }

    pub(super) fn is_running(&self) -> bool {
        self.state == State::Running
    }

    pub(super) fn distrust(&mut self) {
        self.state = State::NeedsReset;
    }

    /// Resets the link, waits for the drive, and starts the port (AHCI 10.4.2).
    pub(super) async fn reset(&mut self) -> Result<(), IoError> {
        if self.state == State::Abandoned && self.link() == 0 {
            return Err(IoError::NoDevice);
        }
        // An engine that does not stop is a reason to reset, not to give up.
        let _ = self.stop().await;
        self.comreset().await;
        let linked = || self.link() == DET_ESTABLISHED;
        if !poll_until(&self.runtime, self.settings.unplug_wait, linked).await {
            self.state = State::Abandoned;
            return Err(IoError::NoDevice);
        }
        let is_ready = || !self.task_file().status.intersects(OCCUPIED);
        let settled = || {
            // PxTFD is not updated while PxSERR.DIAG.X is set.
            self.write(port::SERR, u32::MAX);
            is_ready() || !linked()
        };
        if !poll_until(&self.runtime, RESET_LIMIT, settled).await || !is_ready() {
            return Err(IoError::Timeout);
        }
        self.start().await
    }

    /// Ends the commands in flight after `events` or a timeout, so that their buffers are safe to
    /// reuse. The port runs again if it needs no reset (AHCI 6.2.2). Returns what went wrong.
    pub(super) async fn abort(&mut self, events: PortInterrupt, lba48: bool) -> IoError {
        let result = self.task_file();
        let linked = self.link() == DET_ESTABLISHED && !events.intersects(FATAL);
        let reported = events.contains(PortInterrupt::TFES) || has_failed(result.status);
        let error = match (linked, reported) {
            (false, _) => IoError::Link,
            (true, false) => IoError::Timeout,
            (true, true) => io_error(result, lba48),
        };
        if self.stop().await.is_err() {
            self.comreset().await;
        } else if linked && reported && !result.status.intersects(OCCUPIED | Status::DF) {
            // If this fails, the port is left in need of a reset.
            let _ = self.start().await;
        }
        error
    }

    pub(super) async fn identify(&mut self) -> Result<Identify, IoError> {
        let page = self.read_page(opcode::IDENTIFY_DEVICE, TaskFile::default());
        page.await.map(Identify)
    }

    /// Asks which queued command failed. Until then, the drive refuses all others.
    pub(super) async fn read_ncq_error(&mut self) -> Option<NcqError> {
        let registers = TaskFile::lba48(log::NCQ_ERROR.into(), 1);
        NcqError::parse(&self.read_page(opcode::READ_LOG_EXT, registers).await.ok()?)
    }

    /// Runs a command that returns one page, with nothing else in flight.
    async fn read_page(&mut self, code: u8, input: TaskFile) -> Result<[u8; PAGE_BYTES], IoError> {
        let prds = [self.memory.scratch_prd()].into_iter();
        self.memory.prepare(0, (code, input), false, prds);
        self.write(port::CI, 1);
        let deadline = self.runtime.now().saturating_add(self.settings.timeout);
        loop {
            let _ = self.runtime.timeout(WATCHDOG, self.signal().raised()).await;
            let late = self.runtime.now() >= deadline;
            let ended = self.read(port::CI) == 0;
            let events = self.poll_events(ended);
            if !events.intersects(TROUBLE) && ended {
                return Ok(self.memory.scratch());
            }
            if events.intersects(TROUBLE) || late {
                return Err(self.abort(events, false).await);
            }
        }
    }

    pub(super) fn signal(&self) -> &Signal {
        self.controller.signal(self.number)
    }

    /// The events that interrupts have announced.
    pub(super) fn take_events(&self) -> PortInterrupt {
        PortInterrupt::from_bits_retain(self.signal().take())
    }

    /// All events so far, even if their interrupt was lost or an error raised none. Until
    /// the drive has `answered`, PxTFD may still show the error of an earlier command.
    pub(super) fn poll_events(&self, answered: bool) -> PortInterrupt {
        self.controller.collect(1 << self.number);
        let mut events = self.take_events();
        if answered && has_failed(self.task_file().status) {
            events |= PortInterrupt::TFES;
        }
        events
    }

    pub(super) fn read(&self, register: u64) -> u32 {
        self.controller.read(port::base(self.number) + register)
    }

    pub(super) fn write(&self, register: u64, value: u32) {
        let offset = port::base(self.number) + register;
        self.controller.write(offset, value);
    }

    fn link(&self) -> u32 {
        self.read(port::SSTS) & DET_MASK
    }

    /// The drive's latest status and error, with the address from its last Register FIS.
    fn task_file(&self) -> DeviceToHost {
        let [status, error, ..] = self.read(port::TFD).to_le_bytes();
        DeviceToHost {
            status: Status::from_bits_retain(status),
            error: Error::from_bits_retain(error),
            ..self.memory.result()
        }
    }

    async fn comreset(&mut self) {
        self.write(port::SCTL, NO_POWER_SAVING | DET_RESET);
        // The pulse starts when the write arrives, which a read makes certain.
        self.read(port::SCTL);
        self.runtime.sleep(RESET_PULSE).await;
        self.write(port::SCTL, NO_POWER_SAVING);
    }

    async fn stop(&mut self) -> Result<(), IoError> {
        self.state = State::NeedsReset;
        self.switch(PortCommand::ST, PortCommand::CR, false).await
    }

    async fn start(&mut self) -> Result<(), IoError> {
        self.write(port::SERR, u32::MAX);
        self.controller.collect(1 << self.number);
        self.take_events();
        self.switch(PortCommand::ST, PortCommand::CR, true).await?;
        self.state = State::Running;
        Ok(())
    }

    async fn receive_fises(&self, on: bool) -> Result<(), IoError> {
        self.switch(PortCommand::FRE, PortCommand::FR, on).await
    }

    /// Sets or clears a bit of PxCMD, and waits for its indicator to follow.
    async fn switch(&self, bit: PortCommand, shown: PortCommand, on: bool) -> Result<(), IoError> {
        let current = || PortCommand::from_bits_retain(self.read(port::CMD));
        let mut command = current();
        if command.contains(bit) == on && command.contains(shown) == on {
            return Ok(());
        }
        command.set(bit, on);
        self.write(port::CMD, command.bits());
        let followed = || current().contains(shown) == on;
        let in_time = poll_until(&self.runtime, ENGINE_LIMIT, followed).await;
        in_time.then_some(()).ok_or(IoError::Timeout)
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.controller.release(self.number, self.memory.take());
    }
}

fn has_failed(status: Status) -> bool {
    status.intersects(FAILED) && !status.contains(Status::BSY)
}

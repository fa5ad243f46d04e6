//! One IDE channel: its registers, and the PIO protocols (ATA8-APT 10).

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::ide;
use headcrash_ata::{Control, Error, Status, TaskFile};
use headcrash_rt::block::IoError;
use headcrash_rt::{DmaBuffer, Irq, Machine};

use super::wiring::Wiring;
use crate::ata::{FAILED, OCCUPIED, RESET_LIMIT, io_error};
use crate::wait::{Signal, WATCHDOG, poll_until};

/// How long a drive may take to update its status.
const SETTLE: Duration = Duration::from_nanos(400);
const RESET_PULSE: Duration = Duration::from_micros(5);
const RESET_PAUSE: Duration = Duration::from_millis(2);
/// Device register bits that old drives need set.
const DEVICE_OBSOLETE: u8 = 0xA0;

/// Which of a channel's two drives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Unit {
    Master,
    Slave,
}

/// The data that a command moves.
pub(super) enum Data<'a> {
    None,
    In(&'a mut [DmaBuffer]),
    Out(&'a [DmaBuffer]),
}

/// How to run one command.
pub(super) struct Exchange {
    pub(super) unit: Unit,
    pub(super) opcode: u8,
    pub(super) registers: TaskFile,
    pub(super) lba48: bool,
    /// The bytes that move for each interrupt.
    pub(super) block_bytes: usize,
    pub(super) timeout: Duration,
}

pub(super) struct Channel {
    machine: Machine,
    wiring: Wiring,
    /// Set up by the first command, so that an empty channel costs nothing.
    interrupt: Option<Arc<Signal>>,
    /// The drive that is selected and known to be idle.
    idle: Option<Unit>,
    /// A command was left unfinished, or a drive reported a fault.
    pub(super) needs_reset: bool,
    /// Counts resets, which undo both drives' settings.
    pub(super) resets: u64,
}

/// An empty channel floats high, less bit 7 if that is pulled down. A drive answers zero for its
/// missing partner, or if it is defective, a bare ERR.
fn is_absent(status: Status) -> bool {
    matches!(status.bits(), 0x00 | 0x01 | 0x7F | 0xFF)
}

fn is_busy(status: Status) -> bool {
    status.contains(Status::BSY) && !is_absent(status)
}

impl Channel {
    pub(super) fn new(machine: Machine, wiring: Wiring) -> Self {
        Self {
            machine,
            wiring,
            interrupt: None,
            idle: None,
            needs_reset: false,
            resets: 0,
        }
    }

    /// Waits up to `limit` for a drive to answer at `unit`.
    pub(super) async fn is_present(&mut self, unit: Unit, limit: Duration) -> bool {
        self.select(unit);
        poll_until(&self.machine.runtime, limit, || !is_absent(self.status())).await
    }

    /// Whether the selected drive shows the signature that an ATA disk has after a reset.
    pub(super) fn has_disk_signature(&self) -> bool {
        [self.read(ide::LBA_MID), self.read(ide::LBA_HIGH)] == [0, 0]
    }

    /// Resets both drives.
    pub(super) async fn reset(&mut self) -> Result<(), IoError> {
        self.control(Control::SRST);
        self.settle(RESET_PULSE);
        self.control(Control::empty());
        self.settle(SETTLE);
        self.machine.runtime.sleep(RESET_PAUSE).await;
        (self.idle, self.resets) = (None, self.resets + 1);
        self.poll_status(RESET_LIMIT).await?;
        self.needs_reset = false;
        Ok(())
    }

    /// Runs a command to its end.
    pub(super) async fn run(&mut self, exchange: &Exchange, data: Data<'_>) -> Result<(), IoError> {
        // Any way out but a clean end leaves the channel in an unknown state.
        self.needs_reset = true;
        if self.idle.take() != Some(exchange.unit) {
            self.select(exchange.unit);
            match self.poll_status(exchange.timeout).await? {
                status if is_absent(status) => return Err(IoError::NoDevice),
                status if status.contains(Status::DRQ) => return Err(IoError::Link),
                _ => {}
            }
        }
        let interrupt = self.interrupt();
        interrupt.take();
        self.issue(exchange);
        let status = match data {
            Data::None => self.await_status(&interrupt, exchange).await?,
            Data::In(buffers) => self.data_in(&interrupt, exchange, buffers).await?,
            Data::Out(buffers) => self.data_out(&interrupt, exchange, buffers).await?,
        };
        if is_absent(status) || status.intersects(FAILED | OCCUPIED) || self.has_restarted() {
            return Err(self.diagnose(status, exchange));
        }
        (self.idle, self.needs_reset) = (Some(exchange.unit), false);
        Ok(())
    }

    /// Returns the status after the last block.
    async fn data_in(
        &mut self,
        interrupt: &Signal,
        exchange: &Exchange,
        buffers: &mut [DmaBuffer],
    ) -> Result<Status, IoError> {
        let mut left_in_block = 0;
        for buffer in buffers {
            let mut rest = &mut buffer[..];
            while !rest.is_empty() {
                if left_in_block == 0 {
                    let status = self.await_status(interrupt, exchange).await?;
                    left_in_block = self.expect_block(status, exchange)?;
                }
                let piece;
                (piece, rest) = rest.split_at_mut(left_in_block.min(rest.len()));
                self.machine.platform.in32(self.port(ide::DATA), piece);
                left_in_block -= piece.len();
            }
        }
        // No interrupt follows the last block.
        self.machine.platform.stall(SETTLE);
        self.poll_status(exchange.timeout).await
    }

    /// Returns the status after the last block.
    async fn data_out(
        &mut self,
        interrupt: &Signal,
        exchange: &Exchange,
        buffers: &[DmaBuffer],
    ) -> Result<Status, IoError> {
        // No interrupt precedes the first block.
        let status = self.poll_status(exchange.timeout).await?;
        let mut left_in_block = self.expect_block(status, exchange)?;
        for buffer in buffers {
            let mut rest = &buffer[..];
            while !rest.is_empty() {
                if left_in_block == 0 {
                    let status = self.await_status(interrupt, exchange).await?;
                    left_in_block = self.expect_block(status, exchange)?;
                }
                let piece;
                (piece, rest) = rest.split_at(left_in_block.min(rest.len()));
                self.machine.platform.out32(self.port(ide::DATA), piece);
                left_in_block -= piece.len();
            }
        }
        self.await_status(interrupt, exchange).await
    }

    /// The length of the block that the drive offers or wants.
    fn expect_block(&mut self, status: Status, exchange: &Exchange) -> Result<usize, IoError> {
        if status.contains(Status::DRQ) && !status.intersects(FAILED) {
            Ok(exchange.block_bytes)
        } else {
            Err(self.diagnose(status, exchange))
        }
    }

    /// Why a command ended with a status that its protocol does not allow for.
    fn diagnose(&mut self, status: Status, exchange: &Exchange) -> IoError {
        if is_absent(status) || !status.intersects(FAILED) {
            return IoError::Link;
        }
        self.needs_reset = status.intersects(OCCUPIED | Status::DF);
        let error = Error::from_bits_retain(self.read(ide::ERROR_FEATURES));
        let mut registers = TaskFile::default();
        if error.contains(Error::UNC) {
            (registers.lba, registers.device) = (self.address(), self.read(ide::DEVICE));
            if exchange.lba48 {
                self.control(Control::HOB);
                registers.lba |= self.address() << 24;
                self.control(Control::empty());
            }
        }
        let result = DeviceToHost {
            status,
            error,
            registers,
        };
        io_error(result, exchange.lba48)
    }

    /// A drive that left and came back looks ready too, but shows its power-on registers.
    fn has_restarted(&self) -> bool {
        let registers = [ide::ERROR_FEATURES, ide::COUNT, ide::LBA_LOW];
        registers.iter().all(|&register| self.read(register) == 1)
    }

    fn issue(&self, exchange: &Exchange) {
        let registers = &exchange.registers;
        let [features, count] = [registers.features, registers.count].map(u16::to_le_bytes);
        let lba = registers.lba.to_le_bytes();
        let low = [features[0], count[0], lba[0], lba[1], lba[2]];
        let high = [features[1], count[1], lba[3], lba[4], lba[5]];
        for bytes in [high, low].iter().skip(usize::from(!exchange.lba48)) {
            for (register, &byte) in (ide::ERROR_FEATURES..).zip(bytes) {
                self.write(register, byte);
            }
        }
        self.write(ide::DEVICE, device_bits(exchange.unit) | registers.device);
        self.write(ide::STATUS_COMMAND, exchange.opcode);
        self.settle(SETTLE);
    }

    /// Sleeps until the drive is not busy. The interrupt only says when to look, so neither a lost
    /// one nor a spurious one does harm.
    async fn await_status(&self, signal: &Signal, exchange: &Exchange) -> Result<Status, IoError> {
        let runtime = &self.machine.runtime;
        let deadline = runtime.now().saturating_add(exchange.timeout);
        self.machine.platform.stall(SETTLE);
        loop {
            let _ = runtime.timeout(WATCHDOG, signal.raised()).await;
            signal.take();
            let late = runtime.now() >= deadline;
            match self.status() {
                status if !is_busy(status) => return Ok(status),
                _ if late => return Err(IoError::Timeout),
                _ => {}
            }
        }
    }

    /// Polls until the drive is not busy.
    async fn poll_status(&self, timeout: Duration) -> Result<Status, IoError> {
        let mut status = Status::BSY;
        let settled = poll_until(&self.machine.runtime, timeout, || {
            status = self.status();
            !is_busy(status)
        });
        settled.await.then_some(status).ok_or(IoError::Timeout)
    }

    fn interrupt(&mut self) -> Arc<Signal> {
        if let Some(signal) = &self.interrupt {
            return signal.clone();
        }
        let signal = Arc::new(Signal::default());
        if let Some(irq) = self.wiring.irq {
            let (raised, platform) = (signal.clone(), self.machine.platform.clone());
            let status = self.port(ide::STATUS_COMMAND);
            let handler = move || {
                // A shared line stays high until the drive is acknowledged. If the interrupt is
                // another device's, the task looks at the status in vain, which does no harm.
                if let Irq::Level(_) = irq {
                    platform.in8(status);
                }
                raised.raise(1);
            };
            self.machine.platform.attach(irq, Box::new(handler));
        }
        self.control(Control::empty());
        self.interrupt.insert(signal).clone()
    }

    fn select(&mut self, unit: Unit) {
        self.idle = None;
        self.write(ide::DEVICE, device_bits(unit));
        self.machine.platform.stall(SETTLE);
    }

    /// Waits for `time` from when the last write arrived, which a read makes certain.
    fn settle(&self, time: Duration) {
        self.machine.platform.in8(self.wiring.control);
        self.machine.platform.stall(time);
    }

    /// Also acknowledges the interrupt.
    fn status(&self) -> Status {
        Status::from_bits_retain(self.read(ide::STATUS_COMMAND))
    }

    fn address(&self) -> u64 {
        let bytes = [ide::LBA_HIGH, ide::LBA_MID, ide::LBA_LOW].map(|offset| self.read(offset));
        u32::from_be_bytes([0, bytes[0], bytes[1], bytes[2]]).into()
    }

    fn control(&self, bits: Control) {
        self.machine.platform.out8(self.wiring.control, bits.bits());
    }

    fn port(&self, register: u16) -> u16 {
        self.wiring.command + register
    }

    fn read(&self, register: u16) -> u8 {
        self.machine.platform.in8(self.port(register))
    }

    fn write(&self, register: u16, value: u8) {
        self.machine.platform.out8(self.port(register), value);
    }
}

fn device_bits(unit: Unit) -> u8 {
    match unit {
        Unit::Master => DEVICE_OBSOLETE,
        Unit::Slave => DEVICE_OBSOLETE | TaskFile::DEVICE_SLAVE,
    }
}

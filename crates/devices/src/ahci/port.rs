//! One port's registers (AHCI 1.3.1, 3.3).

use headcrash_ata::ahci::{LinkError, PortCommand, PortInterrupt, port as register};
use headcrash_ata::{Error, Status};

use super::Write;
use super::engine::Engine;
use super::issue::CommandList;
use super::link::{Link, NO_DRIVE};
use super::transfer::bus_address;
use crate::access::Target;
use crate::context::Context;
use crate::diagnosis::snapshot::DmaFault;
use crate::dma::Ram;
use crate::drive::{Drive, Signal};
use crate::pci::Hba;
use crate::{Mistake, ResetKind};

const COMMAND_LIST_ALIGNMENT: u64 = 1024;
const FIS_AREA_ALIGNMENT: u64 = 256;
/// The bits of PxIE that are not reserved.
const INTERRUPT_BITS: u32 = 0xFDC0_00FF;
/// The value of PxCMD.ICC that wakes a link.
const ICC_ACTIVE: u32 = 1;
const FATAL: PortInterrupt = PortInterrupt::TFES
    .union(PortInterrupt::HBFS)
    .union(PortInterrupt::IFS);

#[derive(Clone)]
pub(super) struct Port {
    pub(super) number: usize,
    pub(super) target: Target,
    pub(super) ram: Ram,
    pub(super) drive: Option<Drive>,
    /// Follows the bit in the PCI command register.
    pub(super) bus_master: bool,
    /// Follows GHC.IE.
    pub(super) may_interrupt: bool,
    /// The commands that have been issued over an interrupt, since the driver last cleared one.
    pub(super) unacknowledged: u32,
    /// As written. Once the mistake has been named, the low bits are honoured, and read back.
    pub(super) list_address: u64,
    pub(super) fis_address: u64,
    pub(super) command_engine: Engine,
    pub(super) fis_engine: Engine,
    /// FR reads as set, whatever the engine does, until the controller is reset.
    pub(super) fis_engine_is_jammed: bool,
    pub(super) list: CommandList,
    pub(super) link: Link,
    pub(super) link_errors: LinkError,
    /// The two halves of PxTFD.
    pub(super) status: Status,
    pub(super) error: Error,
    /// PxIS, less the two bits that mirror PxSERR.
    latched: PortInterrupt,
    enabled: PortInterrupt,
    /// An enabled interrupt has occurred since the controller last looked.
    pub(super) new_interrupt: bool,
    /// Interrupting with no cause, until the driver looks for one.
    pub(super) spurious: bool,
    /// The same for another function on the controller's line.
    pub(super) neighbour_is_calling: bool,
    /// A register may have changed since the last mirror.
    pub(super) changed: bool,
    /// Of the last command: it was issued while the port was stopped, where its first buffer was,
    /// and what went wrong with its DMA.
    pub(super) has_ignored_issue: bool,
    pub(super) last_buffer: Option<u64>,
    pub(super) dma_fault: Option<DmaFault>,
}

impl Port {
    pub(super) fn new(hba: Hba, number: usize, drive: Option<Drive>, ram: Ram) -> Self {
        let (present, link) = (drive.is_some(), Link::new(drive.as_ref()));
        Self {
            number,
            target: Target::Port(hba, number),
            ram,
            drive,
            bus_master: true,
            may_interrupt: false,
            unacknowledged: 0,
            list_address: 0,
            fis_address: 0,
            command_engine: Engine::default(),
            fis_engine: Engine::default(),
            fis_engine_is_jammed: false,
            list: CommandList::default(),
            link,
            link_errors: LinkError::empty(),
            status: if present { Status::READY } else { NO_DRIVE },
            error: if present {
                Error::DIAGNOSTICS_PASSED
            } else {
                Error::empty()
            },
            latched: PortInterrupt::empty(),
            enabled: PortInterrupt::empty(),
            new_interrupt: false,
            spurious: false,
            neighbour_is_calling: false,
            changed: true,
            has_ignored_issue: false,
            last_buffer: None,
            dma_fault: None,
        }
    }

    /// GHC.HR. Only the two addresses survive it.
    pub(super) fn reset(&mut self, cx: &mut Context) {
        self.report_suspect(cx);
        (self.command_engine, self.fis_engine) = Default::default();
        (self.list, self.fis_engine_is_jammed) = Default::default();
        self.reset_link(ResetKind::Controller, cx);
        self.link_errors = LinkError::empty();
        (self.latched, self.enabled) = Default::default();
        (self.new_interrupt, self.spurious) = (false, false);
        self.advance(cx);
    }

    pub(super) fn disk(&self) -> Option<usize> {
        self.drive.as_ref().map(Drive::number)
    }

    /// Notes a mistake. `what` is followed by the port's number.
    pub(super) fn report(&self, mistake: Mistake, cx: &mut Context, what: impl FnOnce() -> String) {
        cx.report(mistake, self.disk(), || {
            format!("{} on port {}", what(), self.number)
        });
    }

    fn interrupts(&self) -> PortInterrupt {
        self.latched | mirrored(self.link_errors)
    }

    pub(super) fn is_interrupting(&self) -> bool {
        self.interrupts().intersects(self.enabled)
    }

    pub(super) fn raise(&mut self, interrupts: PortInterrupt) {
        self.latched |= interrupts;
        self.list.error_raised |= interrupts.intersects(FATAL);
        self.new_interrupt |= interrupts.intersects(self.enabled);
    }

    pub(super) fn raise_link_errors(&mut self, errors: LinkError) {
        self.link_errors |= errors;
        self.new_interrupt |= mirrored(errors).intersects(self.enabled);
    }

    /// Whether the driver has cleared the error that halted the port, so that it knows of it.
    pub(super) fn has_cleared_error(&self) -> bool {
        self.list.error_raised && !self.latched.intersects(FATAL)
    }

    pub(super) fn is_drive_busy(&self) -> bool {
        self.status.intersects(Status::BSY | Status::DRQ)
    }

    pub(super) fn note_interrupt_read(&mut self) {
        (self.spurious, self.neighbour_is_calling) = (false, false);
        self.list.note_all_seen();
    }

    /// Comes before each read, so that a command that it ends shows in it.
    pub(super) fn note_poll(&mut self, cx: &mut Context) {
        if self.drive.as_mut().is_some_and(|drive| drive.note_poll(cx)) {
            self.advance(cx);
        }
    }

    pub(super) fn is_settled(&self) -> bool {
        let engines = [self.command_engine, self.fis_engine];
        self.list.issued | self.list.tags == 0
            && !(self.list.halted && self.command_engine.enabled)
            && (self.drive.is_none() || self.link.is_ready() && !self.is_drive_busy())
            && engines
                .iter()
                .all(|engine| engine.is_on() || engine.is_off())
    }

    pub(super) fn note_error_read(&mut self) {
        self.drive.iter_mut().for_each(Drive::note_error_read);
    }

    pub(super) fn read(&mut self, offset: u64, cx: &mut Context) -> u32 {
        self.note_poll(cx);
        match offset {
            register::IS => {
                self.note_interrupt_read();
                self.note_error_read();
            }
            register::TFD => {
                self.list.unseen_slots = 0;
                self.note_error_read();
            }
            register::CI => {
                self.list.unseen_slots = 0;
                self.watch_issue_read();
            }
            register::SACT => {
                self.list.unseen_tags = 0;
                self.watch_active_read(cx);
            }
            _ => {}
        }
        self.peek(offset, cx)
    }

    pub(super) fn peek(&self, offset: u64, cx: &Context) -> u32 {
        let upper = |address: u64| (bus_address(address, cx) >> 32) as u32;
        match offset {
            register::CLB => self.list_address as u32,
            register::CLBU => upper(self.list_address),
            register::FB => self.fis_address as u32,
            register::FBU => upper(self.fis_address),
            register::IS => self.interrupts().bits(),
            register::IE => self.enabled.bits(),
            register::CMD => self.command_register(),
            register::TFD => u32::from_le_bytes([self.status.bits(), self.error.bits(), 0, 0]),
            register::SIG => self.link.signature,
            register::SSTS => self.link.status(cx),
            register::SCTL => self.link.control,
            register::SERR => self.link_errors.bits(),
            register::SACT => self.list.active,
            register::CI => self.list.issued,
            _ => 0,
        }
    }

    fn command_register(&self) -> u32 {
        let mut command = PortCommand::POD | PortCommand::HPCP;
        command.set(PortCommand::SUD, self.link.is_spun_up);
        command.set(PortCommand::ST, self.command_engine.enabled);
        command.set(PortCommand::CR, self.command_engine.running);
        command.set(PortCommand::FRE, self.fis_engine.enabled);
        command.set(
            PortCommand::FR,
            self.fis_engine.running || self.fis_engine_is_jammed,
        );
        command.bits() | u32::from(self.list.current_slot) << 8
    }

    pub(super) fn write(&mut self, offset: u64, write: Write, cx: &mut Context) {
        let merged = write.onto(self.peek(offset, cx));
        match offset {
            register::CLB | register::CLBU | register::FB | register::FBU => {
                self.write_address(offset, merged, cx);
            }
            register::IS => {
                self.latched -= PortInterrupt::from_bits_retain(write.value);
                self.unacknowledged = 0;
                self.note_interrupt_read();
            }
            register::IE => {
                let enabled = PortInterrupt::from_bits_retain(merged & INTERRUPT_BITS);
                self.new_interrupt |= self.interrupts().intersects(enabled - self.enabled);
                self.enabled = enabled;
            }
            register::CMD => self.write_command(PortCommand::from_bits_retain(merged), cx),
            register::SCTL => self.write_link_control(merged, cx),
            register::SERR => self.link_errors -= LinkError::from_bits_retain(write.value),
            register::SACT => self.write_active(write.value, cx),
            register::CI => self.write_issue(write.value, cx),
            _ => {}
        }
        self.advance(cx);
    }

    fn write_address(&mut self, offset: u64, value: u32, cx: &mut Context) {
        let (name, address, engine) = match offset {
            register::CLB | register::CLBU => {
                ("PxCLB", &mut self.list_address, self.command_engine)
            }
            _ => ("PxFB", &mut self.fis_address, self.fis_engine),
        };
        let shift = offset % 8 * 8;
        let new = *address & !(0xFFFF_FFFF << shift) | u64::from(value) << shift;
        if std::mem::replace(address, new) != new && !engine.is_off() {
            self.report(Mistake::RebaseWhileRunning, cx, || {
                format!("changed {name} to {new:#x} with its engine running")
            });
        }
    }

    fn write_command(&mut self, command: PortCommand, cx: &mut Context) {
        let (start, receive) = (
            command.contains(PortCommand::ST),
            command.contains(PortCommand::FRE),
        );
        let (started, received) = (self.command_engine.enabled, self.fis_engine.enabled);
        if command.contains(PortCommand::CLO) && !started {
            self.override_busy(cx);
        }
        self.link.is_partial &= command.bits() >> 28 != ICC_ACTIVE;
        if cx.hardware.ahci.staggers_spin_up {
            self.write_spin_up(command.contains(PortCommand::SUD), cx);
            if start && !self.link.is_spun_up && !self.link.is_ready() && self.drive.is_some() {
                self.report(Mistake::NoSpinUp, cx, || {
                    "set PxCMD.ST with SUD clear".into()
                });
            }
        }
        if receive && !received {
            self.check_address("its FIS area", self.fis_address, FIS_AREA_ALIGNMENT, cx);
        }
        if start && !receive && (received || !started) {
            self.report(Mistake::StartBeforeFre, cx, || match started {
                true => "cleared PxCMD.FRE with ST set".into(),
                false => "set PxCMD.ST with FRE clear".into(),
            });
        }
        if start && !started {
            self.check_address(
                "its command list",
                self.list_address,
                COMMAND_LIST_ALIGNMENT,
                cx,
            );
            if self.command_engine.running || self.is_drive_busy() && self.link.is_ready() {
                self.report(Mistake::StartWhileBusy, cx, || {
                    "set PxCMD.ST while the drive or the engine was still busy".into()
                });
            }
            self.list = CommandList::started(!self.link.is_ready());
        } else if started && !start {
            self.report_suspect(cx);
            self.note_error_read();
            while let Some(write) = self.drive.as_mut().and_then(Drive::keep_delayed_commands) {
                self.transfer(write, cx);
            }
            self.halt(cx);
        }
        self.fis_engine.switch(receive, cx);
        self.command_engine.switch(start, cx);
    }

    /// PxCMD.CLO. Without CAP.SCLO it does nothing, which matters only if a drive is busy.
    fn override_busy(&mut self, cx: &mut Context) {
        if cx.hardware.ahci.has_list_override {
            self.status -= Status::BSY | Status::DRQ;
        } else if self.is_drive_busy() && self.link.is_ready() {
            self.report(Mistake::UnsupportedFeature, cx, || {
                "set PxCMD.CLO with CAP.SCLO clear".into()
            });
        }
    }

    /// Names a structure that is misaligned, or that the controller cannot reach.
    pub(super) fn check_address(&self, what: &str, address: u64, alignment: u64, cx: &mut Context) {
        if !address.is_multiple_of(alignment) {
            self.report(Mistake::Misaligned, cx, || {
                format!("put {what} at {address:#x}")
            });
        }
        if bus_address(address, cx) != address {
            self.report(Mistake::BadDmaAddress, cx, || {
                format!("put {what} at {address:#x}")
            });
        }
    }

    /// Stops running commands until the driver restarts the port. PxCI and PxSACT keep their bits.
    pub(super) fn halt(&mut self, cx: &mut Context) {
        let is_busy = self.drive.as_mut().is_some_and(|drive| drive.abandon(cx));
        if self.list.halt() && !is_busy {
            self.status -= Status::BSY;
        }
    }

    /// Works until the port waits for the driver, the clock or the host.
    pub(super) fn advance(&mut self, cx: &mut Context) {
        self.changed = true;
        if self.command_engine.settle(cx) && !self.command_engine.running {
            self.list = CommandList::default();
        }
        self.fis_engine.settle(cx);
        loop {
            self.advance_link(cx);
            self.send_commands(cx);
            match self.drive.as_mut().and_then(|drive| drive.next(cx)) {
                None => return,
                Some(Signal::Data(_)) if !self.bus_master => return,
                Some(Signal::Data(transfer)) => self.transfer(transfer, cx),
                Some(Signal::Done(done)) => self.complete(done, cx),
                Some(Signal::Freed) if self.list.unqueued.is_some() => {}
                Some(Signal::Freed) => self.status -= Status::BSY,
                Some(Signal::SpuriousInterrupt) => {
                    (self.spurious, self.new_interrupt) = (true, true)
                }
                Some(Signal::LinkLost) => self.lose_link(true, cx),
                Some(Signal::Unplugged) => self.lose_link(false, cx),
                Some(Signal::Returned) => self.drive_returned(cx),
            }
        }
    }
}

/// The bits of PxIS that show bits of PxSERR.
fn mirrored(errors: LinkError) -> PortInterrupt {
    let mut interrupts = PortInterrupt::empty();
    interrupts.set(PortInterrupt::PCS, errors.contains(LinkError::EXCHANGED));
    interrupts.set(PortInterrupt::PRCS, errors.contains(LinkError::PHY_CHANGE));
    interrupts
}

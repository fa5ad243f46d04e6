//! One cable: which of its two drives answers, what it reads when none does, and its interrupt.

use std::time::Duration;

use headcrash_ata::ide::{ChannelPorts, DEVICE, ERROR_FEATURES, STATUS_COMMAND};
use headcrash_ata::opcode::{DEVICE_RESET, EXECUTE_DEVICE_DIAGNOSTIC};
use headcrash_ata::{Control, Status, TaskFile};

use super::bus_master::BusMaster;
use super::reset::ResetWatch;
use super::unit::{Edge, Unit};
use crate::Mistake;
use crate::context::{Context, IrqLine};
use crate::dma::Ram;
use crate::drive::Drive;
use crate::stopwatch::Stopwatch;

const MASTER: usize = 0;
pub(super) const SLAVE: usize = 1;
/// An undriven cable, on which the controller pulls bit 7 down.
const PULLED_DOWN: u8 = 0x7F;
/// Reading a floating status this many times in a row is waiting for it to change.
const ENDLESS_POLLS: u32 = 10_000;
/// A drive has this long to set BSY after a command (ATA/ATAPI-6, clause 9).
const STALE_FOR: Duration = Duration::from_nanos(400);

/// Whether the status can be believed, on a drive that is slow to update it.
#[derive(Clone, Copy)]
enum Freshness {
    Fresh,
    /// The next read shows this, from before the command.
    Stale {
        status: Status,
        age: Stopwatch,
    },
    /// The driver has seen only the stale status.
    Misled,
}

#[derive(Clone)]
pub(super) struct Channel {
    /// `None` while it is in native mode and its BARs are off.
    pub(super) ports: Option<ChannelPorts>,
    pub(super) units: [Option<Unit>; 2],
    pub(super) selected: usize,
    pub(super) control: Control,
    pub(super) bus_master: BusMaster,
    pub(super) irq: IrqLine,
    pub(super) may_interrupt: bool,
    /// The guest's last access went to its compatibility ports, where it does not answer.
    pub(super) is_missed: bool,
    freshness: Freshness,
    reset: ResetWatch,
    /// Status reads that no drive has answered, since the last write; `None` before the first.
    floating_reads: Option<u32>,
}

impl Channel {
    pub(super) fn new(
        ports: Option<ChannelPorts>,
        line: u8,
        drives: [Option<Drive>; 2],
        ram: Ram,
    ) -> Self {
        Self {
            ports,
            units: drives.map(|drive| drive.map(Unit::new)),
            selected: MASTER,
            control: Control::empty(),
            bus_master: BusMaster::new(ram),
            irq: IrqLine::new(line),
            may_interrupt: true,
            is_missed: false,
            freshness: Freshness::Fresh,
            reset: ResetWatch::default(),
            floating_reads: None,
        }
    }

    pub(super) fn into_drives(self) -> impl Iterator<Item = Drive> {
        self.units.into_iter().flatten().map(|unit| unit.drive)
    }

    pub(super) fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.units.iter().flatten().map(|unit| &unit.drive)
    }

    pub(super) fn counted_polls(&self) -> u32 {
        self.floating_reads.unwrap_or(0).min(ENDLESS_POLLS)
    }

    pub(super) fn drives_mut(&mut self) -> impl Iterator<Item = &mut Drive> {
        self.units.iter_mut().flatten().map(|unit| &mut unit.drive)
    }

    pub(super) fn set_ram(&mut self, ram: &Ram) {
        self.bus_master.ram = ram.clone();
    }

    pub(super) fn has_stale_status(&self) -> bool {
        matches!(self.freshness, Freshness::Stale { .. })
    }

    pub(super) fn awaits_halt(&self) -> bool {
        self.has_stale_status()
            || (self.units.iter().flatten()).any(|unit| unit.is_paused() || unit.drive.is_holding())
    }

    pub(super) fn note_halt(&mut self, cx: &mut Context) {
        self.note_pause(cx);
        self.units.iter_mut().flatten().for_each(Unit::note_halt);
        self.end_held(Drive::release, cx);
    }

    /// The guest has let at least 400 ns go by.
    pub(super) fn note_pause(&mut self, cx: &mut Context) {
        if self.has_stale_status() {
            self.freshness = Freshness::Fresh;
            self.update_interrupt(cx);
        }
    }

    /// Lets the drive end a command that it holds, if `sign` says that the driver waits for it.
    fn end_held(&mut self, sign: fn(&mut Drive, &mut Context) -> bool, cx: &mut Context) {
        if (self.units.iter_mut().flatten()).any(|unit| sign(&mut unit.drive, cx)) {
            self.advance(cx);
        }
    }

    fn present(&mut self, place: usize) -> Option<&mut Unit> {
        self.units[place]
            .as_mut()
            .filter(|unit| unit.drive.is_present())
    }

    fn current(&mut self) -> Option<&mut Unit> {
        self.present(self.selected)
    }

    /// What a register reads when no drive answers.
    fn floating(&self, cx: &Context) -> u8 {
        match cx.hardware.ide.floating {
            0 if self.units[MASTER].is_some() => PULLED_DOWN,
            floating => floating,
        }
    }

    /// The status while the selected drive is not there.
    pub(super) fn absent_status(&self, cx: &Context) -> u8 {
        match &self.units[MASTER] {
            Some(master) if master.drive.is_present() => cx.hardware.ide.missing_slave,
            _ => self.floating(cx),
        }
    }

    fn first_port(&self) -> u16 {
        self.ports.map_or(0, |ports| ports.command)
    }

    pub(super) fn read_register(&mut self, offset: u16, cx: &mut Context) -> u8 {
        if offset == STATUS_COMMAND {
            return self.read_status(true, cx);
        }
        self.end_held(Drive::release, cx);
        if offset != ERROR_FEATURES {
            self.report_if_settling("read", cx);
        }
        if self.reset.reads_zero(cx) && self.current().is_some() {
            return 0;
        }
        let (high_order, floating) = (self.control.contains(Control::HOB), self.floating(cx));
        if let Some(unit) = self.current() {
            return unit.read(offset, high_order);
        }
        // A disk answers for a missing slave with its own registers, and a packet device with zeros.
        match self.present(MASTER) {
            None => floating,
            Some(master) if master.drive.is_optical() => 0,
            Some(master) => master.read(offset, high_order),
        }
    }

    pub(super) fn read_alternate_status(&mut self, cx: &mut Context) -> u8 {
        self.read_status(false, cx)
    }

    fn read_status(&mut self, acknowledge: bool, cx: &mut Context) -> u8 {
        self.end_held(Drive::note_poll, cx);
        self.current()
            .into_iter()
            .for_each(|unit| unit.note_poll(cx));
        self.reset.note_status_read(cx);
        if self.reset.reads_zero(cx) && self.current().is_some() {
            return 0;
        }
        let status = match std::mem::replace(&mut self.freshness, Freshness::Fresh) {
            Freshness::Stale { status, .. } => {
                self.freshness = Freshness::Misled;
                self.current().into_iter().for_each(Unit::note_end_seen);
                status.bits()
            }
            _ => match self.current() {
                Some(unit) => {
                    unit.note_status_read(acknowledge);
                    match unit.status() {
                        busy if busy.contains(Status::BSY) => busy | cx.hardware.ide.busy_noise,
                        status => status,
                    }
                    .bits()
                }
                None => self.read_absent_status(cx),
            },
        };
        self.update_interrupt(cx);
        status
    }

    fn read_absent_status(&mut self, cx: &mut Context) -> u8 {
        if self.present(MASTER).is_some() {
            return cx.hardware.ide.missing_slave;
        }
        let floating = self.floating(cx);
        let reads = self.floating_reads.get_or_insert(0);
        *reads = reads.saturating_add(1);
        if *reads == ENDLESS_POLLS && self.units[MASTER].is_none() {
            cx.report(Mistake::FloatingBus, None, || {
                let port = self.first_port();
                format!(
                    "keeps polling the empty channel at {port:X}h, whose status is {floating:02X}h"
                )
            });
        }
        floating
    }

    pub(super) fn write_register(&mut self, offset: u16, value: u8, cx: &mut Context) {
        // A driver that does not wait gets as far in a recorded run as in any other.
        self.end_held(Drive::release, cx);
        self.control.remove(Control::HOB);
        self.floating_reads = self.floating_reads.map(|_| 0);
        self.report_if_misled(cx);
        if (offset, value) == (STATUS_COMMAND, DEVICE_RESET)
            && let Some(unit) = self.current().filter(|unit| unit.drive.is_optical())
        {
            unit.reset_alone(cx);
            return self.update_interrupt(cx);
        }
        if let Some(unit) = self.current().filter(|unit| !unit.is_idle()) {
            return unit.report_busy_write(offset == STATUS_COMMAND, cx);
        }
        // Drivers select a drive first, and then wait for it.
        if let Some(unit) = self.current().filter(|_| offset != DEVICE) {
            unit.report_if_blind(cx);
        }
        if offset == STATUS_COMMAND {
            return self.start(value, cx);
        }
        if offset != DEVICE {
            self.report_if_settling("wrote", cx);
        }
        // Both drives hear every write.
        for unit in self
            .units
            .iter_mut()
            .flatten()
            .filter(|unit| unit.is_idle())
        {
            unit.write(offset, value);
        }
        if offset == DEVICE {
            self.selected = usize::from(value & TaskFile::DEVICE_SLAVE != 0);
            self.update_interrupt(cx);
        }
    }

    fn start(&mut self, opcode: u8, cx: &mut Context) {
        if self.reset.take_unseen(cx)
            && let Some(unit) = self.current()
        {
            cx.report(Mistake::NoWaitAfterReset, unit.disk(), || {
                "sent a command after a soft reset, with no status read from 2 ms on".into()
            });
        }
        if opcode == EXECUTE_DEVICE_DIAGNOSTIC {
            // Both drives run it, and the master reports.
            self.selected = MASTER;
            if let Some(slave) = self.present(SLAVE).filter(|slave| slave.is_idle()) {
                slave.show_signature();
            }
        }
        if let Some(unit) = self.current().filter(|unit| unit.is_idle()) {
            let status = unit.status();
            unit.start(opcode, cx);
            self.bus_master.fault = None;
            self.advance_units(cx);
            // After the drive's work, which may have waited for the host.
            if cx.hardware.ide.has_stale_status {
                let age = Stopwatch::start(cx);
                self.freshness = Freshness::Stale { status, age };
            }
            self.update_interrupt(cx);
        } else if self.units[MASTER].is_none() && self.floating_reads.is_none() {
            cx.report(Mistake::FloatingBus, None, || {
                let port = self.first_port();
                format!(
                    "sent a command to the empty channel at {port:X}h before reading its status"
                )
            });
        }
    }

    fn report_if_settling(&mut self, verb: &str, cx: &mut Context) {
        if self.reset.is_settling(cx)
            && let Some(unit) = self.current()
        {
            cx.report(Mistake::NoWaitAfterReset, unit.disk(), || {
                format!("{verb} the task file within 2 ms of a soft reset")
            });
        }
    }

    /// For a driver that goes on after reading the stale status only.
    fn report_if_misled(&mut self, cx: &mut Context) {
        if matches!(self.freshness, Freshness::Misled) {
            self.freshness = Freshness::Fresh;
            let disk = self.current().and_then(|unit| unit.disk());
            cx.report(Mistake::EarlyStatus, disk, || {
                "acted on the first status that it read after a command".into()
            });
        }
    }

    pub(super) fn write_control(&mut self, value: u8, cx: &mut Context) {
        let before = std::mem::replace(&mut self.control, Control::from_bits_truncate(value));
        if (before ^ self.control).contains(Control::SRST) {
            (self.selected, self.freshness) = (MASTER, Freshness::Fresh);
            self.reset
                .note_srst(self.control.contains(Control::SRST), cx);
            for unit in self.units.iter_mut().flatten() {
                match self.control.contains(Control::SRST) {
                    true => unit.begin_reset(cx),
                    false => unit.end_reset(cx),
                }
            }
        }
        self.update_interrupt(cx);
    }

    /// The register is 16 bits wide, so a byte access moves a whole word.
    pub(super) fn read_data(&mut self, width: usize, data: &mut [u8], cx: &mut Context) {
        self.report_if_misled(cx);
        let floating = self.floating(cx);
        if let Some(stale) = self.current().and_then(|unit| unit.stale_bytes()) {
            let step = if width == 1 { 2 } else { 1 };
            cx.stale_input = stale.start / step..data.len().min(stale.end / step);
        }
        match self.current() {
            None => data.fill(floating),
            Some(unit) if width > 1 => unit.read_data(data, cx),
            Some(unit) => {
                for byte in data {
                    let mut word = [0; 2];
                    unit.read_data(&mut word, cx);
                    *byte = word[0];
                }
            }
        }
        self.update_interrupt(cx);
    }

    pub(super) fn write_data(&mut self, width: usize, data: &[u8], cx: &mut Context) {
        self.report_if_misled(cx);
        match self.current() {
            None => {}
            Some(unit) if width > 1 => unit.write_data(data, cx),
            Some(unit) => data
                .iter()
                .for_each(|&byte| unit.write_data(&[byte, 0], cx)),
        }
        self.advance(cx);
    }

    pub(super) fn awaits_data(&self) -> bool {
        !self.control.contains(Control::NIEN) && self.units.iter().flatten().any(Unit::is_receiving)
    }

    pub(super) fn block_lacks(&self) -> usize {
        self.units[self.selected]
            .as_ref()
            .map_or(0, Unit::block_lacks)
    }

    pub(super) fn read_bus_master(&mut self, offset: u16, cx: &mut Context) -> u8 {
        self.end_held(Drive::note_poll, cx);
        self.current().into_iter().for_each(Unit::note_end_seen);
        self.bus_master.read(offset)
    }

    pub(super) fn write_bus_master(&mut self, offset: u16, value: u8, cx: &mut Context) {
        self.bus_master.write(offset, value);
        self.advance(cx);
    }

    pub(super) fn configure(&mut self, is_bus_master: bool, may_interrupt: bool, cx: &mut Context) {
        self.bus_master.pci_enabled = is_bus_master;
        if std::mem::replace(&mut self.may_interrupt, may_interrupt) != may_interrupt {
            self.update_interrupt(cx);
        }
    }

    pub(super) fn advance(&mut self, cx: &mut Context) {
        self.advance_units(cx);
        self.update_interrupt(cx);
    }

    fn advance_units(&mut self, cx: &mut Context) {
        for unit in self.units.iter_mut().flatten() {
            unit.advance(&mut self.bus_master, cx);
        }
    }

    fn update_interrupt(&mut self, cx: &mut Context) {
        if let Freshness::Stale { age, .. } = self.freshness {
            if !age.has_reached(STALE_FOR + cx.host.access_time(), cx) {
                // A drive that does not show its command yet cannot have finished it.
                return self.irq.set(false, cx);
            }
            self.freshness = Freshness::Fresh;
        }
        let masked = self.control.contains(Control::NIEN);
        let (pending, edge) = match self.current() {
            Some(unit) if !masked => (unit.interrupt_pending, unit.edge.take()),
            _ => (false, None),
        };
        if pending && let Some(edge) = edge {
            self.current()
                .into_iter()
                .for_each(|unit| unit.has_sent_interrupt = true);
            // Each interrupt is an edge, even if the driver never acknowledged the last one.
            self.irq.set(false, cx);
            if edge != Edge::Spurious {
                self.bus_master.latch_interrupt();
            }
            if edge == Edge::Unacknowledged {
                let disk = self.current().and_then(|unit| unit.disk());
                cx.report(Mistake::UnacknowledgedIrq, disk, || {
                    "moved a block without reading the Status register, and with nIEN clear".into()
                });
            }
        }
        self.irq.set(pending && self.may_interrupt, cx);
    }
}

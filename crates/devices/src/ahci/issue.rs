//! From PxCI to the drive (AHCI 1.3.1, 5.5).

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use headcrash_ata::ahci::{CommandHeader, LinkError, PACKET, PortInterrupt, received};
use headcrash_ata::fis::{DeviceToHost, HostToDevice, REGISTER_BYTES};
use headcrash_ata::{Control, Error, Status, opcode};

use super::SLOTS;
use super::neighbour::HEAD_START;
use super::port::Port;
use super::transfer::bus_address;
use super::write_back::WriteBackWatch;
use crate::Mistake;
use crate::context::Context;
use crate::dma::OutsideRam;
use crate::drive::Command;

const COMMAND_TABLE_ALIGNMENT: u64 = 128;
/// How long a queued command waits for its PxSACT bit. A real drive's slowness hides that mistake,
/// while an instant completion would leave the bit set for ever.
const ACTIVE_BIT_GRACE: Duration = Duration::from_millis(50);

/// A command that the drive has, with the header as it was when it was fetched.
#[derive(Clone, Copy, Default)]
pub(super) struct Sent {
    pub(super) slot: u8,
    pub(super) header: CommandHeader,
}

/// The state of a port's commands, all of which ends when the port stops.
#[derive(Clone, Default)]
pub(super) struct CommandList {
    /// PxCI.
    pub(super) issued: u32,
    /// PxSACT.
    pub(super) active: u32,
    /// PxCMD.CCS.
    pub(super) current_slot: u8,
    /// The slots that are issued and not yet fetched, oldest first.
    unsent: VecDeque<u8>,
    pub(super) unqueued: Option<Sent>,
    /// By tag. An entry counts while its bit is in `tags`.
    pub(super) queued: [Sent; SLOTS as usize],
    pub(super) tags: u32,
    /// By tag: the sectors that the last such command wrote.
    pub(super) written: [Range<u64>; SLOTS as usize],
    /// Our drive ends a command at once, and a real one does not. So for the findings, these tags,
    /// and these slots of unqueued commands, are in use until the driver has looked.
    pub(super) unseen_tags: u32,
    pub(super) unseen_slots: u32,
    /// The place and the start of the FIS that ended the last command.
    pub(super) last_fis: (u64, [u8; 8]),
    /// The slots that had to wait for an unqueued command.
    pub(super) behind_unqueued: u32,
    /// The slot of the FIS that ended a soft reset. The drive's signature clears it.
    pub(super) awaiting_signature: u32,
    /// The first unsent command lacks its PxSACT bit, and waits for it until then.
    held_until: Option<Duration>,
    /// No command goes out until then, since another function on the line interrupts first.
    neighbours_turn: Option<Duration>,
    pub(super) halted: bool,
    /// PxIS has shown why. A lost interrupt can hide that.
    pub(super) error_raised: bool,
    /// Before its link was ready. Linux does that, but resets the port before the first command.
    started_too_early: bool,
    /// The bits of PxSACT that came with unqueued commands. Drivers that set those do not wait for them.
    pub(super) unqueued_bits: u32,
    pub(super) watch: WriteBackWatch,
    /// By slot: the last FIS that went out.
    pub(super) sent_fises: [[u8; REGISTER_BYTES]; SLOTS as usize],
}

impl CommandList {
    pub(super) fn started(too_early: bool) -> Self {
        Self {
            started_too_early: too_early,
            ..Self::default()
        }
    }

    /// Returns whether an unqueued command was under way.
    pub(super) fn halt(&mut self) -> bool {
        let busy = self.unqueued.is_some();
        self.halted = true;
        self.forget_sent();
        busy
    }

    pub(super) fn forget_sent(&mut self) {
        (self.unqueued, self.tags) = (None, 0);
        self.note_all_seen();
    }

    pub(super) fn note_all_seen(&mut self) {
        (self.unseen_tags, self.unseen_slots) = (0, 0);
    }

    pub(super) fn sent(&self, tag: Option<u8>) -> Option<Sent> {
        match tag {
            None => self.unqueued,
            Some(tag) => (self.tags & 1 << tag != 0).then(|| self.queued[usize::from(tag)]),
        }
    }
}

impl Port {
    fn accepts_commands(&self, register: &str, slots: u32, cx: &mut Context) -> bool {
        if slots != 0 && !self.command_engine.enabled {
            self.report(Mistake::IssueWhileStopped, cx, || {
                format!("wrote {slots:#x} to {register} with ST clear")
            });
        }
        slots != 0 && self.command_engine.enabled
    }

    pub(super) fn write_active(&mut self, tags: u32, cx: &mut Context) {
        if self.accepts_commands("PxSACT", tags, cx) {
            if tags & !self.list.tags == 0 {
                self.end_held_commands(cx);
            }
            self.watch_active_write(tags, cx);
            self.list.active |= tags;
        }
    }

    pub(super) fn write_issue(&mut self, slots: u32, cx: &mut Context) {
        self.has_ignored_issue = slots != 0 && !self.command_engine.enabled;
        if !self.accepts_commands("PxCI", slots, cx) {
            return;
        }
        if std::mem::take(&mut self.list.started_too_early) {
            self.report(Mistake::StartWhileBusy, cx, || {
                "set PxCMD.ST before the drive was ready, and issued a command".into()
            });
        }
        if !self.bus_master {
            self.report(Mistake::BusMasterOff, cx, || {
                "issued a command with PCI bus mastering off".into()
            });
        }
        if self.has_cleared_error() {
            self.report(Mistake::NoRestart, cx, || {
                "cleared an error and issued a command, without a restart".into()
            });
        }
        let limit = cx.hardware.ahci.slots;
        if u64::from(slots) >> limit != 0 {
            self.report(Mistake::SlotBeyondLimit, cx, || {
                format!("issued slot {}, where there are {limit},", slots.ilog2())
            });
        }
        if cx.hardware.pci.neighbour.is_some() && !cx.firmware_is_driving() {
            (self.list.neighbours_turn).get_or_insert(cx.now() + HEAD_START);
            self.neighbour_is_calling = true;
        }
        cx.note_issue(self.disk());
        if !self.list.halted {
            (self.last_buffer, self.dma_fault) = (None, None);
            self.check_issue(slots, cx);
        }
        let mut new = slots & !self.list.issued;
        self.list.issued |= slots;
        while new != 0 {
            self.list.unsent.push_back(new.trailing_zeros() as u8);
            new &= new - 1;
        }
    }

    /// For a driver that waits. One that does not gets as far in a recorded run as in any other.
    pub(super) fn end_held_commands(&mut self, cx: &mut Context) {
        if self.drive.as_mut().is_some_and(|drive| drive.release(cx)) {
            self.advance(cx);
        }
    }

    /// Sends the drive every command that it can take now.
    pub(super) fn send_commands(&mut self, cx: &mut Context) {
        if (self.list.neighbours_turn).is_some_and(|end| !cx.reached(end)) {
            return;
        }
        (self.list.neighbours_turn, self.neighbour_is_calling) = (None, false);
        while let Some(&slot) = self.list.unsent.front() {
            if self.list.unqueued.is_some() {
                let waiting = self.list.unsent.iter();
                self.list.behind_unqueued = waiting.fold(0, |slots, slot| slots | 1 << slot);
            }
            let running = self.command_engine.is_on() && !self.list.halted && self.bus_master;
            if !running || !self.link.is_ready() || self.is_drive_busy() {
                return;
            }
            (self.list.current_slot, self.link.is_partial) = (slot, false);
            match self.send(slot, cx) {
                Ok(true) => {
                    self.list.unsent.pop_front();
                    self.list.behind_unqueued &= !(1 << slot);
                }
                Ok(false) => return,
                Err(outside) => return self.bus_error(outside, cx),
            }
        }
    }

    /// Returns whether the slot's FIS has gone out.
    fn send(&mut self, slot: u8, cx: &mut Context) -> Result<bool, OutsideRam> {
        let list = bus_address(self.list_address, cx);
        let entry = self.ram.read(list, header_offset(slot))?;
        let header = CommandHeader::parse(&entry);
        let table = bus_address(header.table, cx);
        let bytes: [u8; REGISTER_BYTES] = self.ram.read(table, 0)?;
        self.list.sent_fises[usize::from(slot)] = bytes;
        let fis = HostToDevice::parse(&bytes);
        let command = match (fis, &self.drive) {
            (Some(HostToDevice::Command(opcode::PACKET, input)), Some(drive))
                if drive.is_optical() =>
            {
                if !CommandHeader::has_packet(&entry) {
                    self.report(Mistake::AtapiBit, cx, || {
                        format!("cleared the A bit for PACKET in slot {slot}")
                    });
                }
                Some(drive.decode_packet(input, &self.ram.read(table, PACKET)?))
            }
            (Some(HostToDevice::Command(opcode, input)), Some(drive)) => {
                Some(drive.decode(opcode, input))
            }
            _ => None,
        };
        if command
            .as_ref()
            .is_some_and(|command| self.must_hold(slot, command, cx))
        {
            return Ok(false);
        }
        self.check_address("a command table", header.table, COMMAND_TABLE_ALIGNMENT, cx);
        if usize::from(header.fis_dwords) * 4 != REGISTER_BYTES {
            self.report(Mistake::FisLength, cx, || {
                format!("gave slot {slot} a FIS length of {}", header.fis_dwords)
            });
        }
        match (fis, command) {
            (_, Some(command)) => self.send_command(Sent { slot, header }, command, cx),
            (Some(HostToDevice::Control(control)), _) => {
                if bytes[2] != 0 {
                    self.report(Mistake::FisType, cx, || {
                        format!(
                            "put command {:02X}h in slot {slot} without marking its FIS as one",
                            bytes[2]
                        )
                    });
                }
                let has_flags = CommandHeader::is_reset(&entry) && header.clear_busy;
                if control.contains(Control::SRST) && !has_flags {
                    self.report(Mistake::ResetFlags, cx, || {
                        format!("set SRST from slot {slot} without the R and C bits")
                    });
                }
                self.list.issued &= !(1 << slot);
                self.send_control(control, cx);
                if !self.link.is_ready() && !header.clear_busy {
                    self.list.issued |= 1 << slot;
                    self.list.awaiting_signature = 1 << slot;
                }
            }
            _ => {
                self.report(Mistake::FisType, cx, || {
                    format!("put a FIS of type {:02X}h in slot {slot}", bytes[0])
                });
                self.raise_link_errors(LinkError::HANDSHAKE | LinkError::PROTOCOL);
                self.raise(PortInterrupt::IFS);
                self.halt(cx);
            }
        }
        Ok(true)
    }

    fn must_hold(&mut self, slot: u8, command: &Command, cx: &mut Context) -> bool {
        let active = self.list.active;
        let unannounced = |tag: u8| active & (1 << tag | 1 << slot) == 0;
        if command.protocol.tag().is_some_and(unannounced) {
            if self.list.held_until.is_none() && self.list.watch.written_back >> slot & 1 == 0 {
                self.report(Mistake::IssueBeforeSact, cx, || {
                    format!(
                        "issued {} in slot {slot} with its PxSACT bit clear",
                        command.name()
                    )
                });
            }
            let until = *self
                .list
                .held_until
                .get_or_insert(cx.now() + ACTIVE_BIT_GRACE);
            if !cx.reached(until) {
                return true;
            }
        }
        self.list.held_until = None;
        false
    }

    fn send_command(&mut self, sent: Sent, command: Command, cx: &mut Context) {
        self.check_command(sent, &command, cx);
        if self.link.is_in_soft_reset() {
            // A drive that is held in reset does not answer.
            return self.status = Status::BSY;
        }
        match command.protocol.tag() {
            None => {
                self.list.unqueued = Some(sent);
                self.list.unqueued_bits |= self.list.active & 1 << sent.slot;
                self.status = Status::BSY | Status::READY;
            }
            Some(tag) => {
                self.list.queued[usize::from(tag)] = sent;
                self.list.written[usize::from(tag)] = command.written_sectors();
                self.list.tags |= 1 << tag;
                self.list.unqueued_bits &= !(1 << tag);
                self.list.watch.note_issued(1 << tag);
                self.list.issued &= !(1 << sent.slot);
                (self.status, self.error) = (Status::READY, Error::empty());
                let accepted = DeviceToHost {
                    status: Status::READY,
                    ..DeviceToHost::default()
                };
                self.post(received::REGISTER, &accepted.to_bytes(false), cx);
            }
        }
        if !self.list.halted
            && let Some(drive) = &mut self.drive
        {
            drive.submit(command, cx);
        }
    }
}

pub(super) fn header_offset(slot: u8) -> u64 {
    u64::from(slot) * CommandHeader::BYTES as u64
}

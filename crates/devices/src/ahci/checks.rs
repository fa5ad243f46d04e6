//! The mistakes that a driver can make in issuing a command, and that do not keep it from running.

use headcrash_ata::ahci::LinkError;

use super::issue::{CommandList, Sent};
use super::port::Port;
use crate::Mistake;
use crate::context::Context;
use crate::drive::{Command, Direction, Drive, Protocol};

/// A driver may poll for a command or two with its interrupts masked.
const UNACKNOWLEDGED_COMMANDS: u32 = 3;

impl Port {
    /// Whether the driver cannot know of the end of a command among these bits.
    fn is_unseen(&self, bits: u32) -> bool {
        // A driver that polls the received FIS, and no register, has to clear it.
        let (place, posted) = self.list.last_fis;
        bits != 0 && self.ram.read(self.fis_address, place).ok() == Some(posted)
    }

    pub(super) fn check_issue(&mut self, slots: u32, cx: &mut Context) {
        if self.link_errors.contains(LinkError::EXCHANGED) {
            self.report(Mistake::ExchangedLeftSet, cx, || {
                "issued a command with PxSERR.DIAG.X set".into()
            });
        }
        let is_written_back = self.watch_issue_write(slots, cx);
        // With a new slot beside them, old bits are only those of `PxCI |= bit`.
        let are_all_busy = slots & !self.list.issued == 0;
        if are_all_busy || !is_written_back && self.is_unseen(slots & self.list.unseen_slots) {
            self.report(Mistake::SlotInUse, cx, || {
                let slot = slots.trailing_zeros();
                format!("issued slot {slot} again without waiting for its command")
            });
            self.end_held_commands(cx);
        }
        let CommandList {
            issued,
            tags,
            unseen_tags,
            unseen_slots,
            ..
        } = self.list;
        let knows_of_every_end = issued | tags | unseen_tags | unseen_slots == 0;
        if knows_of_every_end && self.may_interrupt && self.is_interrupting() {
            self.unacknowledged = self.unacknowledged.saturating_add(1);
            if self.unacknowledged == UNACKNOWLEDGED_COMMANDS {
                self.report(Mistake::UnacknowledgedIrq, cx, || {
                    "keeps issuing commands with an enabled bit of PxIS set".into()
                });
            }
        }
    }

    pub(super) fn check_command(
        &self,
        Sent { slot, header }: Sent,
        command: &Command,
        cx: &mut Context,
    ) {
        let name = command.name();
        if header.clear_busy {
            self.report(Mistake::ClearBusyBit, cx, || {
                format!("set the C bit for {name} in slot {slot}")
            });
        }
        if command.bytes > 0 && header.write != (command.direction == Direction::ToDrive) {
            self.report(Mistake::WrongDirection, cx, || {
                let verb = if header.write { "set" } else { "cleared" };
                format!("{verb} the W bit for {name} in slot {slot}")
            });
        }
        if !command.has_queued_opcode() && self.list.active & !self.list.tags & 1 << slot != 0 {
            self.report(Mistake::SactUnqueued, cx, || {
                format!("set the PxSACT bit of slot {slot} for {name}")
            });
        }
        self.check_capabilities(command, cx);
        let mixed = match command.protocol.tag() {
            None => {
                self.drive.as_ref().is_some_and(Drive::has_queued_commands)
                    || self.list.tags != 0
                    || self.is_unseen(self.list.unseen_tags)
            }
            Some(tag) => {
                if tag != slot {
                    self.report(Mistake::TagSlotMismatch, cx, || {
                        format!("issued {name} with tag {tag} in slot {slot}")
                    });
                }
                self.check_queued(tag, command, cx);
                self.list.behind_unqueued & 1 << slot != 0
            }
        };
        if mixed {
            self.report(Mistake::MixedQueue, cx, || {
                format!(
                    "issued {name} in slot {slot} without waiting for a command of the other kind"
                )
            });
        }
    }

    fn check_capabilities(&self, command: &Command, cx: &mut Context) {
        let model = &cx.hardware.ahci;
        let missing = match command.protocol {
            Protocol::Queued(_) if !model.has_ncq => "SNCQ",
            // How a packet's data is cut into blocks is up to the drive.
            Protocol::Pio(block)
                if !model.has_multiple_drq && command.bytes > block && !command.is_packet() =>
            {
                "PMD"
            }
            _ => return,
        };
        self.report(Mistake::UnsupportedFeature, cx, || {
            let (name, bytes) = (command.name(), command.bytes);
            format!("issued {name} of {bytes} bytes with CAP.{missing} clear")
        });
    }

    fn check_queued(&self, tag: u8, command: &Command, cx: &mut Context) {
        let CommandList {
            tags,
            unseen_tags,
            ref written,
            ..
        } = self.list;
        if self.is_unseen(unseen_tags & 1 << tag) {
            self.report(Mistake::TagInUse, cx, || {
                format!(
                    "used tag {tag} again for {} without waiting",
                    command.name()
                )
            });
        }
        let ours = command.written_sectors();
        let overlaps = |&other: &usize| {
            let (bit, theirs) = (1 << other, &written[other]);
            ours.start < theirs.end
                && theirs.start < ours.end
                && (tags & bit != 0 || self.is_unseen(unseen_tags & bit))
        };
        if !ours.is_empty()
            && let Some(other) = (0..written.len()).find(overlaps)
        {
            self.report(Mistake::OverlappingWrites, cx, || {
                let lba = ours.start.max(written[other].start);
                format!("had two writes of LBA {lba} queued, with tags {other} and {tag},")
            });
        }
    }
}

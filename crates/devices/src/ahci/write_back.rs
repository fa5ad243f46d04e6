//! Bits of PxSACT and PxCI that a driver sets with no new command.
//!
//! The usual way is `PxSACT |= bit`: a command ends between the read and the write, and the write
//! sets its bit again.

use headcrash_ata::ahci::{CommandHeader, port as register};
use headcrash_ata::fis::REGISTER_BYTES;

use super::SLOTS;
use super::issue::header_offset;
use super::port::Port;
use super::transfer::bus_address;
use crate::access::Access;
use crate::context::Context;
use crate::register::Register;
use crate::{Mistake, Origin};

/// A driver that reads PxSACT this often, with no command under way, waits for a bit to clear.
const WAITING_READS: u32 = 64;
/// How many of the read's callers a finding names.
const NAMED_FRAMES: usize = 2;

/// A driver may set several bits of PxSACT and issue their commands one by one. So a bit with no
/// command is only a suspect, until the driver waits for it, sets it again or gives up.
#[derive(Clone, Default)]
pub(super) struct WriteBackWatch {
    /// The bits that reads have shown since the last write of each register.
    read_active: u32,
    read_issued: u32,
    /// The bits of PxSACT that no write to PxCI has followed.
    unissued: u32,
    /// The bits that the last write added to PxSACT, and those of them that a read had shown.
    added: u32,
    stale: u32,
    suspect: Option<Suspect>,
    /// The slots whose last issue was such a mistake, and so needs no other name.
    pub(super) written_back: u32,
}

#[derive(Clone)]
struct Suspect {
    tag: u32,
    write: Origin,
    /// The read that showed its bit before its last command ended.
    read: Option<Origin>,
    /// The driver has issued the other bits of the same write.
    is_passed_over: bool,
    idle_reads: u32,
}

impl WriteBackWatch {
    pub(super) fn note_issued(&mut self, tags: u32) {
        self.unissued &= !tags;
        self.suspect.take_if(|it| tags >> it.tag & 1 != 0);
    }
}

impl Port {
    fn last_access<'a>(
        &self,
        (offset, is_write): (u64, bool),
        bit: u32,
        cx: &'a Context,
    ) -> Option<&'a Access> {
        cx.accesses.of(self.target).rfind(|it| {
            (it.register, it.is_write) == (Register::Port(offset), is_write)
                && it.value >> bit & 1 != 0
        })
    }

    fn origin_of(&self, access: (u64, bool), bit: u32, cx: &Context) -> Origin {
        let origin = (self.last_access(access, bit, cx)).and_then(Access::origin_of_last_repeat);
        origin.cloned().unwrap_or_default()
    }

    fn suspect(&mut self, tags: u32, cx: &Context) {
        let watch = &self.list.watch;
        if tags != 0 && watch.suspect.is_none() {
            let stale = tags & watch.stale;
            let tag = if stale == 0 { tags } else { stale }.trailing_zeros();
            self.list.watch.suspect = Some(Suspect {
                tag,
                write: self.origin_of((register::SACT, true), tag, cx),
                read: (stale != 0).then(|| self.origin_of((register::SACT, false), tag, cx)),
                is_passed_over: false,
                idle_reads: 0,
            });
        }
    }

    pub(super) fn watch_active_read(&mut self, cx: &mut Context) {
        self.list.watch.read_active |= self.list.active;
        if self.list.issued | self.list.tags == 0 && !self.list.halted {
            self.suspect(self.list.watch.unissued, cx);
            if let Some(suspect) = &mut self.list.watch.suspect {
                suspect.idle_reads = suspect.idle_reads.saturating_add(1);
                if suspect.is_passed_over && suspect.idle_reads >= WAITING_READS {
                    self.report_suspect(cx);
                }
            }
        }
    }

    pub(super) fn watch_issue_read(&mut self) {
        self.list.watch.read_issued |= self.list.issued;
    }

    /// Comes before the write takes effect.
    pub(super) fn watch_active_write(&mut self, tags: u32, cx: &mut Context) {
        if tags & !self.list.tags == 0 {
            return;
        }
        let added = tags & !self.list.active & !self.list.issued;
        let suspect = self.list.watch.suspect.as_ref();
        if added == 0 && suspect.is_some_and(|it| tags >> it.tag & 1 != 0) {
            self.report_suspect(cx);
        }
        let watch = &mut self.list.watch;
        (watch.added, watch.stale) = (added, added & std::mem::take(&mut watch.read_active));
        watch.unissued |= added;
    }

    /// Comes before the write takes effect. Returns whether it has named a mistake in it.
    pub(super) fn watch_issue_write(&mut self, slots: u32, cx: &mut Context) -> bool {
        let watch = &mut self.list.watch;
        let read = std::mem::take(&mut watch.read_issued);
        watch.note_issued(slots);
        let passed_over = watch.added & watch.unissued;
        if passed_over != 0 && watch.added & slots != 0 {
            self.suspect(passed_over, cx);
            if let Some(suspect) = &mut self.list.watch.suspect {
                suspect.is_passed_over |= passed_over >> suspect.tag & 1 != 0;
            }
        }
        let new = slots & !self.list.issued;
        let mut stale = 0;
        if new & read != 0 && new.count_ones() > 1 {
            let is_stale =
                |&slot: &u8| (new & read) >> slot & 1 != 0 && self.holds_its_last_command(slot, cx);
            stale = (0..SLOTS).filter(is_stale).map(|slot| 1 << slot).sum();
        }
        let is_written_back = stale != 0 && stale != new;
        self.list.watch.written_back &= !new;
        if is_written_back {
            self.list.watch.written_back |= stale;
            let slot = stale.trailing_zeros();
            let read = self.origin_of((register::CI, false), slot, cx);
            cx.report(Mistake::CiWrittenBack, self.disk(), || {
                let (port, race) = (self.number, race("PxCI", &read));
                format!("ran the command in slot {slot} on port {port} a second time{race}")
            });
        }
        is_written_back
    }

    /// Whether the driver has prepared nothing new in a slot since its command ended.
    fn holds_its_last_command(&self, slot: u8, cx: &Context) -> bool {
        let list = bus_address(self.list_address, cx);
        self.ram.read(list, header_offset(slot)).is_ok_and(|entry| {
            let header = CommandHeader::parse(&entry);
            let is_counted = entry[CommandHeader::BYTE_COUNT as usize..][..4] != [0; 4];
            let fis = (self.ram).read::<REGISTER_BYTES>(bus_address(header.table, cx), 0);
            (is_counted || header.prd_count == 0)
                && fis.is_ok_and(|fis| fis == self.list.sent_fises[usize::from(slot)])
        })
    }

    /// Names the suspect, if there is enough against it. The driver will issue no command for it now.
    pub(super) fn report_suspect(&mut self, cx: &mut Context) {
        let is_guilty = |it: &mut Suspect| it.is_passed_over || it.idle_reads >= WAITING_READS;
        let is_halted = self.list.halted;
        let Some(suspect) = self
            .list
            .watch
            .suspect
            .take_if(|it| !is_halted && is_guilty(it))
        else {
            return;
        };
        self.list.watch.unissued &= !(1 << suspect.tag);
        cx.report_at(
            Mistake::SactWithoutCommand,
            self.disk(),
            suspect.write,
            || {
                let race = suspect.read.map(|read| race("PxSACT", &read));
                let (tag, port, race) = (suspect.tag, self.number, race.unwrap_or_default());
                format!("set bit {tag} of PxSACT on port {port} with no command{race}")
            },
        );
    }
}

fn race(register: &str, read: &Origin) -> String {
    let frames = read.backtrace().into_iter().take(NAMED_FRAMES);
    let frames = Vec::from_iter(frames.map(|frame| frame.to_string())).join(", from ");
    let place = match read.instruction {
        _ if !frames.is_empty() => format!(" (in {frames})"),
        Some(address) => format!(" (at {address:#x})"),
        None => String::new(),
    };
    format!(
        ", as `{register} |= bit` does: it read {register}{place}, that bit's command ended, and it wrote the old bit back"
    )
}

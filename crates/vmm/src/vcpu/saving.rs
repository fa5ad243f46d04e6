//! Where in the vCPUs' loops a checkpoint is taken, and how they go on from one.
//!
//! A checkpoint comes just before an access to a disk controller. The vCPU that makes the access
//! postpones it, and stays out of the guest. The first vCPU then stops the others and takes the
//! checkpoint, and the access is carried out.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

use super::Handler;
use crate::Exits;
use crate::attendant::SavedAttendant;
use crate::checkpoint::Saver;
use crate::crew::Census;
use crate::fast::Place;
use crate::instruction::Write;
use crate::kvm::Cpu;
use crate::storage::Next;

#[derive(Clone)]
pub(super) struct Postponed {
    cpu: usize,
    place: Place,
    /// Of each access to a port.
    width: usize,
    transfer: Transfer,
}

#[derive(Clone)]
enum Transfer {
    /// KVM finishes the instruction before the checkpoint, which so holds the data.
    Write(Vec<u8>),
    /// Of so many bytes. Until a read is answered its instruction has changed no register, so a
    /// machine that starts from the checkpoint executes it again.
    Read(usize),
}

impl Postponed {
    fn is_write(&self) -> bool {
        matches!(self.transfer, Transfer::Write(_))
    }
}

/// What the vCPUs' threads hold of a run, beside what KVM does.
#[derive(Clone)]
pub(crate) struct SavedVcpu {
    pub(crate) attendant: SavedAttendant,
    exits: Exits,
    tracks_firmware: bool,
    postponed: Option<Postponed>,
}

impl Handler<'_> {
    pub(crate) fn restore(&mut self, saved: SavedVcpu) {
        self.attendant.restore(saved.attendant);
        (self.exits, self.tracks_firmware) = (saved.exits, saved.tracks_firmware);
        self.postponed = saved.postponed;
    }

    /// Keeps a write back if a checkpoint is due. Returns whether it has.
    pub(super) fn postpone_write(&mut self, place: Place, width: usize, data: &[u8]) -> bool {
        self.postpone(place, width, || Transfer::Write(data.to_vec()))
    }

    /// The same for a read, if it is the guest's first access: quirks can be added up to there.
    pub(super) fn postpone_read(&mut self, place: Place, width: usize, len: usize) -> bool {
        self.machine.disks.with(|it| it.awaits_first_access())
            && self.postpone(place, width, || Transfer::Read(len))
    }

    fn postpone(&mut self, place: Place, width: usize, transfer: impl Fn() -> Transfer) -> bool {
        let is_due = self.postponed.is_none()
            && (self.saver.as_ref())
                .is_some_and(|it| it.is_due() || it.is_affordable(self.machine))
            && self.machine.disks.register_name(place).is_some();
        if is_due {
            let cpu = self.cpu_number;
            self.postponed = Some(Postponed {
                cpu,
                place,
                width,
                transfer: transfer(),
            });
            self.awaits_checkpoint = true;
            // The first needs no holding, since it takes the checkpoint.
            self.machine.freezer.hold(|it| it == cpu && cpu != 0);
            self.machine.kicker.kick();
        }
        is_due
    }

    /// Whether this vCPU must leave the guest as soon as KVM has finished its instruction.
    pub(super) fn has_postponed(&self, cpu: usize) -> bool {
        self.postponed.as_ref().is_some_and(|it| it.cpu == cpu)
    }

    /// Returns whether a vCPU was waiting for a checkpoint.
    fn end_wait(&mut self) -> bool {
        if self.awaits_checkpoint {
            self.machine.freezer.hold(|_| false);
        }
        std::mem::take(&mut self.awaits_checkpoint)
    }

    /// With no access postponed, it takes one only if commands have come since the last.
    pub(super) fn take_checkpoint_if_due(&mut self, cpus: &Census<'_>) -> ControlFlow<Ending> {
        let (machine, Some(first)) = (self.machine, cpus.0.first()) else {
            return Continue(());
        };
        let was_awaited = self.end_wait();
        let is_wanted =
            |saver: &mut Saver| was_awaited || saver.is_due() && saver.is_behind(machine);
        let Some(mut saver) = self.saver.take_if(is_wanted) else {
            return Continue(());
        };
        self.obey(machine.disks.catch_up(), first)?;
        let saved = SavedVcpu {
            attendant: self.attendant.save(),
            exits: self.exits,
            tracks_firmware: self.tracks_firmware,
            postponed: self.postponed.clone().filter(Postponed::is_write),
        };
        let operator = &mut self.attendant.operator;
        match saver.take(machine, &cpus.0, saved, |it| operator.keep(it)) {
            Ok(Continue(())) => self.saver = Some(saver),
            Ok(Break(())) => {}
            Err(error) => operator.cannot_save(error),
        }
        Continue(())
    }

    /// For a vCPU that is about to enter the guest.
    pub(super) fn carry_out_postponed(&mut self, cpu: &Cpu) -> ControlFlow<Ending> {
        let Some(access) = self.take_postponed(cpu.number) else {
            return Continue(());
        };
        self.cpu_number = cpu.number;
        if self.tracks_firmware {
            self.track_firmware(cpu);
        }
        let next = match access.transfer {
            Transfer::Write(data) => {
                self.write = Some(Write::new(access.place, access.width, &data));
                self.has_reached_disks = true;
                self.machine.disks.write(access.place, access.width, &data)
            }
            Transfer::Read(len) => self.answer_read(cpu, access.place, access.width, len),
        };
        self.obey(next, cpu)?;
        self.write = None;
        Continue(())
    }

    /// For a vCPU whose instruction has made another exit. No checkpoint can come between them.
    pub(super) fn carry_out_postponed_write(&mut self, cpu: usize) -> Next {
        match self.take_postponed(cpu) {
            Some(Postponed {
                place,
                width,
                transfer: Transfer::Write(data),
                ..
            }) => self.machine.disks.write(place, width, &data),
            _ => Next::Continue,
        }
    }

    fn take_postponed(&mut self, cpu: usize) -> Option<Postponed> {
        let access = self.postponed.take_if(|it| it.cpu == cpu)?;
        self.end_wait();
        Some(access)
    }
}

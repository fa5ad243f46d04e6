//! Where in the vCPU's loop a checkpoint is taken, and how the loop goes on from one.

use std::ops::ControlFlow::{self, Break, Continue};

use headcrash_devices::Ending;

use super::Handler;
use crate::Exits;
use crate::attendant::SavedAttendant;
use crate::checkpoint::Saver;
use crate::fast::Place;
use crate::kvm::Cpu;
use crate::storage::Next;

#[derive(Clone)]
pub(super) struct DiskWrite {
    place: Place,
    /// Of each access to a port.
    width: usize,
    data: Vec<u8>,
}

/// What the vCPU's thread holds of a run, beside what KVM does.
#[derive(Clone)]
pub(crate) struct SavedVcpu {
    pub(crate) attendant: SavedAttendant,
    exits: Exits,
    tracks_firmware: bool,
    postponed: Option<DiskWrite>,
}

impl Handler<'_> {
    pub(crate) fn restore(&mut self, saved: SavedVcpu) {
        self.attendant.restore(saved.attendant);
        (self.exits, self.tracks_firmware) = (saved.exits, saved.tracks_firmware);
        self.postponed = saved.postponed;
        // The guest must not run before that write.
        self.machine.kicker.kick();
    }

    /// Keeps a write to a disk controller back if a checkpoint is due. Returns whether it has.
    pub(super) fn postpone(&mut self, place: Place, width: usize, data: &[u8]) -> bool {
        let is_due = self.saver.as_ref().is_some_and(Saver::is_due)
            && self.machine.disks.register_name(place).is_some();
        if is_due {
            let data = data.to_vec();
            self.postponed = Some(DiskWrite { place, width, data });
            // KVM then finishes the instruction, and returns at once.
            self.machine.kicker.kick();
        }
        is_due
    }

    /// Without a postponed write, it takes one only of a guest whose writes all went to the ring.
    pub(super) fn take_checkpoint_if_due(&mut self, cpu: &Cpu) -> ControlFlow<Ending> {
        let machine = self.machine;
        let is_wanted = |saver: &mut Saver| {
            saver.is_due() && (self.postponed.is_some() || saver.is_behind(machine))
        };
        let Some(mut saver) = self.saver.take_if(is_wanted) else {
            return Continue(());
        };
        self.obey(machine.disks.catch_up(), cpu)?;
        let saved = SavedVcpu {
            attendant: self.attendant.save(),
            exits: self.exits,
            tracks_firmware: self.tracks_firmware,
            postponed: self.postponed.clone(),
        };
        let operator = &mut self.attendant.operator;
        match saver.take(machine, cpu, saved, |checkpoint| operator.keep(checkpoint)) {
            Ok(Continue(())) => self.saver = Some(saver),
            Ok(Break(())) => {}
            Err(error) => operator.cannot_save(error),
        }
        Continue(())
    }

    pub(super) fn carry_out_postponed(&mut self) -> Next {
        match self.postponed.take() {
            Some(DiskWrite { place, width, data }) => self.machine.disks.write(place, width, &data),
            None => Next::Continue,
        }
    }
}

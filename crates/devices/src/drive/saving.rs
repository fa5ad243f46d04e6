//! A drive's part in a checkpoint. All but its disk is saved by cloning.

use std::io;

use headcrash_disk::SavedDisk;
use headcrash_faults::Op;

use super::Drive;

impl Drive {
    /// How many commands of each class its rules have counted.
    pub(crate) fn counted(&self) -> [u64; Op::ALL.len()] {
        let totals = &self.totals;
        Op::ALL.map(|op| {
            totals.commands.get(&op).unwrap_or(&0)
                - totals.commands_before_start.get(&op).unwrap_or(&0)
        })
    }

    /// Whether it is a hard disk whose content has played a part.
    pub(crate) fn has_used_content(&self) -> bool {
        let uses_content = |op: &Op| !matches!(op, Op::Identify | Op::Other);
        !self.is_optical() && self.totals.commands.keys().any(uses_content)
    }

    pub(crate) fn save_disk(&mut self, room: &mut u64) -> io::Result<SavedDisk> {
        self.medium.idle_disk()?.save(room)
    }

    /// Makes a clone whole again, with the disk, rules and identity of a drive that has just been built.
    pub(crate) fn revive(&mut self, mut fresh: Drive, disk: &SavedDisk) -> io::Result<()> {
        fresh.injector.go_on_from(&self.injector, self.counted());
        (self.medium, self.injector) = (fresh.medium, fresh.injector);
        self.identity = fresh.identity;
        self.medium.idle_disk()?.restore(disk)
    }
}

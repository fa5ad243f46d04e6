//! The devices at one instant, for a VMM's checkpoints. Not part of the stable interface.

use std::io;
use std::mem::replace;

use headcrash_disk::SavedDisk;
use headcrash_faults::{Op, Rule};
use vm_memory::GuestMemoryMmap;

use crate::Storage;
use crate::ahci::Ahci;
use crate::context::SavedContext;
use crate::dma::Ram;
use crate::drive::Drive;
use crate::ide::Ide;
use crate::pci::Pci;

/// Everything but the disks. It reaches no guest's memory.
#[derive(Clone)]
pub struct SavedDevices {
    cx: SavedContext,
    pci: Pci,
    ide: Ide,
    ahci: Ahci,
    empty_hbas: Vec<Ahci>,
}

/// How far a guest has come with its disks.
#[derive(Clone, Debug)]
pub struct Headway {
    /// Each disk's number, and the commands of each class that its rules have counted.
    counted: Vec<(usize, [u64; Op::ALL.len()])>,
    /// Whether anything has depended on what a hard disk holds.
    pub has_used_content: bool,
    /// Whether the guest itself, and not its firmware, has accessed a controller's registers.
    pub has_used_controllers: bool,
}

impl Headway {
    /// How many commands rules have counted.
    pub fn commands(&self) -> u64 {
        self.counted.iter().flat_map(|(_, counts)| counts).sum()
    }

    /// Whether this rule has yet to do anything, and would leave `spare` more commands alone.
    pub fn is_before(&self, rule: &Rule, spare: u64) -> bool {
        (self.counted.iter())
            .all(|&(disk, counts)| rule.is_dormant_after(disk, counts.map(|count| count + spare)))
    }
}

#[doc(hidden)]
impl Storage {
    /// How far the guest has come.
    pub fn headway(&self) -> Headway {
        Headway {
            counted: (self.drives().map(|it| (it.number(), it.counted()))).collect(),
            has_used_content: self.drives().any(Drive::has_used_content),
            has_used_controllers: !self.cx.buses_used.is_empty(),
        }
    }

    /// Whether an access to a controller's registers would now be the guest's first.
    pub fn awaits_first_access(&self) -> bool {
        self.cx.buses_used.is_empty() && !self.cx.firmware_is_driving()
    }

    /// Whether [`save`](Self::save) is possible at this instant.
    pub fn can_be_saved(&self) -> bool {
        !(self.awaits_host() || self.power_is_cut() || self.drives().any(Drive::is_recorded))
    }

    /// Each disk must have been [prepared](headcrash_disk::Disk::prepare_to_save).
    /// It fails if the disks' changes come to more than `most_bytes`.
    pub fn save(&mut self, mut most_bytes: u64) -> io::Result<(SavedDevices, Vec<SavedDisk>)> {
        let mut devices = SavedDevices {
            cx: self.cx.save(),
            pci: self.pci.clone(),
            ide: self.ide.clone(),
            ahci: self.ahci.clone(),
            empty_hbas: self.empty_hbas.clone(),
        };
        let nothing = Ram(GuestMemoryMmap::new());
        devices.ide.set_ram(&nothing);
        devices.ahci.set_ram(&nothing);
        let drives = self.ide.drives_mut().chain(self.ahci.drives_mut());
        Ok((
            devices,
            drives
                .map(|drive| drive.save_disk(&mut most_bytes))
                .collect::<Result<_, _>>()?,
        ))
    }

    /// Makes new devices go on where the saved ones stopped. Call [`poll`](Self::poll) next.
    ///
    /// They must have been built from the same configuration, but for rules added at the end, which
    /// the guest [had not reached](Headway::is_before). If it had not used the controllers either,
    /// they may have more quirks, of those that [need no boot](crate::Quirk::needs_boot).
    pub fn restore(
        &mut self,
        devices: SavedDevices,
        disks: &[SavedDisk],
        memory: &GuestMemoryMmap,
    ) -> io::Result<()> {
        self.cx.restore(devices.cx);
        self.pci = devices.pci;
        self.empty_hbas = devices.empty_hbas;
        let on_ide = replace(&mut self.ide, devices.ide).into_drives();
        let on_ahci = replace(&mut self.ahci, devices.ahci).into_drives();
        let ram = Ram(memory.clone());
        self.ide.set_ram(&ram);
        self.ahci.set_ram(&ram);
        let drives = self.ide.drives_mut().chain(self.ahci.drives_mut());
        (drives.zip(on_ide.chain(on_ahci)).zip(disks))
            .try_for_each(|((drive, fresh), disk)| drive.revive(fresh, disk))
    }
}

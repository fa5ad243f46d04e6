//! What the machine has, for firmware and tables to describe.

use std::collections::BTreeSet;

use headcrash_devices::{Bus, ConfigError, Hardware, Place, StorageConfig};

use super::serial::SERIAL_PORTS;
use crate::layout::Ram;
use crate::{BootDevice, Config, Line};

pub(crate) struct Inventory {
    pub(crate) ram: Ram,
    /// Their APIC IDs count from 0.
    pub(crate) cpus: u8,
    pub(crate) hardware: Hardware,
    pub(crate) seed: u64,
    /// The hard disks, by number: each one's place, and its size in 512-byte sectors.
    pub(crate) disks: Vec<(Place, u64)>,
    /// The drives that a BIOS is to try, in order.
    pub(crate) boot_order: Vec<Place>,
    pub(crate) serial: [Line; SERIAL_PORTS.len()],
    pub(crate) frame_buffer: Option<(u16, u16)>,
}

impl Inventory {
    /// A machine with no drive, and one serial port.
    pub(crate) fn bare(ram: Ram) -> Inventory {
        Inventory {
            ram,
            cpus: 1,
            hardware: Hardware::default(),
            seed: 0,
            disks: Vec::new(),
            boot_order: Vec::new(),
            serial: Line::DEFAULTS,
            frame_buffer: None,
        }
    }

    pub(crate) fn new(
        ram: Ram,
        config: &Config,
        storage: &StorageConfig,
    ) -> Result<Inventory, ConfigError> {
        let drives = storage.places()?.into_iter().zip(&storage.drives);
        let (discs, disks): (Vec<_>, Vec<_>) = drives.partition(|(_, drive)| drive.is_optical);
        let mut firsts = [disks.first(), discs.first()];
        if config.boot_device == BootDevice::Cdrom {
            firsts.reverse();
        }
        let hardware = storage.hardware();
        Ok(Inventory {
            ram: Ram {
                high: ram.high.max(hardware.high_ram),
                ..ram
            },
            cpus: config.cpus as u8,
            hardware,
            seed: storage.seed,
            boot_order: firsts
                .into_iter()
                .flatten()
                .map(|(place, _)| *place)
                .collect(),
            disks: disks
                .iter()
                .map(|(place, drive)| (*place, drive.disk.size() / 512))
                .collect(),
            serial: config.serial,
            frame_buffer: config.frame_buffer,
        })
    }

    /// Each IDE disk's place, from the primary master on, and its sectors.
    pub(super) fn ide_disks(&self) -> impl Iterator<Item = (usize, u64)> {
        let on_ide = self.disks.iter().filter(|(place, _)| place.bus == Bus::Ide);
        on_ide.map(|(place, sectors)| (place.port, *sectors))
    }

    /// The interrupt lines of PCI devices, in order.
    pub(crate) fn pci_lines(&self) -> BTreeSet<u8> {
        let pins = self.hardware.pci.interrupt_pins();
        pins.iter().map(|pin| pin.line).collect()
    }

    /// Each serial port's number from 0, its first register, and its interrupt line.
    pub(crate) fn serial_ports(&self) -> impl Iterator<Item = (usize, u16, u8)> {
        let ports = SERIAL_PORTS.into_iter().enumerate();
        let present = ports.filter(|(number, _)| self.serial[*number] != Line::Absent);
        present.map(|(number, (port, line))| (number, port, line))
    }
}

//! SeaBIOS, and what it is told through fw_cfg.

use headcrash_devices::{Bus, PCI_CONFIG_WINDOW, Place, Wiring};
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::{Entry, Loaded, option_rom};
use crate::error::Doing;
use crate::layout::{self, FOUR_GIB, FRAME_BUFFER, KVM_PRIVATE, MIB, Region};
use crate::platform::{FwCfg, Inventory};
use crate::tables::Acpi;
use crate::{BootError, Error};

const BLOCK: usize = 64 << 10;
/// The image is copied to the top of the first megabyte, where there is this much room.
const LARGEST: usize = 256 << 10;
const RSDP_FILE: &str = "etc/acpi/rsdp";

#[derive(Clone)]
pub(super) struct Bios {
    image: Vec<u8>,
    video_rom: Option<Vec<u8>>,
}

impl Bios {
    pub(super) fn new(image: Vec<u8>, video_rom: Option<Vec<u8>>) -> Result<Bios, BootError> {
        const JUMPS: [u8; 3] = [0xE9, 0xEA, 0xEB];
        if image.get(40..44) == Some(b"_FVH") {
            return Err(BootError::Unsupported(
                "it is UEFI firmware, which this machine cannot run; give --bios SeaBIOS's bios.bin",
            ));
        }
        let fits = (BLOCK..=LARGEST).contains(&image.len()) && image.len().is_multiple_of(BLOCK);
        let reset_code = &image[image.len().saturating_sub(16)..];
        if !fits || !reset_code.iter().any(|byte| JUMPS.contains(byte)) {
            return Err(BootError::Unsupported(
                "it is not a BIOS, which has 64 to 256 KiB and ends in a reset vector; \
                 give --bios SeaBIOS's bios.bin, and disk images to --disk",
            ));
        }
        Ok(Bios { image, video_rom })
    }

    pub(super) fn load(
        &self,
        ram: GuestMemoryMmap,
        inventory: &Inventory,
    ) -> Result<Loaded, Error> {
        let size = self.image.len() as u64;
        let frame_buffer =
            (self.video_rom.is_some() || inventory.frame_buffer.is_some()).then_some(FRAME_BUFFER);
        let ranges = [frame_buffer, Some(FOUR_GIB - size..FOUR_GIB)];
        let device_memory = layout::map(ranges.into_iter().flatten()).doing("map the BIOS")?;

        let tables = inventory.ram.low - BLOCK as u64..inventory.ram.low;
        let acpi = Acpi::at(tables.start, inventory);
        for (memory, address, bytes) in [
            (&device_memory, FOUR_GIB - size, &self.image),
            (&ram, MIB - size, &self.image),
            (&ram, tables.start, &acpi.tables),
        ] {
            let written = memory.write_slice(bytes, GuestAddress(address));
            written.expect("the smallest machine has room");
        }

        let mut regions = vec![
            Region::usable(0..tables.start),
            Region::reserved(tables),
            Region::reserved(PCI_CONFIG_WINDOW),
            Region::reserved(KVM_PRIVATE),
        ];
        regions.extend(inventory.ram.above_4_gib().map(Region::usable));
        let sectors = inventory
            .disks
            .first()
            .map_or(u64::MAX, |(_, sectors)| *sectors);
        let mut files = vec![
            (
                "etc/e820",
                regions.into_iter().flat_map(Region::to_e820).collect(),
            ),
            ("etc/show-boot-menu", vec![0; 2]),
            ("genroms/headcrash.bin", option_rom::image(sectors)),
            (
                "bootorder",
                boot_order(&inventory.boot_order, &inventory.hardware.pci),
            ),
            (RSDP_FILE, acpi.rsdp),
            ("etc/table-loader", copy_to_f_segment(RSDP_FILE)),
        ];
        files.extend(
            self.video_rom
                .clone()
                .map(|rom| ("vgaroms/vgabios.bin", rom)),
        );
        Ok(Loaded {
            ram,
            device_memory,
            entry: Entry::ResetVector,
            video_mode: None,
            fw_cfg: Some(FwCfg::new(inventory.cpus, files)),
        })
    }
}

/// A line for each drive, as an Open Firmware path.
fn boot_order(drives: &[Place], wiring: &Wiring) -> Vec<u8> {
    let bridge = wiring
        .bridge
        .map(|device| format!("/pci-bridge@{device:x}"));
    let mut ahci = format!(
        "{}/sata@{:x}",
        bridge.unwrap_or_default(),
        wiring.ahci_device
    );
    if wiring.ahci_function != 0 {
        ahci += &format!(",{}", wiring.ahci_function);
    }
    let ide = wiring.ide_device;
    let path = |&Place { bus, port, .. }: &Place| match bus {
        Bus::Ide => format!(
            "/pci@i0cf8/ide@{ide:x},1/drive@{}/disk@{}",
            port / 2,
            port % 2
        ),
        Bus::Ahci => format!("/pci@i0cf8{ahci}/drive@{port:x}/disk@0"),
    };
    (Vec::from_iter(drives.iter().map(path)).join("\n") + "\0").into_bytes()
}

/// A table-loader script of one command, which puts `file` where kernels search for the RSDP.
fn copy_to_f_segment(file: &str) -> Vec<u8> {
    const ALLOCATE: u8 = 1;
    const ALIGNMENT: (usize, u8) = (60, 16);
    const ZONE_F_SEGMENT: (usize, u8) = (64, 2);
    let mut command = vec![0; 128];
    command[4..4 + file.len()].copy_from_slice(file.as_bytes());
    for (offset, value) in [(0, ALLOCATE), ALIGNMENT, ZONE_F_SEGMENT] {
        command[offset] = value;
    }
    command
}

//! What the machine has, and how firmware leaves it. The default is QEMU's; quirks edit that.

use std::time::Duration;

use crate::Quirk;

/// A description of the machine.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hardware {
    pub pci: Wiring,
    pub has_dirty_ram: bool,
    pub(crate) ahci: AhciModel,
    pub(crate) left: Leftovers,
    pub(crate) ide: IdeModel,
    pub(crate) drives: DriveModel,
}

/// Where the controllers are, and how they interrupt.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wiring {
    /// The device number, on bus 0, of a bridge that has the AHCI controller behind it.
    pub bridge: Option<u8>,
    pub ahci_device: u8,
    pub ahci_function: u8,
    pub ahci_line: u8,
    pub(crate) has_msi: bool,
    /// BAR0 of the AHCI controller is memory too.
    pub(crate) has_low_bar: bool,
    /// The device number, on bus 0, of a function that raises the AHCI controller's line too.
    pub neighbour: Option<u8>,
    /// The line of both IDE channels, if they are in native mode.
    pub native_ide_line: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AhciModel {
    /// PI.
    pub(crate) ports: u32,
    /// The ports that drives go to, in order.
    pub(crate) sockets: [u8; 6],
    pub(crate) slots: u8,
    pub(crate) has_64_bit_dma: bool,
    /// It has a legacy mode, so GHC.AE can be clear.
    pub(crate) has_legacy_mode: bool,
    pub(crate) has_handoff: bool,
    pub(crate) staggers_spin_up: bool,
    pub(crate) latches_interrupts: bool,
    /// A failed command raises TFES, and not the bit of its FIS.
    pub(crate) errors_raise_tfes_only: bool,
    pub(crate) reset_jams_fis_engine: bool,
    /// How long CR and FR take to follow ST and FRE.
    pub(crate) engine_lag: Duration,
    /// How long a link takes to come up, and its drive then to get ready.
    pub(crate) negotiation: Duration,
    pub(crate) spin_up: Duration,
}

/// What firmware has not cleaned up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Leftovers {
    pub(crate) running_ports: bool,
    pub(crate) pending_interrupts: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct IdeModel {
    /// What a channel with no drive reads.
    pub(crate) floating: u8,
    pub(crate) has_stale_status: bool,
    pub(crate) pauses_between_blocks: bool,
    pub(crate) reset_time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DriveModel {
    pub(crate) has_lba48: bool,
    /// Zero without NCQ.
    pub(crate) queue_depth: u8,
    /// A queued command takes a seeded time of up to this.
    pub(crate) longest_seek: Duration,
    /// A smaller disk grows to this size.
    pub(crate) least_sectors: u64,
    pub(crate) has_empty_cdroms: bool,
}

impl Default for Hardware {
    fn default() -> Self {
        Self {
            pci: Wiring {
                bridge: None,
                ahci_device: 3,
                ahci_function: 0,
                ahci_line: 11,
                has_msi: true,
                has_low_bar: false,
                neighbour: None,
                native_ide_line: None,
            },
            has_dirty_ram: false,
            ahci: AhciModel {
                ports: 0b11_1111,
                sockets: [0, 1, 2, 3, 4, 5],
                slots: 32,
                has_64_bit_dma: true,
                has_legacy_mode: false,
                has_handoff: false,
                staggers_spin_up: false,
                latches_interrupts: false,
                errors_raise_tfes_only: false,
                reset_jams_fis_engine: false,
                engine_lag: Duration::ZERO,
                negotiation: Duration::ZERO,
                spin_up: Duration::ZERO,
            },
            left: Leftovers {
                running_ports: false,
                pending_interrupts: false,
            },
            ide: IdeModel {
                floating: 0,
                has_stale_status: false,
                pauses_between_blocks: false,
                reset_time: Duration::ZERO,
            },
            drives: DriveModel {
                has_lba48: true,
                queue_depth: 32,
                longest_seek: Duration::ZERO,
                least_sectors: 0,
                has_empty_cdroms: false,
            },
        }
    }
}

impl Hardware {
    /// The order of the quirks does not matter.
    pub fn with(quirks: &[Quirk]) -> Self {
        let mut hardware = Self::default();
        quirks.iter().for_each(|&quirk| hardware.edit(quirk));
        hardware
    }

    fn edit(&mut self, quirk: Quirk) {
        // So few sectors past the limit that a driver which drops the high bits sees almost no disk.
        const JUST_PAST: u64 = 8;
        let Self {
            pci,
            ahci,
            left,
            ide,
            drives,
            ..
        } = self;
        match quirk {
            Quirk::FloatingFf => ide.floating = 0xFF,
            Quirk::Floating7f => ide.floating = 0x7F,
            Quirk::StaleStatus => ide.has_stale_status = true,
            Quirk::SlowSectors => {
                (ide.pauses_between_blocks, ide.reset_time) = (true, Duration::from_millis(20));
            }
            Quirk::SlowLink => {
                ahci.negotiation = Duration::from_millis(8);
                ahci.spin_up = Duration::from_millis(192);
            }
            Quirk::SlowEngines => ahci.engine_lag = Duration::from_millis(10),
            Quirk::TfesOnly => ahci.errors_raise_tfes_only = true,
            Quirk::Dma32 => ahci.has_64_bit_dma = false,
            Quirk::SparsePorts => {
                (ahci.ports, ahci.sockets) = (0b1101_1011_0000_0101, [8, 9, 11, 12, 14, 15]);
            }
            Quirk::FewSlots => ahci.slots = 4,
            Quirk::AhciDisabled => ahci.has_legacy_mode = true,
            Quirk::BiosHandoff => ahci.has_handoff = true,
            Quirk::StaggeredSpinUp => ahci.staggers_spin_up = true,
            Quirk::LatchedIs => ahci.latches_interrupts = true,
            Quirk::StuckFr => ahci.reset_jams_fis_engine = true,
            Quirk::PortsRunning => left.running_ports = true,
            Quirk::PendingIrq => left.pending_interrupts = true,
            Quirk::NoMsi => pci.has_msi = false,
            Quirk::OtherIrq => pci.ahci_line = 10,
            Quirk::SharedIrq => pci.neighbour = Some(4),
            Quirk::ChipsetAddress => {
                (pci.ahci_device, pci.ahci_function, pci.has_low_bar) = (0x1F, 2, true);
            }
            Quirk::BehindBridge => pci.bridge = Some(0x1E),
            Quirk::NativeIde => pci.native_ide_line = Some(10),
            Quirk::OutOfOrder => drives.longest_seek = Duration::from_millis(4),
            Quirk::NoLba48 => (drives.has_lba48, drives.queue_depth) = (false, 0),
            Quirk::NoNcq => drives.queue_depth = 0,
            Quirk::ShallowQueue => drives.queue_depth = drives.queue_depth.min(4),
            Quirk::EmptyCdrom => drives.has_empty_cdroms = true,
            Quirk::LargeDisk => drives.grow_to((1 << 28) + JUST_PAST),
            Quirk::HugeDisk => drives.grow_to((1 << 32) + JUST_PAST),
            Quirk::DirtyRam => self.has_dirty_ram = true,
        }
    }

    /// The machine that a BIOS meets. It lacks what SeaBIOS cannot boot under.
    pub(crate) fn for_firmware(mut self) -> Self {
        self.ide.has_stale_status = false;
        self.ahci.errors_raise_tfes_only = false;
        self.ahci.reset_jams_fis_engine = false;
        self
    }
}

impl DriveModel {
    fn grow_to(&mut self, sectors: u64) {
        self.least_sectors = self.least_sectors.max(sectors);
    }
}

impl Wiring {
    /// The IDE controller is function 1 of this device.
    pub const IDE_DEVICE: u8 = 1;

    /// Each interrupt pin that is in use, for firmware's tables.
    pub fn interrupt_pins(&self) -> Vec<InterruptPin> {
        let pin = |bus, device, line| InterruptPin { bus, device, line };
        let ahci = pin(
            self.bridge.map_or(0, |_| 1),
            self.ahci_device,
            self.ahci_line,
        );
        let neighbour = self.neighbour.map(|device| pin(0, device, self.ahci_line));
        let ide = (self.native_ide_line).map(|line| pin(0, Self::IDE_DEVICE, line));
        [Some(ahci), neighbour, ide].into_iter().flatten().collect()
    }
}

/// A device's INTA, and the line that it leads to.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InterruptPin {
    pub bus: u8,
    pub device: u8,
    pub line: u8,
}

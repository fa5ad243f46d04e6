//! What the machine has, and how firmware leaves it. The default is QEMU's; quirks edit that.

use std::time::Duration;

use headcrash_ata::Status;

use crate::pci::Vendor;
use crate::{Quirk, Wiring};

/// A description of the machine.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hardware {
    pub pci: Wiring,
    pub has_dirty_ram: bool,
    /// The least RAM above 4 GiB, in bytes.
    pub high_ram: u64,
    pub(crate) ahci: AhciModel,
    pub(crate) left: Leftovers,
    pub(crate) ide: IdeModel,
    pub(crate) drives: DriveModel,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AhciModel {
    /// PI.
    pub(crate) ports: u32,
    /// The ports that drives go to, in order.
    pub(crate) sockets: [u8; 6],
    pub(crate) slots: u8,
    pub(crate) has_64_bit_dma: bool,
    pub(crate) has_ncq: bool,
    /// CAP.SCLO.
    pub(crate) has_list_override: bool,
    /// CAP.PMD.
    pub(crate) has_multiple_drq: bool,
    /// As CAP.ISS and PxSSTS.SPD number it: 1 is 1.5 Gb/s, and 3 is 6 Gb/s.
    pub(crate) top_speed: u32,
    /// It has a legacy mode, so GHC.AE can be clear.
    pub(crate) has_legacy_mode: bool,
    pub(crate) has_handoff: bool,
    pub(crate) staggers_spin_up: bool,
    pub(crate) latches_interrupts: bool,
    /// A failed command raises TFES, and not the bit of its FIS.
    pub(crate) errors_raise_tfes_only: bool,
    pub(crate) reset_jams_fis_engine: bool,
    /// PxTFD does not show BSY between a link's coming up and the drive's signature.
    pub(crate) hides_spin_up: bool,
    /// How long GHC.HR stays set.
    pub(crate) reset_time: Duration,
    /// How long CR and FR take to follow ST and FRE.
    pub(crate) engine_lag: Duration,
    /// How long a link takes to come up, and its drive then to get ready.
    pub(crate) negotiation: Duration,
    pub(crate) spin_up: Duration,
}

/// What firmware has not cleaned up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Leftovers {
    pub(crate) running_ports: bool,
    pub(crate) pending_interrupts: bool,
    /// BOHC.BOS.
    pub(crate) ownership: bool,
    pub(crate) partial_links: bool,
    pub(crate) high_lists: bool,
    pub(crate) nien: bool,
    pub(crate) selected_slave: bool,
    pub(crate) failed_probe: bool,
    /// Optical drives have had no command since their reset.
    pub(crate) unprobed_optical: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct IdeModel {
    /// What a channel with no drive reads.
    pub(crate) floating: u8,
    /// The status that a master shows for a missing slave.
    pub(crate) missing_slave: u8,
    pub(crate) reads_zero_after_reset: bool,
    pub(crate) has_stale_status: bool,
    pub(crate) pauses_between_blocks: bool,
    pub(crate) pauses_before_reads: bool,
    /// The status bits that come with BSY, and mean nothing.
    pub(crate) busy_noise: Status,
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
    pub(crate) has_fua: bool,
    /// The most blocks of ranges in a TRIM. Zero without TRIM.
    pub(crate) trim_pages: u16,
    /// The most sectors in a block of READ and WRITE MULTIPLE.
    pub(crate) max_multiple: u8,
    /// The fastest Ultra DMA mode on each bus.
    pub(crate) max_pata_mode: u8,
    pub(crate) max_sata_mode: u8,
    /// Unless SET FEATURES says otherwise.
    pub(crate) reverts_on_reset: bool,
    /// It is busy before the first DRQ of a write or a packet.
    pub(crate) has_slow_drq: bool,
    pub(crate) has_unit_attention: bool,
    /// How long drives are busy after the first reset on their bus.
    pub(crate) first_reset_time: Duration,
    pub(crate) has_long_physical_sectors: bool,
    pub(crate) has_long_logical_sectors: bool,
}

impl Default for Hardware {
    fn default() -> Self {
        Self {
            pci: Wiring::default(),
            high_ram: 0,
            has_dirty_ram: false,
            ahci: AhciModel {
                ports: 0b11_1111,
                sockets: [0, 1, 2, 3, 4, 5],
                slots: 32,
                has_64_bit_dma: true,
                has_ncq: true,
                has_list_override: true,
                has_multiple_drq: true,
                top_speed: 3,
                has_legacy_mode: false,
                has_handoff: false,
                staggers_spin_up: false,
                latches_interrupts: false,
                errors_raise_tfes_only: false,
                reset_jams_fis_engine: false,
                hides_spin_up: false,
                reset_time: Duration::ZERO,
                engine_lag: Duration::ZERO,
                negotiation: Duration::ZERO,
                spin_up: Duration::ZERO,
            },
            left: Leftovers::default(),
            ide: IdeModel::default(),
            drives: DriveModel {
                has_lba48: true,
                queue_depth: 32,
                longest_seek: Duration::ZERO,
                least_sectors: 0,
                has_empty_cdroms: false,
                has_fua: true,
                trim_pages: 8,
                max_multiple: 16,
                max_pata_mode: 6,
                max_sata_mode: 6,
                reverts_on_reset: false,
                has_slow_drq: false,
                has_unit_attention: false,
                first_reset_time: Duration::ZERO,
                has_long_physical_sectors: false,
                has_long_logical_sectors: false,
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
                pci.has_high_ports = true;
            }
            Quirk::FewSlots => ahci.slots = ahci.slots.min(4),
            Quirk::AhciDisabled => ahci.has_legacy_mode = true,
            Quirk::BiosHandoff => (ahci.has_handoff, left.ownership) = (true, true),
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
            Quirk::HighRam => self.high_ram = 64 << 20,
            // Linux resets a drive again after 10 s.
            Quirk::SlowReady => drives.first_reset_time = Duration::from_secs(6),
            Quirk::SlowHbaReset => ahci.reset_time = Duration::from_millis(50),
            Quirk::SlowDrq => drives.has_slow_drq = true,
            Quirk::BusyNoise => {
                (ide.pauses_before_reads, ide.busy_noise) = (true, Status::DRQ | Status::ERR);
            }
            Quirk::NienSet => left.nien = true,
            Quirk::SlaveSelected => left.selected_slave = true,
            Quirk::FailedProbe => left.failed_probe = true,
            Quirk::NoDrdy => left.unprobed_optical = true,
            Quirk::UnitAttention => drives.has_unit_attention = true,
            Quirk::FreeHandoff => ahci.has_handoff = true,
            Quirk::PciDisabled => pci.ahci_starts_disabled = true,
            Quirk::PartialLink => left.partial_links = true,
            Quirk::HighLists => left.high_lists = true,
            Quirk::NoSncq => ahci.has_ncq = false,
            Quirk::OneSlot => (ahci.slots, ahci.has_ncq) = (1, false),
            Quirk::BasicHba => {
                (ahci.has_list_override, ahci.has_multiple_drq) = (false, false);
                ahci.top_speed = 1;
            }
            Quirk::Msi32 => pci.has_64_bit_msi = false,
            Quirk::OtherVendor => pci.vendor = Vendor::AMD,
            Quirk::EmptyHba => pci.empty_hbas = &[2, 5],
            Quirk::IdeAddress => pci.ide_device = 7,
            Quirk::OtherBars => pci.has_other_bars = true,
            Quirk::SmallMultiple => drives.max_multiple = 1,
            Quirk::NoFua => drives.has_fua = false,
            Quirk::NoTrim => drives.trim_pages = 0,
            Quirk::ShortTrim => drives.trim_pages = drives.trim_pages.min(1),
            Quirk::LowUdma => (drives.max_pata_mode, drives.max_sata_mode) = (2, 5),
            Quirk::VolatileSettings => drives.reverts_on_reset = true,
            Quirk::Sector512e => drives.has_long_physical_sectors = true,
            Quirk::Sector4kn => drives.has_long_logical_sectors = true,
            Quirk::PhantomSlave => ide.missing_slave = 0x01,
            Quirk::Tfd7f => {
                ahci.hides_spin_up = true;
                ahci.spin_up = ahci.spin_up.max(Duration::from_millis(50));
            }
            Quirk::ZeroStatus => ide.reads_zero_after_reset = true,
        }
    }

    /// The machine that a BIOS meets. It lacks what SeaBIOS cannot boot under, and the waits that
    /// are meant for the guest.
    pub(crate) fn for_firmware(mut self) -> Self {
        self.ide.has_stale_status = false;
        self.ahci.errors_raise_tfes_only = false;
        self.ahci.reset_jams_fis_engine = false;
        self.ahci.reset_time = Duration::ZERO;
        self.ide.pauses_before_reads = false;
        self.ide.missing_slave = 0;
        self.drives.first_reset_time = Duration::ZERO;
        self.drives.has_slow_drq = false;
        self.drives.has_unit_attention = false;
        self
    }
}

impl DriveModel {
    fn grow_to(&mut self, sectors: u64) {
        self.least_sectors = self.least_sectors.max(sectors);
    }
}

//! What a drive is, and how IDENTIFY DEVICE says so (ACS-2 7.17). It claims only what works.

use byteorder::{ByteOrder, LittleEndian};
use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::{Error, PAGE_BYTES, Status, TaskFile, log, seal};

use super::geometry::{Addressing, Geometry};
use super::settings::{DmaMode, MAX_MULTIWORD_MODE, PRESERVE_SETTINGS, Settings};
use super::units::SectorSize;
use crate::config::{MODEL_BYTES, SERIAL_BYTES};
use crate::hardware::DriveModel;
use crate::{Bus, DriveConfig, Place};

pub(super) const FIRMWARE: &str = "1.0";
/// NAA 5 with a locally administered OUI. The disk's number is added, so a guest can tell it.
const FIRST_WORLD_WIDE_NAME: u64 = 0x5024_8430_0000_0000;
/// The most that one SATA data frame carries.
const MAX_BLOCK_BYTES: u32 = 8192;
/// Marks a word as meaningful.
const VALID: u16 = 1 << 14;

/// What never changes in a drive.
#[derive(Clone)]
pub(super) struct Identity {
    bus: Bus,
    is_slave: bool,
    pub(super) is_optical: bool,
    pub(super) model: String,
    serial: String,
    world_wide_name: u64,
    /// Zero for an optical drive with no disc.
    pub(super) sectors: u64,
    /// Fewer than that if the disk has grown.
    pub(super) image_sectors: u64,
    pub(super) has_lba48: bool,
    pub(super) has_fua: bool,
    /// Zero without TRIM.
    pub(super) trim_pages: u16,
    has_slow_drq: bool,
    multiple_limit: u8,
    pub(super) max_ultra_mode: u8,
    /// Unless SET FEATURES says otherwise.
    pub(super) reverts_on_reset: bool,
    /// Zero without NCQ.
    pub(super) queue_depth: u8,
    pub(super) sector_size: SectorSize,
    physical_sector_size: u32,
    pub(super) read_only: bool,
    pub(super) has_cache: bool,
    pub(super) cache_starts_on: bool,
    /// Whether TRIM zeroes sectors.
    pub(super) discards: bool,
}

impl Identity {
    pub(super) fn new(
        config: &DriveConfig,
        number: usize,
        place: Place,
        model: &DriveModel,
    ) -> Self {
        let DriveConfig { disk, bus, .. } = config;
        let default_model = match bus {
            _ if config.is_optical => "Headcrash CD-ROM",
            Bus::Ahci => "Headcrash SATA disk",
            Bus::Ide => "Headcrash IDE disk",
        };
        let image_sectors = config.shape().sectors;
        Self {
            bus: *bus,
            is_optical: config.is_optical,
            is_slave: place.port % 2 == 1,
            model: config.model.as_deref().unwrap_or(default_model).into(),
            serial: (config.serial.clone()).unwrap_or_else(|| format!("HC{number:06}")),
            world_wide_name: FIRST_WORLD_WIDE_NAME + number as u64,
            sectors: match (config.is_optical, model.has_lba48) {
                (true, _) => image_sectors,
                (_, true) => image_sectors.max(model.least_sectors),
                (_, false) => image_sectors.min(Addressing::Lba28.limit()),
            },
            image_sectors,
            has_lba48: model.has_lba48,
            has_fua: model.has_fua && model.has_lba48,
            trim_pages: if model.has_lba48 { model.trim_pages } else { 0 },
            has_slow_drq: model.has_slow_drq,
            multiple_limit: model.max_multiple,
            max_ultra_mode: match bus {
                Bus::Ahci => model.max_sata_mode,
                Bus::Ide => model.max_pata_mode,
            },
            reverts_on_reset: model.reverts_on_reset,
            queue_depth: if *bus == Bus::Ahci {
                model.queue_depth
            } else {
                0
            },
            sector_size: SectorSize::new(config.sector_size()),
            physical_sector_size: disk.physical_sector_size(),
            read_only: disk.is_read_only(),
            has_cache: disk.has_cache(),
            cache_starts_on: disk.has_cache() && config.write_cache,
            discards: config.discard,
        }
    }

    /// What it shows after a reset. The signature tells a packet device from a disk.
    pub(super) fn after_reset(&self) -> DeviceToHost {
        let mut shown = DeviceToHost {
            status: Status::READY,
            error: Error::DIAGNOSTICS_PASSED,
            registers: TaskFile::SIGNATURE,
        };
        if self.is_optical {
            shown.status = Status::empty();
            shown.registers.lba |= 0xEB_14_00;
        }
        shown
    }

    pub(super) fn is_sata(&self) -> bool {
        self.bus == Bus::Ahci
    }

    pub(super) fn max_multiple(&self) -> u8 {
        (self.sector_size.sectors_in(MAX_BLOCK_BYTES).0 as u8).min(self.multiple_limit)
    }

    /// The logs that READ LOG EXT reads, of one page each.
    pub(super) fn logs(&self) -> &'static [u8] {
        match self.queue_depth > 0 {
            true => &[log::DIRECTORY, log::NCQ_ERROR],
            false => &[log::DIRECTORY],
        }
    }
}

struct Words([u8; PAGE_BYTES]);

impl Words {
    fn set(&mut self, first: usize, words: &[u16]) {
        LittleEndian::write_u16_into(words, &mut self.0[first * 2..][..words.len() * 2]);
    }

    fn set_number(&mut self, first: usize, words: usize, number: u64) {
        LittleEndian::write_uint(&mut self.0[first * 2..], number, words * 2);
    }

    /// Padded with spaces, and with each word's first character in its high byte.
    fn set_text(&mut self, first: usize, bytes: usize, text: &str) {
        for (index, byte) in format!("{text:bytes$}").bytes().enumerate() {
            self.0[first * 2 + (index ^ 1)] = byte;
        }
    }
}

/// Firmware is told the size from before the disk grew, so that a boot loader keeps its geometry.
pub(super) fn page(
    drive: &Identity,
    settings: &Settings,
    is_for_firmware: bool,
) -> [u8; PAGE_BYTES] {
    let mut words = Words([0; PAGE_BYTES]);
    // No spin-up command is needed.
    words.set(2, &[0xC837]);
    words.set_text(10, SERIAL_BYTES, &drive.serial);
    words.set_text(23, 8, FIRMWARE);
    words.set_text(27, MODEL_BYTES, &drive.model);
    describe_transfers(&mut words, drive, settings);
    if drive.is_optical {
        describe_packet_device(&mut words, drive);
    } else {
        // A fixed disk.
        words.set(0, &[0x0040]);
        words.set(
            108,
            &[48, 32, 16, 0].map(|shift| (drive.world_wide_name >> shift) as u16),
        );
        let sectors = match is_for_firmware {
            true => drive.sectors.min(drive.image_sectors),
            false => drive.sectors,
        };
        describe_size(&mut words, drive, sectors, settings.geometry);
        describe_features(&mut words, drive, settings);
    }
    words.set(255, &[0x00A5]);
    seal(&mut words.0);
    words.0
}

/// IDENTIFY PACKET DEVICE (7.18), over the transfer modes that a disk has too.
fn describe_packet_device(words: &mut Words, drive: &Identity) {
    /// Removable; it asks for a 12-byte packet with no interrupt.
    const ATAPI_CD_ROM: u16 = 0x8580;
    const ATA4_TO_ATA8: u16 = 0x01F0;
    const POWER_PACKET_RESET_AND_NOP: u16 = 1 << 3 | 1 << 4 | 1 << 9 | 1 << 14;
    // Within 50 µs, or else within 3 ms.
    words.set(0, &[ATAPI_CD_ROM | bit(6, !drive.has_slow_drq)]);
    // It has no multiple-sector blocks, geometry or queue.
    words.set(47, &[0, 0]);
    words.set(53, &[0x0006]);
    words.set(59, &[0]);
    words.set(75, &[0, if drive.is_sata() { 0x000E } else { 0 }]);
    words.set(80, &[ATA4_TO_ATA8]);
    words.set(82, &[POWER_PACKET_RESET_AND_NOP, VALID, VALID]);
    words.set(85, &[POWER_PACKET_RESET_AND_NOP, 0, VALID]);
}

fn describe_size(words: &mut Words, drive: &Identity, sectors: u64, current: Geometry) {
    let default = Geometry::DEFAULT;
    words.set(1, &[default.cylinders(sectors)]);
    words.set(3, &[default.heads.into()]);
    words.set(6, &[default.sectors_per_track.into()]);
    let cylinders = current.cylinders(sectors);
    words.set(
        54,
        &[
            cylinders,
            current.heads.into(),
            current.sectors_per_track.into(),
        ],
    );
    let by_chs = u64::from(cylinders) * current.sectors_per_cylinder();
    words.set_number(57, 2, by_chs.min(sectors));
    words.set_number(60, 2, sectors.min(Addressing::Lba28.limit()));
    if drive.has_lba48 {
        words.set_number(100, 4, sectors);
    }

    let per_physical = drive
        .sector_size
        .sectors_in(drive.physical_sector_size)
        .0
        .ilog2() as u16;
    let long = drive.sector_size.bytes() > 512;
    words.set(
        106,
        &[VALID | bit(13, per_physical > 0) | bit(12, long) | per_physical],
    );
    if long {
        words.set_number(117, 2, u64::from(drive.sector_size.bytes() / 2));
    }
    // Sector 0 starts a physical sector.
    words.set(209, &[VALID]);
}

fn describe_transfers(words: &mut Words, drive: &Identity, settings: &Settings) {
    const DMA_LBA_IORDY: u16 = 0x0F00;
    const CYCLE_NS: u16 = 120;
    // The settings may come from the checkpoint of a faster drive.
    let current = match settings.dma_mode {
        DmaMode::Ultra(mode) => DmaMode::Ultra(mode.min(drive.max_ultra_mode)),
        other @ DmaMode::Multiword(_) => other,
    };
    let modes = |max: u8, chosen: &dyn Fn(u8) -> DmaMode| {
        let mode = |mode: u8| 1 << mode | bit(8 + mode, current == chosen(mode));
        (0..=max).map(mode).sum::<u16>()
    };
    words.set(
        47,
        &[
            0x8000 | u16::from(drive.max_multiple()),
            VALID,
            DMA_LBA_IORDY,
            VALID,
        ],
    );
    // PIO mode 2 for old drivers; words 54-58, 64-70 and 88 are valid.
    words.set(51, &[0x0200, 0, 0x0007]);
    words.set(59, &[0x0100 | u16::from(settings.multiple.unwrap_or(0))]);
    // PIO modes 3 and 4.
    words.set(
        63,
        &[modes(MAX_MULTIWORD_MODE, &DmaMode::Multiword), 0x0003],
    );
    words.set(65, &[CYCLE_NS; 4]);
    words.set(88, &[modes(drive.max_ultra_mode, &DmaMode::Ultra)]);
    if drive.is_sata() {
        // The highest tag; NCQ, and 1.5, 3 and 6 Gb/s; SATA 1.0a to 3.0.
        let depth = drive.queue_depth;
        words.set(
            75,
            &[depth.saturating_sub(1).into(), bit(8, depth > 0) | 0x000E],
        );
        let preserves = [
            !drive.reverts_on_reset,
            !drive.reverts_on_reset && !settings.reverts(drive),
        ];
        words.set(78, &preserves.map(|is_set| bit(PRESERVE_SETTINGS, is_set)));
        words.set(222, &[0x103E]);
    } else {
        // An 80-wire cable, and the result of the power-on reset for this place.
        words.set(
            93,
            &[VALID | 1 << 13 | if drive.is_slave { 0x0B00 } else { 0x000B }],
        );
        words.set(222, &[0x0001]);
    }
}

fn describe_features(words: &mut Words, drive: &Identity, settings: &Settings) {
    const ATA4_TO_ACS2: u16 = 0x03F0;
    const POWER_MANAGEMENT_AND_NOP: u16 = 1 << 3 | 1 << 14;
    const FLUSH: u16 = 1 << 12;
    const LBA48_AND_ITS_FLUSH: u16 = 1 << 10 | 1 << 13;
    const ERROR_LOG_AND_NAME: u16 = VALID | 1 | 1 << 8;
    const LOGS: u16 = 1 << 5;
    const WORDS_119_AND_120: u16 = 1 << 15;
    const UNCORRECTABLE_AND_LOG_DMA: u16 = 1 << 2 | 1 << 3;
    const SAME_DATA_AFTER_TRIM: u16 = 1 << 14;
    let switches = |smart, write_cache, look_ahead| {
        POWER_MANAGEMENT_AND_NOP | bit(0, smart) | bit(5, write_cache) | bit(6, look_ahead)
    };
    let enabled = switches(settings.smart, settings.write_cache, settings.look_ahead);
    // These features exist only as 48-bit commands.
    let if_lba48 = |bits| if drive.has_lba48 { bits } else { 0 };
    let commands = FLUSH | if_lba48(LBA48_AND_ITS_FLUSH);
    let extras = ERROR_LOG_AND_NAME | if_lba48(LOGS) | bit(6, drive.has_fua);
    words.set(80, &[ATA4_TO_ACS2]);
    words.set(
        82,
        &[
            switches(true, drive.has_cache, true),
            VALID | commands,
            extras,
        ],
    );
    words.set(85, &[enabled, WORDS_119_AND_120 | commands, extras]);
    words.set(119, &[VALID | if_lba48(UNCORRECTABLE_AND_LOG_DMA); 2]);
    if !drive.read_only && drive.trim_pages > 0 {
        let zeros_after_trim = bit(5, drive.discards);
        words.set(69, &[SAME_DATA_AFTER_TRIM | zeros_after_trim]);
        words.set(105, &[drive.trim_pages]);
        words.set(169, &[1]);
    }
}

fn bit(position: u8, on: bool) -> u16 {
    u16::from(on) << position
}

//! What a driver can change in a drive. Each setter returns whether the drive accepts the command.

use headcrash_ata::TaskFile;

use super::geometry::Geometry;
use super::identify::Identity;

pub(super) const MAX_MULTIWORD_MODE: u8 = 2;
const MAX_PIO_MODE: u8 = 4;
/// The SATA feature by which settings survive a reset, and its bit in words 78 and 79.
pub(super) const PRESERVE_SETTINGS: u8 = 6;

/// The subcommands of SET FEATURES.
mod feature {
    pub(super) const WRITE_CACHE_ON: u8 = 0x02;
    pub(super) const TRANSFER_MODE: u8 = 0x03;
    pub(super) const SATA_ON: u8 = 0x10;
    pub(super) const LOOK_AHEAD_OFF: u8 = 0x55;
    pub(super) const KEEP_ON_RESET: u8 = 0x66;
    pub(super) const WRITE_CACHE_OFF: u8 = 0x82;
    pub(super) const SATA_OFF: u8 = 0x90;
    pub(super) const LOOK_AHEAD_ON: u8 = 0xAA;
    pub(super) const REVERT_ON_RESET: u8 = 0xCC;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Power {
    Active,
    Idle,
    Standby,
    Asleep,
}

impl Power {
    /// What CHECK POWER MODE reports.
    pub(super) fn code(self) -> u16 {
        match self {
            Power::Active => 0xFF,
            Power::Idle => 0x80,
            Power::Standby | Power::Asleep => 0x00,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DmaMode {
    Multiword(u8),
    Ultra(u8),
}

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) write_cache: bool,
    pub(super) look_ahead: bool,
    pub(super) smart: bool,
    /// Sectors in a block of READ and WRITE MULTIPLE. Zero turns those commands off.
    pub(super) multiple: Option<u8>,
    pub(super) geometry: Geometry,
    pub(super) dma_mode: DmaMode,
    pub(super) power: Power,
    /// What the driver has asked for, if anything.
    revert_on_reset: Option<bool>,
}

impl Settings {
    pub(super) fn new(drive: &Identity) -> Self {
        Self {
            write_cache: drive.cache_starts_on,
            look_ahead: true,
            smart: true,
            multiple: None,
            geometry: Geometry::DEFAULT,
            dma_mode: match drive.is_sata() {
                true => DmaMode::Ultra(drive.max_ultra_mode),
                false => DmaMode::Multiword(MAX_MULTIWORD_MODE),
            },
            power: Power::Active,
            revert_on_reset: None,
        }
    }

    pub(super) fn reverts(&self, drive: &Identity) -> bool {
        self.revert_on_reset.unwrap_or(drive.reverts_on_reset)
    }

    pub(super) fn reset(&mut self, drive: &Identity) {
        if self.reverts(drive) {
            *self = Self {
                smart: self.smart,
                power: self.power,
                revert_on_reset: self.revert_on_reset,
                ..Self::new(drive)
            };
        }
        if self.power == Power::Asleep {
            self.power = Power::Standby;
        }
    }

    /// That subcommand flushes first.
    pub(super) fn disables_write_cache(input: &TaskFile) -> bool {
        input.features as u8 == feature::WRITE_CACHE_OFF
    }

    pub(super) fn set_feature(&mut self, input: &TaskFile, drive: &Identity) -> bool {
        match input.features as u8 {
            feature::WRITE_CACHE_ON => self.write_cache = drive.has_cache,
            code @ (feature::SATA_ON | feature::SATA_OFF)
                if drive.is_sata()
                    && !drive.reverts_on_reset
                    && input.count as u8 == PRESERVE_SETTINGS =>
            {
                self.revert_on_reset = Some(code == feature::SATA_OFF);
            }
            feature::LOOK_AHEAD_ON => self.look_ahead = true,
            feature::LOOK_AHEAD_OFF => self.look_ahead = false,
            feature::KEEP_ON_RESET => self.revert_on_reset = Some(false),
            feature::REVERT_ON_RESET => self.revert_on_reset = Some(true),
            feature::TRANSFER_MODE => return self.set_transfer_mode(input.count as u8, drive),
            _ => return false,
        }
        true
    }

    fn set_transfer_mode(&mut self, code: u8, drive: &Identity) -> bool {
        match (code & !7, code & 7) {
            (0x00, 0 | 1) | (0x08, 0..=MAX_PIO_MODE) => {}
            (0x20, mode @ 0..=MAX_MULTIWORD_MODE) => self.dma_mode = DmaMode::Multiword(mode),
            (0x40, mode) if mode <= drive.max_ultra_mode => self.dma_mode = DmaMode::Ultra(mode),
            _ => return false,
        }
        true
    }

    pub(super) fn set_multiple(&mut self, input: &TaskFile, drive: &Identity) -> bool {
        let sectors = input.count as u8;
        let valid = sectors.count_ones() <= 1 && sectors <= drive.max_multiple();
        if valid {
            self.multiple = Some(sectors);
        }
        valid
    }

    pub(super) fn set_geometry(&mut self, input: &TaskFile) -> bool {
        let sectors_per_track = input.count as u8;
        if sectors_per_track != 0 {
            self.geometry = Geometry {
                heads: (input.device & 0x0F) + 1,
                sectors_per_track,
            };
        }
        sectors_per_track != 0
    }
}

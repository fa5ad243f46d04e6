//! The quirks that change a disk's sector sizes, and the disks that can take them.

use crate::{Bus, DriveConfig, StorageConfig};

const LONG_SECTOR: u32 = 4096;

impl DriveConfig {
    fn has_default_format(&self) -> bool {
        !self.is_optical && !self.keeps_format && self.disk.physical_sector_size() == 512
    }

    /// Whether the quirk `4kn` would change it. A partition table or a boot sector counts in sectors
    /// of 512 bytes, so a disk that has their signature is left alone.
    #[doc(hidden)]
    pub fn may_be_4kn(&mut self) -> bool {
        let mut signature = [0; 2];
        self.has_default_format()
            && self.bus == Bus::Ahci
            && self.disk.size().is_multiple_of(LONG_SECTOR.into())
            && self.disk.read(510, &mut signature).is_ok()
            && signature != [0x55, 0xAA]
    }
}

impl StorageConfig {
    /// Gives the disks the sector sizes that the quirks ask for. A second call changes nothing.
    #[doc(hidden)]
    pub fn format_disks(&mut self) {
        let model = self.hardware().drives;
        for drive in &mut self.drives {
            if model.has_long_logical_sectors && drive.may_be_4kn() {
                drive.disk.set_sector_size(LONG_SECTOR);
            } else if model.has_long_physical_sectors && drive.has_default_format() {
                drive.disk.set_physical_sector_size(LONG_SECTOR);
            }
        }
    }
}

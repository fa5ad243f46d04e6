//! Builds the drives, and puts each in its place.

use std::ops::Range;

use headcrash_disk::Disk;

use crate::context::Context;
use crate::drive::Drive;
use crate::{Bus, DriveConfig, Place, StorageConfig};

/// Every drive of the machine, until its controller takes it.
pub(crate) struct Bay(Vec<(Place, Drive)>);

impl Bay {
    /// `places` are those of the configuration's drives, which it takes.
    pub(crate) fn new(config: &mut StorageConfig, places: Vec<Place>, cx: &Context) -> Self {
        let drives = places.into_iter().zip(config.drives.drain(..)).enumerate();
        let build = |(number, (place, drive))| {
            let drive = Drive::new(drive, number, place, &config.rules, config.seed, cx);
            (place, drive)
        };
        let mut bay = Self(drives.map(build).collect());
        for &Place { bus, port } in &config.empty_cdroms {
            bay.add_empty_cdrom(bus, port..bus.room().min(port + 1), cx);
        }
        if cx.hardware.drives.has_empty_cdroms {
            for bus in [Bus::Ahci, Bus::Ide] {
                bay.add_empty_cdrom(bus, 0..bus.room(), cx);
            }
        }
        bay
    }

    /// It takes the first of `ports` that is free, if any is. It is numbered after the other
    /// drives, and no rule strikes it.
    fn add_empty_cdrom(&mut self, bus: Bus, ports: Range<usize>, cx: &Context) {
        let mut sockets = ports.map(|number| Place::socket(bus, number, &cx.hardware));
        let is_free = |place: &Place| self.0.iter().all(|(taken, _)| taken != place);
        if let Some(place) = sockets.find(is_free) {
            let mut config = DriveConfig::new(Disk::in_memory(0), bus);
            config.disk.prepare_to_save();
            config.is_optical = true;
            let drive = Drive::new(config, self.0.len(), place, &[], 0, cx);
            self.0.push((place, drive));
        }
    }

    pub(crate) fn is_recorded(&self) -> bool {
        self.0.iter().any(|(_, drive)| drive.is_recorded())
    }

    pub(crate) fn take(&mut self, bus: Bus, port: usize) -> Option<Drive> {
        let wanted = Place { bus, port };
        let index = self.0.iter().position(|(place, _)| *place == wanted)?;
        Some(self.0.swap_remove(index).1)
    }
}

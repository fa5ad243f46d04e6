//! The disks, faults and quirks of a machine.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use headcrash_disk::Disk;
use headcrash_faults::{DiskShape, Rule, RuleError};

use crate::{Bus, Hardware, Mistake, Observer, Place, Quirk};

/// The lengths of those fields in IDENTIFY.
pub(crate) const MODEL_BYTES: usize = 40;
pub(crate) const SERIAL_BYTES: usize = 20;

/// One drive.
#[derive(Debug)]
pub struct DriveConfig {
    /// What it stores.
    pub disk: Disk,
    /// Where it is attached.
    pub bus: Bus,
    /// Its port on that bus. Without one, it takes the first that is free.
    pub port: Option<usize>,
    /// The model that IDENTIFY reports: up to 40 ASCII characters.
    pub model: Option<String>,
    /// The serial number that IDENTIFY reports: up to 20 ASCII characters.
    pub serial: Option<String>,
    /// Whether it is an ATAPI CD-ROM drive, whose disc is never written.
    pub is_optical: bool,
    /// Whether its write cache is on at power-on. The guest can change that.
    pub write_cache: bool,
    /// Whether TRIM zeroes sectors. Otherwise TRIM succeeds, and changes nothing.
    pub discard: bool,
    /// Whether its sector sizes stay as they are under the quirks `512e` and `4kn`.
    pub keeps_format: bool,
}

impl DriveConfig {
    /// A drive with the default model and serial number.
    pub fn new(disk: Disk, bus: Bus) -> Self {
        Self {
            disk,
            bus,
            port: None,
            model: None,
            serial: None,
            is_optical: false,
            write_cache: true,
            discard: true,
            keeps_format: false,
        }
    }

    /// Bytes in a logical sector.
    pub fn sector_size(&self) -> u32 {
        if self.is_optical {
            2048
        } else {
            self.disk.sector_size()
        }
    }

    /// What rules are checked against.
    pub fn shape(&self) -> DiskShape {
        DiskShape {
            sectors: self.disk.size() / u64::from(self.sector_size()),
            has_link: self.bus == Bus::Ahci,
        }
    }
}

/// What to build.
#[derive(Default)]
pub struct StorageConfig {
    /// The drives, numbered from 0.
    pub drives: Vec<DriveConfig>,
    /// CD-ROM drives with no disc. Each is left out if one of `drives` has its place.
    pub empty_cdroms: Vec<Place>,
    /// The faults to inject.
    pub rules: Vec<Rule>,
    /// The seed of every random choice.
    pub seed: u64,
    /// Awkward behaviour to turn on.
    pub quirks: Vec<Quirk>,
    /// Mistakes that are not reported.
    pub allowed: Vec<Mistake>,
    /// If given, rules neither count nor strike a command until this is set.
    pub armed: Option<Arc<AtomicBool>>,
    /// Receives the events.
    pub observer: Option<Box<dyn Observer>>,
}

/// Why a [`StorageConfig`] cannot be built.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum ConfigError {
    #[error(
        "the {bus} controller has room for {room} disks, not {given}; put some on the other bus"
    )]
    TooManyDisks {
        bus: &'static str,
        room: usize,
        given: usize,
    },
    #[error("disk {disk}: a {field} is up to {limit} printable ASCII characters, not {text:?}")]
    Text {
        disk: usize,
        field: &'static str,
        limit: usize,
        text: String,
    },
    #[error("the quirks '{0}' and '{1}' contradict each other; choose one")]
    RivalQuirks(Quirk, Quirk),
    #[error(transparent)]
    Rule(#[from] RuleError),
    #[error("disk {disk}: the {bus} controller has ports 0 to {}, not {port}", room - 1)]
    NoSuchPort {
        disk: usize,
        bus: &'static str,
        port: usize,
        room: usize,
    },
    #[error("disks {other} and {disk} both ask for {place}; give one of them another port")]
    PortTaken {
        disk: usize,
        other: usize,
        place: Place,
    },
    #[error("disk {0}: a CD holds at least one sector of 2048 bytes")]
    EmptyDisc(usize),
}

impl StorageConfig {
    /// Finds what [`Storage::new`](crate::Storage::new) would refuse.
    pub fn check(&self) -> Result<(), ConfigError> {
        self.places()?;
        for (disk, drive) in self.drives.iter().enumerate() {
            if drive.is_optical && drive.shape().sectors == 0 {
                return Err(ConfigError::EmptyDisc(disk));
            }
            check_text(disk, "model", MODEL_BYTES, &drive.model)?;
            check_text(disk, "serial number", SERIAL_BYTES, &drive.serial)?;
        }
        for (index, &quirk) in self.quirks.iter().enumerate() {
            if let Some(&rival) = self.quirks[index..].iter().find(|it| it.contradicts(quirk)) {
                return Err(ConfigError::RivalQuirks(quirk.min(rival), quirk.max(rival)));
            }
        }
        Ok(headcrash_faults::check(&self.rules, &self.shapes())?)
    }

    /// What rules are checked against: each drive, as the quirks leave it.
    #[doc(hidden)]
    pub fn shapes(&self) -> Vec<DiskShape> {
        let least_sectors = self.hardware().drives.least_sectors;
        let grown = |drive: &DriveConfig| {
            let mut shape = drive.shape();
            if !drive.is_optical {
                shape.sectors = shape.sectors.max(least_sectors);
            }
            shape
        };
        self.drives.iter().map(grown).collect()
    }

    /// The machine that its quirks make.
    #[doc(hidden)]
    pub fn hardware(&self) -> Hardware {
        Hardware::with(&self.quirks)
    }

    /// Where each drive goes. Those that name a port choose first.
    pub fn places(&self) -> Result<Vec<Place>, ConfigError> {
        let mut places = vec![None; self.drives.len()];
        let mut order = Vec::from_iter(self.drives.iter().enumerate());
        order.sort_by_key(|(_, drive)| drive.port.is_none());
        for (disk, &DriveConfig { bus, port, .. }) in order {
            let holder = |port| {
                places
                    .iter()
                    .position(|&place| place == Some(Place { bus, port }))
            };
            let (name, room) = (bus.name(), bus.room());
            let port = match port.or_else(|| (0..room).find(|&port| holder(port).is_none())) {
                None => {
                    let given = self.drives.iter().filter(|drive| drive.bus == bus).count();
                    return Err(ConfigError::TooManyDisks {
                        bus: name,
                        room,
                        given,
                    });
                }
                Some(port) if port >= room => {
                    return Err(ConfigError::NoSuchPort {
                        disk,
                        bus: name,
                        port,
                        room,
                    });
                }
                Some(port) => port,
            };
            let place = Place { bus, port };
            if let Some(other) = holder(port) {
                return Err(ConfigError::PortTaken { disk, other, place });
            }
            places[disk] = Some(place);
        }
        let hardware = self.hardware();
        let wired = |Place { bus, port }| Place::socket(bus, port, &hardware);
        Ok(places.into_iter().flatten().map(wired).collect())
    }
}

fn check_text(
    disk: usize,
    field: &'static str,
    limit: usize,
    text: &Option<String>,
) -> Result<(), ConfigError> {
    let printable = |text: &str| text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    match text {
        Some(text) if text.len() > limit || !printable(text) => Err(ConfigError::Text {
            disk,
            field,
            limit,
            text: text.clone(),
        }),
        _ => Ok(()),
    }
}

//! The disks, faults and quirks of a machine.

use headcrash_disk::Disk;
use headcrash_faults::{DiskShape, Rule, RuleError};

use crate::drive::{MODEL_BYTES, SERIAL_BYTES};
use crate::{Mistake, Observer, Quirk, ahci, ide};

/// The controller that a drive is attached to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bus {
    /// Ports 0 to 5, in order.
    Ahci,
    /// Primary master, primary slave, secondary master, secondary slave.
    Ide,
}

/// One drive. It takes its bus's next free place.
#[derive(Debug)]
#[non_exhaustive]
pub struct DriveConfig {
    /// What it stores.
    pub disk: Disk,
    /// Where it is attached.
    pub bus: Bus,
    /// The model that IDENTIFY reports: up to 40 ASCII characters.
    pub model: Option<String>,
    /// The serial number that IDENTIFY reports: up to 20 ASCII characters.
    pub serial: Option<String>,
}

impl DriveConfig {
    /// A drive with the default model and serial number.
    pub fn new(disk: Disk, bus: Bus) -> Self {
        Self {
            disk,
            bus,
            model: None,
            serial: None,
        }
    }

    /// What rules are checked against.
    pub fn shape(&self) -> DiskShape {
        DiskShape {
            sectors: self.disk.size() / u64::from(self.disk.sector_size()),
            has_link: self.bus == Bus::Ahci,
        }
    }
}

/// What to build. Start from the default and set fields.
#[derive(Default)]
#[non_exhaustive]
pub struct StorageConfig {
    /// The drives, numbered from 0.
    pub drives: Vec<DriveConfig>,
    /// The faults to inject.
    pub rules: Vec<Rule>,
    /// The seed of every random choice.
    pub seed: u64,
    /// Awkward behaviour to turn on.
    pub quirks: Vec<Quirk>,
    /// Mistakes that are not reported.
    pub allowed: Vec<Mistake>,
    /// Receives the events.
    pub observer: Option<Box<dyn Observer>>,
}

/// Why a [`StorageConfig`] cannot be built.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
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
}

impl StorageConfig {
    /// Finds what [`Storage::new`](crate::Storage::new) would refuse.
    pub fn check(&self) -> Result<(), ConfigError> {
        for (which, bus, room) in [
            (Bus::Ahci, "AHCI", ahci::PORTS),
            (Bus::Ide, "IDE", ide::PLACES),
        ] {
            let on_bus = self.drives.iter().filter(|drive| drive.bus == which);
            let given = on_bus.count();
            if given > room {
                return Err(ConfigError::TooManyDisks { bus, room, given });
            }
        }
        for (disk, drive) in self.drives.iter().enumerate() {
            check_text(disk, "model", MODEL_BYTES, &drive.model)?;
            check_text(disk, "serial number", SERIAL_BYTES, &drive.serial)?;
        }
        let rivals = [Quirk::FloatingFf, Quirk::Floating7f];
        if rivals.iter().all(|quirk| self.quirks.contains(quirk)) {
            return Err(ConfigError::RivalQuirks(rivals[0], rivals[1]));
        }
        let shapes: Vec<DiskShape> = self.drives.iter().map(DriveConfig::shape).collect();
        Ok(headcrash_faults::check(&self.rules, &shapes)?)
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

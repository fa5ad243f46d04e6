//! Finding the machine's disks.

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use headcrash_rt::block::IoError;
use headcrash_rt::{Listener, Machine};

use crate::ahci::{self, AhciDrive};
use crate::ide::{self, IdeDrive};
use crate::pci::{self, CLASS_IDE, CLASS_SATA, INTERFACE_AHCI};
use crate::{Command, Drive, DriveInfo, Finished};

/// How often a drive is asked to identify itself.
pub(crate) const IDENTIFY_TRIES: usize = 4;

/// How an AHCI controller interrupts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interrupts {
    /// By message, or by its pin if it cannot.
    Msi,
    /// By its pin.
    Intx,
}

/// How the drivers use the hardware. Start from the default and set fields.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// How AHCI controllers interrupt.
    pub interrupts: Interrupts,
    /// Queue commands where the drive can.
    pub ncq: bool,
    /// Use 48-bit commands where the drive can. Without them, it ends at sector 2^28 - 2.
    pub lba48: bool,
    /// How long a driver's own command may take.
    pub timeout: Duration,
    /// How long to wait for an unplugged drive before its commands fail.
    pub unplug_wait: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            interrupts: Interrupts::Msi,
            ncq: true,
            lba48: true,
            timeout: Duration::from_secs(2),
            unplug_wait: Duration::from_secs(8),
        }
    }
}

/// A disk is there, but cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbeError {
    place: String,
    /// `None` for a drive that answered with a sector size that is not supported.
    cause: Option<IoError>,
}

impl ProbeError {
    pub(crate) fn new(place: &str, error: IoError) -> Self {
        Self {
            place: place.into(),
            cause: Some(error),
        }
    }
}

impl fmt::Display for ProbeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "cannot identify the drive at {}: ", self.place)?;
        match self.cause {
            Some(error) => error.fmt(f),
            None => f.write_str("its sector size is not supported"),
        }
    }
}

impl core::error::Error for ProbeError {}

/// An ATA disk on either bus.
pub struct AtaDrive(Driver);

enum Driver {
    Ide(Box<IdeDrive>),
    Ahci(Box<AhciDrive>),
}

/// Finds the ATA disks behind every PCI IDE and AHCI controller. Optical drives are passed over.
///
/// Disks are in the order of their World Wide Names, which does not depend on their cables, and
/// otherwise in PCI order. One that does not answer is an error, since leaving it out would give
/// its number to the next.
pub async fn probe(machine: &Machine, settings: &Settings) -> Result<Vec<AtaDrive>, ProbeError> {
    let mut drives = Vec::new();
    for function in pci::enumerate(&*machine.platform) {
        match (function.class, function.interface) {
            (CLASS_IDE, _) => {
                let found = ide::probe(machine, function, settings).await?;
                drives.extend(found.into_iter().map(Box::new).map(Driver::Ide));
            }
            (CLASS_SATA, INTERFACE_AHCI) => {
                let found = ahci::probe(machine, function, settings).await?;
                drives.extend(found.into_iter().map(Box::new).map(Driver::Ahci));
            }
            _ => {}
        }
    }
    drives.sort_by_key(|drive| match drive {
        Driver::Ide(drive) => drive.identity.world_wide_name,
        Driver::Ahci(drive) => drive.identity.world_wide_name,
    });
    drives.into_iter().map(AtaDrive).map(supported).collect()
}

fn supported(drive: AtaDrive) -> Result<AtaDrive, ProbeError> {
    let info = drive.info();
    if matches!(info.geometry.sector_size, 512 | 1024 | 2048 | 4096) {
        return Ok(drive);
    }
    Err(ProbeError {
        place: info.place.clone(),
        cause: None,
    })
}

impl Drive for AtaDrive {
    fn info(&self) -> &DriveInfo {
        match &self.0 {
            Driver::Ide(drive) => drive.info(),
            Driver::Ahci(drive) => drive.info(),
        }
    }

    async fn advance(
        &mut self,
        new: &mut Vec<Command>,
        finished: &mut Vec<Finished>,
        more_work: Listener<'_>,
    ) {
        match &mut self.0 {
            Driver::Ide(drive) => drive.advance(new, finished, more_work).await,
            Driver::Ahci(drive) => drive.advance(new, finished, more_work).await,
        }
    }
}

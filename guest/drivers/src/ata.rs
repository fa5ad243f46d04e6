//! What both drivers know of ATA: identities, addresses and errors.

use core::time::Duration;

use headcrash_ata::fis::DeviceToHost;
use headcrash_ata::identify::Identify;
use headcrash_ata::{Error, Status, TaskFile, opcode};
use headcrash_rt::block::{Geometry, IoError};

use crate::{Command, Settings};

/// Status bits that mean the command failed.
pub(crate) const FAILED: Status = Status::ERR.union(Status::DF);
/// Status bits that mean the command is not over.
pub(crate) const OCCUPIED: Status = Status::BSY.union(Status::DRQ);

/// How long a drive may be busy after a reset.
pub(crate) const RESET_LIMIT: Duration = Duration::from_secs(31);

const LBA28_SECTORS: u64 = (1 << 28) - 1;

/// What IDENTIFY says. It differs if another drive has taken this one's place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Identity {
    pub(crate) geometry: Geometry,
    pub(crate) lba48: bool,
    pub(crate) queue_depth: Option<u8>,
    pub(crate) max_multiple: u8,
    pub(crate) world_wide_name: Option<[u16; 4]>,
    serial: [u16; 10],
}

impl Identity {
    pub(crate) fn new(data: &Identify, settings: &Settings) -> Self {
        const HAS_WORLD_WIDE_NAME: u16 = 1 << 8;
        let lba48 = data.has_lba48() && settings.lba48;
        let reach = if lba48 { u64::MAX } else { LBA28_SECTORS };
        Self {
            geometry: Geometry {
                sector_size: data.sector_size(),
                sectors: data.sectors().min(reach),
            },
            lba48,
            queue_depth: data.queue_depth().filter(|_| settings.ncq && lba48),
            max_multiple: data.max_multiple(),
            world_wide_name: (data.word(87) & HAS_WORLD_WIDE_NAME != 0).then(|| words(data, 108)),
            serial: words(data, 10),
        }
    }

    /// Fails unless `data` describes this drive.
    pub(crate) fn confirm(&self, data: &Identify, settings: &Settings) -> Result<(), IoError> {
        let same = *self == Self::new(data, settings);
        same.then_some(()).ok_or(IoError::NoDevice)
    }

    pub(crate) fn sectors_in(&self, command: &Command) -> u32 {
        command.bytes() as u32 / self.geometry.sector_size
    }

    /// An unqueued transfer, given its 28-bit and its 48-bit opcode.
    pub(crate) fn transfer(&self, opcodes: [u8; 2], command: &Command) -> (u8, TaskFile) {
        let sectors = self.sectors_in(command);
        match self.lba48 {
            false => (opcodes[0], TaskFile::lba28(command.lba, sectors)),
            true => (opcodes[1], TaskFile::lba48(command.lba, sectors)),
        }
    }

    pub(crate) fn flush(&self) -> (u8, TaskFile) {
        match self.lba48 {
            false => (opcode::FLUSH_CACHE, TaskFile::default()),
            true => (opcode::FLUSH_CACHE_EXT, TaskFile::default()),
        }
    }
}

fn words<const N: usize>(data: &Identify, first: u8) -> [u16; N] {
    core::array::from_fn(|index| data.word(first + index as u8))
}

/// The meaning of a failed command's registers.
pub(crate) fn io_error(result: DeviceToHost, lba48: bool) -> IoError {
    if result.status.contains(Status::DF) {
        IoError::DeviceFault
    } else if result.error.contains(Error::ICRC) {
        IoError::Link
    } else if result.error.contains(Error::UNC) {
        let lba = match lba48 {
            false => result.registers.address28(),
            true => result.registers.lba,
        };
        IoError::Media { lba }
    } else if result.error.contains(Error::IDNF) {
        IoError::AddressNotFound
    } else {
        IoError::Aborted
    }
}

//! The names of the controllers' registers, and of the bits in their values.

use bitflags::Flags;
use headcrash_ata::ahci::{GlobalControl, LinkError, Ownership, PortCommand, PortInterrupt};
use headcrash_ata::ahci::{hba, port};
use headcrash_ata::{Control, Error, Status, TaskFile, opcode};

use crate::ide::bus_master as dma;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Register {
    Data,
    Error,
    Features,
    /// Count, and the three of the LBA, by their offset in the command block.
    Parameter(u16),
    Device,
    Status,
    Command,
    AlternateStatus,
    DeviceControl,
    /// By its offset in a channel's bus master.
    BusMaster(u16),
    /// By its offset from ABAR.
    Hba(u64),
    /// By its offset in an AHCI port.
    Port(u64),
}

impl Register {
    pub(crate) fn name(self) -> String {
        let unknown = |offset| format!("offset {offset:02X}h");
        match self {
            Self::Data => "Data",
            Self::Error => "Error",
            Self::Features => "Features",
            Self::Parameter(2) => "Count",
            Self::Parameter(3) => "LBA Low",
            Self::Parameter(4) => "LBA Mid",
            Self::Parameter(_) => "LBA High",
            Self::Device => "Device",
            Self::Status => "Status",
            Self::Command => "Command",
            Self::AlternateStatus => "Alternate Status",
            Self::DeviceControl => "Device Control",
            Self::BusMaster(..dma::STATUS) => "Bus Master Command",
            Self::BusMaster(..dma::TABLE) => "Bus Master Status",
            Self::BusMaster(_) => "PRD Table Address",
            Self::Hba(offset) => return hba::name(offset).map_or(unknown(offset), String::from),
            Self::Port(offset) => {
                return port::name(offset).map_or(unknown(offset), |name| format!("Px{name}"));
            }
        }
        .into()
    }

    /// The names of the bits that are set, or of the value's fields.
    pub(crate) fn decode(self, value: u32) -> Vec<String> {
        let [low, high, ..] = value.to_le_bytes();
        let named = |bits: &[(u8, &str)]| {
            let set = bits.iter().filter(|(bit, _)| low & bit != 0);
            Vec::from_iter(set.map(|(_, name)| String::from(*name)))
        };
        match self {
            Self::Status | Self::AlternateStatus => names::<Status>(low),
            Self::Command => Vec::from_iter(opcode::name(low).map(String::from)),
            Self::Error => error_names(low),
            Self::DeviceControl => named(&[
                (Control::HOB.bits(), "HOB"),
                (Control::SRST.bits(), "SRST"),
                (Control::NIEN.bits(), "nIEN"),
            ]),
            Self::Device if low & TaskFile::DEVICE_SLAVE != 0 => vec!["slave".into()],
            Self::Device => vec!["master".into()],
            Self::BusMaster(dma::COMMAND) => {
                named(&[(dma::TO_MEMORY, "Read"), (dma::START, "Start")])
            }
            Self::BusMaster(dma::STATUS) => named(&[
                (dma::INTERRUPT, "Interrupt"),
                (dma::ERROR, "Error"),
                (dma::ACTIVE, "Active"),
            ]),
            // A driver writes all ones to clear a register, and means no bit in particular.
            _ if value == u32::MAX => Vec::new(),
            Self::Hba(hba::GHC) => names::<GlobalControl>(value),
            Self::Hba(hba::BOHC) => names::<Ownership>(value),
            Self::Port(port::IS | port::IE) => names::<PortInterrupt>(value),
            Self::Port(port::CMD) => names::<PortCommand>(value),
            Self::Port(port::SERR) => names::<LinkError>(value),
            Self::Port(port::TFD) => [names::<Status>(low), error_names(high)].concat(),
            Self::Port(port::SSTS | port::SCTL) => vec![format!("DET={}", low & 0xF)],
            _ => Vec::new(),
        }
    }
}

/// From the highest bit down, as data sheets list them.
fn names<F: Flags>(bits: F::Bits) -> Vec<String> {
    let flags = F::from_bits_retain(bits);
    let mut names = Vec::from_iter(flags.iter_names().map(|(name, _)| String::from(name)));
    names.reverse();
    names
}

/// Bit 0 means no error after a reset, and has had several other meanings.
fn error_names(bits: u8) -> Vec<String> {
    names::<Error>(bits & !Error::DIAGNOSTICS_PASSED.bits())
}

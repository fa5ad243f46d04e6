//! The registers that carry a command and its result, on either bus.

use bitflags::bitflags;

bitflags! {
    /// The Status register.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Status: u8 {
        /// The command failed; see [`Error`].
        const ERR = 0x01;
        /// The drive wants data moved.
        const DRQ = 0x08;
        /// Seek complete. Obsolete, but old drivers wait for it.
        const DSC = 0x10;
        /// Device fault.
        const DF = 0x20;
        /// The drive accepts commands.
        const DRDY = 0x40;
        /// The drive owns the registers; the other bits mean nothing.
        const BSY = 0x80;
    }

    /// The Error register.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Error: u8 {
        /// After a reset or diagnostics: the drive passed.
        const DIAGNOSTICS_PASSED = 0x01;
        /// The command was aborted.
        const ABRT = 0x04;
        /// No such address.
        const IDNF = 0x10;
        /// Uncorrectable data.
        const UNC = 0x40;
        /// A CRC error on the cable.
        const ICRC = 0x80;
    }

    /// The Device Control register.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Control: u8 {
        /// Masks the interrupt.
        const NIEN = 0x02;
        /// Holds the drives in soft reset.
        const SRST = 0x04;
        /// Reads return the high-order bytes.
        const HOB = 0x80;
    }
}

impl Status {
    /// An idle, healthy drive: 50h.
    pub const READY: Self = Self::DRDY.union(Self::DSC);
}

/// A command's inputs or outputs, with the high-order bytes of 48-bit commands in place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TaskFile {
    /// The Features field. A queued command's sector count.
    pub features: u16,
    /// The Count field. Bits 7:3 are a queued command's tag.
    pub count: u16,
    /// The 48-bit LBA field. A 28-bit command has bits 27:24 in `device` instead.
    pub lba: u64,
    /// The Device field.
    pub device: u8,
}

impl TaskFile {
    /// Device field: the address is an LBA, not cylinder, head and sector.
    pub const DEVICE_LBA: u8 = 0x40;
    /// Device field: selects the slave.
    pub const DEVICE_SLAVE: u8 = 0x10;
    /// Device field of a queued command: force unit access.
    pub const DEVICE_FUA: u8 = 0x80;

    /// What an ATA drive shows after a reset.
    pub const SIGNATURE: Self = Self {
        features: 0,
        count: 1,
        lba: 1,
        device: 0,
    };

    /// Addresses up to 256 sectors for a 28-bit command.
    pub const fn lba28(lba: u64, sectors: u32) -> Self {
        Self {
            features: 0,
            count: (sectors & 0xFF) as u16,
            lba: lba & 0xFF_FFFF,
            device: Self::DEVICE_LBA | ((lba >> 24) & 0x0F) as u8,
        }
    }

    /// Addresses up to 65,536 sectors for a 48-bit command.
    pub const fn lba48(lba: u64, sectors: u32) -> Self {
        Self {
            features: 0,
            count: sectors as u16,
            lba,
            device: Self::DEVICE_LBA,
        }
    }

    /// Addresses up to 65,536 sectors for a queued command.
    pub const fn queued(lba: u64, sectors: u32, tag: u8, fua: bool) -> Self {
        Self {
            features: sectors as u16,
            count: (tag as u16) << 3,
            lba,
            device: Self::DEVICE_LBA | if fua { Self::DEVICE_FUA } else { 0 },
        }
    }

    /// The address as a 28-bit command holds it.
    pub const fn address28(&self) -> u64 {
        (self.lba & 0xFF_FFFF) | ((self.device & 0x0F) as u64) << 24
    }

    /// A queued command's tag.
    pub const fn tag(&self) -> u8 {
        (self.count as u8) >> 3
    }
}

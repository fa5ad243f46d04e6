//! The registers and in-memory structures of an AHCI controller (AHCI 1.3.1, 3 and 4).

use bitflags::bitflags;
use byteorder::{ByteOrder, LittleEndian};

macro_rules! offsets {
    ($($name:ident = $offset:literal: $meaning:literal,)*) => {
        $(#[doc = $meaning] pub const $name: u64 = $offset;)*

        /// The constant's name for an offset.
        pub const fn name(offset: u64) -> Option<&'static str> {
            match offset {
                $($offset => Some(stringify!($name)),)*
                _ => None,
            }
        }
    };
}

/// The controller's own registers, from ABAR.
pub mod hba {
    offsets! {
        CAP = 0x00: "Capabilities.",
        GHC = 0x04: "Global control.",
        IS = 0x08: "The ports with an interrupt pending.",
        PI = 0x0C: "The ports that exist.",
        VS = 0x10: "The AHCI version.",
        CAP2 = 0x24: "More capabilities, from version 1.2 on.",
        BOHC = 0x28: "Who owns the controller: firmware or the driver.",
    }
}

/// A port's registers, from [`port::base`].
pub mod port {
    offsets! {
        CLB = 0x00: "Command list address.",
        CLBU = 0x04: "Its upper half.",
        FB = 0x08: "Received-FIS area address.",
        FBU = 0x0C: "Its upper half.",
        IS = 0x10: "Interrupt status.",
        IE = 0x14: "Interrupt enable.",
        CMD = 0x18: "Command and status.",
        TFD = 0x20: "The drive's status, and its error in bits 15:8.",
        SIG = 0x24: "The drive's signature.",
        SSTS = 0x28: "Link status.",
        SCTL = 0x2C: "Link control.",
        SERR = 0x30: "Link errors.",
        SACT = 0x34: "The tags of outstanding queued commands.",
        CI = 0x38: "The slots that are issued.",
    }

    /// Where a port's registers start, from ABAR.
    pub const fn base(port: u8) -> u64 {
        0x100 + port as u64 * 0x80
    }
}

/// Where each FIS lands in the received-FIS area.
pub mod received {
    offsets! {
        DMA_SETUP = 0x00: "DMA Setup.",
        PIO_SETUP = 0x20: "PIO Setup.",
        REGISTER = 0x40: "Register Device to Host.",
        SET_DEVICE_BITS = 0x58: "Set Device Bits.",
    }
}

/// Where the PRDs start in a command table; the command FIS is at 0.
pub const PRD_TABLE: u64 = 0x80;
/// Where an ATAPI command's packet lies in a command table.
pub const PACKET: u64 = 0x40;
/// PxSIG for an ATAPI drive.
pub const SIGNATURE_ATAPI: u32 = 0xEB14_0101;
/// PxSIG for an ATA drive.
pub const SIGNATURE_ATA: u32 = 0x0000_0101;
/// The DET field of PxSSTS and PxSCTL.
pub const DET_MASK: u32 = 0xF;
/// PxSSTS.DET when a drive is there and the link is up.
pub const DET_ESTABLISHED: u32 = 3;
/// PxSCTL.DET that sends COMRESET.
pub const DET_RESET: u32 = 1;
/// CAP.PSC: a link can enter the Partial power state.
pub const CAP_PSC: u32 = 1 << 13;
/// CAP.SSS: a link comes up only once [`PortCommand::SUD`] is set.
pub const CAP_SSS: u32 = 1 << 27;
/// CAP2.BOH: the controller has [`hba::BOHC`].
pub const CAP2_BOH: u32 = 1;

bitflags! {
    /// CAP. Bits 4:0 are the ports and bits 12:8 the slots, each less one.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Capabilities: u32 {
        /// Several DRQ blocks in one PIO command.
        const PMD = 1 << 15;
        /// AHCI only, with no legacy interface.
        const SAM = 1 << 18;
        /// Command list override.
        const SCLO = 1 << 24;
        /// Native command queuing.
        const SNCQ = 1 << 30;
        /// 64-bit addresses.
        const S64A = 1 << 31;
    }

    /// GHC.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct GlobalControl: u32 {
        /// Reset the controller.
        const HR = 1;
        /// Interrupts on.
        const IE = 1 << 1;
        /// AHCI mode on.
        const AE = 1 << 31;
    }

    /// BOHC.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Ownership: u32 {
        /// Firmware owns the controller.
        const BOS = 1;
        /// The driver asks for it.
        const OOS = 1 << 1;
        /// That request interrupts the firmware.
        const SOOE = 1 << 2;
        /// OOS has been set.
        const OOC = 1 << 3;
        /// Firmware is busy cleaning up.
        const BB = 1 << 4;
    }

    /// PxCMD. Bits 12:8 are the current slot.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct PortCommand: u32 {
        /// Start the command list.
        const ST = 1;
        /// Spin up.
        const SUD = 1 << 1;
        /// Power on.
        const POD = 1 << 2;
        /// Clear BSY and DRQ in PxTFD.
        const CLO = 1 << 3;
        /// Receive FISes.
        const FRE = 1 << 4;
        /// FIS receive is running.
        const FR = 1 << 14;
        /// The command list is running.
        const CR = 1 << 15;
        /// The port can be hot-plugged.
        const HPCP = 1 << 18;
    }

    /// PxIS and PxIE.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct PortInterrupt: u32 {
        /// A Register FIS arrived.
        const DHRS = 1;
        /// A PIO Setup FIS arrived.
        const PSS = 1 << 1;
        /// A DMA Setup FIS arrived.
        const DSS = 1 << 2;
        /// A Set Device Bits FIS arrived.
        const SDBS = 1 << 3;
        /// An unknown FIS arrived.
        const UFS = 1 << 4;
        /// A PRD with its interrupt bit was processed.
        const DPS = 1 << 5;
        /// The drive changed: mirrors [`LinkError::EXCHANGED`].
        const PCS = 1 << 6;
        /// The link changed: mirrors [`LinkError::PHY_CHANGE`].
        const PRCS = 1 << 22;
        /// More data than the PRDs hold.
        const OFS = 1 << 24;
        /// A link error that was recovered.
        const INFS = 1 << 26;
        /// A fatal link error.
        const IFS = 1 << 27;
        /// A data error on the host bus.
        const HBDS = 1 << 28;
        /// A bad address on the host bus.
        const HBFS = 1 << 29;
        /// The drive reported an error.
        const TFES = 1 << 30;
    }

    /// PxSERR.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct LinkError: u32 {
        /// A data error that was not recovered.
        const DATA = 1 << 8;
        /// A violation of the SATA protocol.
        const PROTOCOL = 1 << 10;
        /// The link went up or down.
        const PHY_CHANGE = 1 << 16;
        /// The drive sent COMWAKE.
        const COMWAKE = 1 << 18;
        /// A frame arrived with a bad CRC.
        const CRC = 1 << 21;
        /// The drive refused a frame.
        const HANDSHAKE = 1 << 22;
        /// The drive sent COMINIT.
        const EXCHANGED = 1 << 26;
    }
}

/// One of the command list's 32 entries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommandHeader {
    /// CFL: the command FIS's length in doublewords.
    pub fis_dwords: u8,
    /// W: data goes to the drive.
    pub write: bool,
    /// C: clear BSY and the slot as soon as the FIS is sent.
    pub clear_busy: bool,
    /// PRDTL: the number of PRDs.
    pub prd_count: u16,
    /// CTBA: the command table's address.
    pub table: u64,
}

impl CommandHeader {
    /// The size of an entry.
    pub const BYTES: usize = 32;
    /// The offset of PRDBC, where the controller counts the bytes moved.
    pub const BYTE_COUNT: u64 = 4;

    const WRITE: u16 = 1 << 6;
    const CLEAR_BUSY: u16 = 1 << 10;

    /// The entry, with PRDBC zero.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let flags = u16::from(self.fis_dwords & 0x1F)
            | if self.write { Self::WRITE } else { 0 }
            | if self.clear_busy { Self::CLEAR_BUSY } else { 0 };
        let mut bytes = [0; Self::BYTES];
        LittleEndian::write_u16_into(&[flags, self.prd_count], &mut bytes[..4]);
        LittleEndian::write_u64(&mut bytes[8..], self.table);
        bytes
    }

    /// Whether an entry's A bit is set: the command table holds a packet.
    pub fn has_packet(bytes: &[u8; Self::BYTES]) -> bool {
        bytes[0] & 1 << 5 != 0
    }

    /// Whether an entry's R bit is set: its FIS is part of a soft reset.
    pub fn is_reset(bytes: &[u8; Self::BYTES]) -> bool {
        bytes[1] & 1 != 0
    }

    /// Reads an entry.
    pub fn parse(bytes: &[u8; Self::BYTES]) -> Self {
        let flags = LittleEndian::read_u16(bytes);
        Self {
            fis_dwords: bytes[0] & 0x1F,
            write: flags & Self::WRITE != 0,
            clear_busy: flags & Self::CLEAR_BUSY != 0,
            prd_count: LittleEndian::read_u16(&bytes[2..]),
            table: LittleEndian::read_u64(&bytes[8..]),
        }
    }
}

/// A physical region descriptor: one piece of a command's buffer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Prd {
    /// Where the piece starts; must be even.
    pub address: u64,
    /// Its length: even, from 2 to [`Prd::MAX_LEN`].
    pub len: u32,
    /// Raise DPS when it is done.
    pub interrupt: bool,
}

impl Prd {
    /// The size of a descriptor.
    pub const BYTES: usize = 16;
    /// The longest piece.
    pub const MAX_LEN: u32 = 4 << 20;

    /// The descriptor as it lies in a command table.
    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let count = self.len.wrapping_sub(1) % Self::MAX_LEN;
        let mut bytes = [0; Self::BYTES];
        LittleEndian::write_u64(&mut bytes, self.address);
        LittleEndian::write_u32(&mut bytes[12..], count | u32::from(self.interrupt) << 31);
        bytes
    }

    /// Reads a descriptor.
    pub fn parse(bytes: &[u8; Self::BYTES]) -> Self {
        let count = LittleEndian::read_u32(&bytes[12..]);
        Self {
            address: LittleEndian::read_u64(bytes),
            len: count % Self::MAX_LEN + 1,
            interrupt: count >> 31 != 0,
        }
    }
}

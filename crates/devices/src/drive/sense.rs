//! How an optical drive says why a command failed (SPC-3, 4.5).

use byteorder::{BigEndian, ByteOrder};
use headcrash_ata::Error;

const NOT_READY: u8 = 0x2;
const MEDIUM_ERROR: u8 = 0x3;
const HARDWARE_ERROR: u8 = 0x4;
const ILLEGAL_REQUEST: u8 = 0x5;
const UNIT_ATTENTION: u8 = 0x6;
const ABORTED_COMMAND: u8 = 0xB;

/// The default is that nothing went wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Sense {
    key: u8,
    /// The additional sense code, and its qualifier.
    code: [u8; 2],
    pub(super) sector: Option<u64>,
}

impl Sense {
    pub(super) const WAS_RESET: Self = Self::new(UNIT_ATTENTION, 0x29, 0x00);
    pub(super) const BECOMING_READY: Self = Self::new(NOT_READY, 0x04, 0x01);
    pub(super) const TRAY_EMPTY: Self = Self::new(NOT_READY, 0x3A, 0x01);
    pub(super) const TRAY_OPEN: Self = Self::new(NOT_READY, 0x3A, 0x02);
    pub(super) const UNREADABLE: Self = Self::new(MEDIUM_ERROR, 0x11, 0x00);
    pub(super) const NOT_FOUND: Self = Self::new(MEDIUM_ERROR, 0x14, 0x01);
    pub(super) const INTERNAL_FAILURE: Self = Self::new(HARDWARE_ERROR, 0x44, 0x00);
    pub(super) const CABLE_CRC: Self = Self::new(HARDWARE_ERROR, 0x08, 0x03);
    pub(super) const UNKNOWN_COMMAND: Self = Self::new(ILLEGAL_REQUEST, 0x20, 0x00);
    pub(super) const PAST_THE_END: Self = Self::new(ILLEGAL_REQUEST, 0x21, 0x00);
    pub(super) const INVALID_FIELD: Self = Self::new(ILLEGAL_REQUEST, 0x24, 0x00);
    pub(super) const TRAY_LOCKED: Self = Self::new(ILLEGAL_REQUEST, 0x53, 0x02);
    pub(super) const ABORTED: Self = Self::new(ABORTED_COMMAND, 0x00, 0x00);

    const fn new(key: u8, code: u8, qualifier: u8) -> Self {
        Self {
            key,
            code: [code, qualifier],
            sector: None,
        }
    }

    /// The Error register, whose high half is the key.
    pub(super) fn register(self) -> Error {
        let mut error = Error::from_bits_retain(self.key << 4);
        error.set(
            Error::ABRT,
            matches!(self.key, ILLEGAL_REQUEST | ABORTED_COMMAND),
        );
        error
    }

    /// The reply to REQUEST SENSE, in the fixed format.
    pub(super) fn data(self) -> Vec<u8> {
        const CURRENT_ERROR: u8 = 0x70;
        const NAMES_SECTOR: u8 = 0x80;
        let mut data = vec![0; 18];
        (data[0], data[2], data[7]) = (CURRENT_ERROR, self.key, 10);
        data[12..14].copy_from_slice(&self.code);
        if let Some(sector) = self.sector {
            data[0] |= NAMES_SECTOR;
            BigEndian::write_u32(&mut data[3..], sector as u32);
        }
        data
    }
}

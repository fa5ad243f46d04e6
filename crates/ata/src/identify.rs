//! IDENTIFY DEVICE data as a driver reads it (ATA8-ACS 7.16).

use crate::PAGE_BYTES;
use byteorder::{ByteOrder, LittleEndian};

/// The 256 words that describe a drive.
#[derive(Clone, Debug)]
pub struct Identify(pub [u8; PAGE_BYTES]);

impl Identify {
    /// One word.
    pub fn word(&self, index: u8) -> u16 {
        LittleEndian::read_u16(self.words_from(index))
    }

    /// Whether the 48-bit commands work.
    pub fn has_lba48(&self) -> bool {
        self.valid_word(83) & 1 << 10 != 0
    }

    /// The number of logical sectors.
    pub fn sectors(&self) -> u64 {
        if self.has_lba48() {
            LittleEndian::read_u48(self.words_from(100))
        } else {
            LittleEndian::read_u32(self.words_from(60)).into()
        }
    }

    /// The bytes in a logical sector.
    pub fn sector_size(&self) -> u32 {
        if self.valid_word(106) & 1 << 12 == 0 {
            return 512;
        }
        LittleEndian::read_u32(self.words_from(117)).saturating_mul(2)
    }

    /// How many commands may be queued, if the drive has NCQ.
    pub fn queue_depth(&self) -> Option<u8> {
        let sata = self.word(76);
        (sata != 0xFFFF && sata & 1 << 8 != 0).then_some((self.word(75) & 0x1F) as u8 + 1)
    }

    /// The most sectors in a block of READ and WRITE MULTIPLE; zero without them.
    pub fn max_multiple(&self) -> u8 {
        self.word(47) as u8
    }

    /// The model, in ASCII, padded with spaces.
    pub fn model(&self) -> [u8; 40] {
        let swapped = self.words_from(27);
        core::array::from_fn(|index| swapped[index ^ 1])
    }

    fn words_from(&self, index: u8) -> &[u8] {
        &self.0[usize::from(index) * 2..]
    }

    /// A word that counts only when its top bits are 01.
    fn valid_word(&self, index: u8) -> u16 {
        let word = self.word(index);
        if word >> 14 == 1 { word } else { 0 }
    }
}

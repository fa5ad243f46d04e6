//! The wrong data of a `bad-data` fault.

use crate::injector::mix;

/// What a command moves in place of its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Fill {
    /// Nothing, so the destination keeps what it held.
    Stale,
    /// Zeros.
    Zeros,
    /// Bytes that depend only on this number and the sector's address.
    Noise(u64),
}

impl Default for Fill {
    fn default() -> Self {
        Fill::Noise(1)
    }
}

impl Fill {
    /// Puts the data for sector `lba` in `sector`.
    pub fn apply(self, lba: u64, sector: &mut [u8]) {
        match self {
            Fill::Stale => {}
            Fill::Zeros => sector.fill(0),
            Fill::Noise(number) => {
                let mut state = mix(number) ^ lba;
                for word in sector.chunks_mut(size_of::<u64>()) {
                    state = mix(state);
                    word.copy_from_slice(&state.to_le_bytes()[..word.len()]);
                }
            }
        }
    }
}

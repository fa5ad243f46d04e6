//! The data that `verify` and `bench` write, as docs/guest.md specifies it.

use alloc::format;
use alloc::string::String;

use headcrash_rt::block::DeviceId;

/// The pattern repeats its header every this many bytes.
pub(crate) const UNIT: usize = 512;

/// At both ends of a unit, so that none looks like a partition table.
const MAGIC: u64 = u64::from_le_bytes(*b"HCVRFY01");
const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;

/// Says where a unit belongs, and when it was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    pub(crate) device: DeviceId,
    pub(crate) position: u64,
    pub(crate) round: u32,
    pub(crate) seed: u64,
}

/// The `index`th output of SplitMix64 from `state`.
pub(crate) fn split_mix(state: u64, index: u64) -> u64 {
    let mut bits = state.wrapping_add(GOLDEN_RATIO.wrapping_mul(index));
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    bits ^ (bits >> 31)
}

impl Stamp {
    /// The stamp of the unit that is `units` further on.
    pub(crate) fn skip(self, units: usize) -> Self {
        let position = self.position + (units * UNIT) as u64;
        Self { position, ..self }
    }

    /// Fills whole units, of which the first gets this stamp.
    pub(crate) fn fill(self, bytes: &mut [u8]) {
        for (index, unit) in bytes.as_chunks_mut().0.iter_mut().enumerate() {
            *unit = self.skip(index).unit();
        }
    }

    pub(crate) fn unit(self) -> [u8; UNIT] {
        let origin = u64::from(self.round) << 32 | u64::from(self.device.0);
        let header = [MAGIC, self.position, origin, self.seed];
        let state = split_mix(self.position, origin) ^ self.seed;
        let mut unit = [0; UNIT];
        for (index, word) in unit.as_chunks_mut().0.iter_mut().enumerate() {
            let value = match index {
                0..4 => header[index],
                63 => MAGIC,
                _ => split_mix(state, index as u64),
            };
            *word = value.to_le_bytes();
        }
        unit
    }

    /// The stamp of an intact unit.
    pub(crate) fn of(unit: &[u8; UNIT]) -> Option<Self> {
        let word = |index: usize| u64::from_le_bytes(unit.as_chunks().0[index]);
        let stamp = Self {
            device: DeviceId(word(2) as u32),
            position: word(1),
            round: (word(2) >> 32) as u32,
            seed: word(3),
        };
        (stamp.unit() == *unit).then_some(stamp)
    }

    /// Says what probably happened to a unit that should have had this stamp.
    pub(crate) fn explain(self, found: &[u8; UNIT]) -> String {
        let differences = self.unit().into_iter().zip(found);
        let bits: u32 = differences.map(|(a, b)| (a ^ b).count_ones()).sum();
        match Stamp::of(found) {
            Some(other) if (other.device, other.position) != (self.device, self.position) => {
                let (position, device) = (other.position, other.device);
                format!("it holds data meant for byte {position} of {device}")
            }
            Some(other) if other.seed == self.seed => {
                format!("it holds round {}, not {}", other.round, self.round)
            }
            _ if bits == 1 => "one bit is flipped".into(),
            _ => "it does not hold what was written".into(),
        }
    }
}

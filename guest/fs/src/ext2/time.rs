//! An inode's times.
//!
//! Each is a signed 32-bit count of seconds, which ends in 2038. A large inode may have an extra
//! field for it: two bits that count periods of 2^32 seconds, and above them the nanoseconds.

use core::ops::RangeInclusive;

use super::field::{U16, U32};
use super::inode::BASE_SIZE;

/// How many bytes of fields a large inode has after its base.
pub(super) const EXTRA_SIZE: U16 = U16(BASE_SIZE);
const EPOCH_BITS: u32 = 2;
const EPOCH_MASK: u32 = (1 << EPOCH_BITS) - 1;

/// The offsets of a time's two fields.
#[derive(Clone, Copy)]
pub(super) struct Time {
    pub(super) seconds: U32,
    pub(super) extra: U32,
}

impl Time {
    /// The seconds since 1970, and the nanoseconds.
    pub(super) fn get(self, slot: &[u8]) -> (i64, u32) {
        let extra = self.extra_field(slot).map_or(0, |field| field.get(slot));
        let seconds = i64::from(self.seconds.get(slot).cast_signed());
        (
            seconds + (i64::from(extra & EPOCH_MASK) << 32),
            extra >> EPOCH_BITS,
        )
    }

    /// A time outside the [range](Self::range) becomes the nearest within it.
    pub(super) fn set(self, slot: &mut [u8], (seconds, nanoseconds): (i64, u32)) {
        let range = self.range(slot);
        let seconds = seconds.clamp(*range.start(), *range.end());
        let low = seconds as i32;
        self.seconds.set(slot, low.cast_unsigned());
        if let Some(field) = self.extra_field(slot) {
            let epoch = ((seconds - i64::from(low)) >> 32).cast_unsigned() as u32;
            field.set(slot, nanoseconds << EPOCH_BITS | epoch);
        }
    }

    /// The seconds that this inode can store: from 1901 to 2038, or to 2446.
    pub(super) fn range(self, slot: &[u8]) -> RangeInclusive<i64> {
        let epochs = self.extra_field(slot).map_or(0, |_| i64::from(EPOCH_MASK));
        i32::MIN.into()..=i64::from(i32::MAX) + (epochs << 32)
    }

    /// What lies beyond the inode's extra size belongs to extended attributes.
    fn extra_field(self, slot: &[u8]) -> Option<U32> {
        let is_present = slot.len() > BASE_SIZE
            && self.extra.nth(1).0 <= BASE_SIZE + usize::from(EXTRA_SIZE.get(slot));
        is_present.then_some(self.extra)
    }
}

//! Sectors, and their conversions to and from bytes.
//!
//! Requests count in bytes; drives and partition tables count in sectors. A bare position or length
//! in this crate is bytes, and only a [`SectorSize`] turns it into one of these types.

use core::ops::{Add, Range};

use headcrash_rt::block::Geometry;

/// The number of a sector on a drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lba(pub(crate) u64);

/// A length or a distance in sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SectorCount(pub(crate) u64);

/// The bytes in each of a drive's sectors.
#[derive(Clone, Copy)]
pub(crate) struct SectorSize(u32);

impl Lba {
    /// The sectors from this one up to `end`, or none if that comes first.
    pub(crate) fn until(self, end: Self) -> SectorCount {
        SectorCount(end.0.saturating_sub(self.0))
    }
}

/// Saturates, since a damaged partition table may hold any number.
impl Add<SectorCount> for Lba {
    type Output = Self;

    fn add(self, count: SectorCount) -> Self {
        Self(self.0.saturating_add(count.0))
    }
}

impl SectorCount {
    pub(crate) const ZERO: Self = Self(0);
    pub(crate) const ONE: Self = Self(1);
}

impl SectorSize {
    pub(crate) fn of(geometry: Geometry) -> Self {
        Self(geometry.sector_size)
    }

    /// The bytes in `count` sectors.
    pub(crate) fn len_of(self, count: SectorCount) -> usize {
        count.0 as usize * self.0 as usize
    }

    /// The fewest sectors that hold `len` bytes.
    pub(crate) fn count_for(self, len: usize) -> SectorCount {
        SectorCount(len.div_ceil(self.0 as usize) as u64)
    }

    /// As much of `len` bytes as makes whole sectors.
    pub(crate) fn round_down(self, len: usize) -> usize {
        len - len % self.0 as usize
    }

    /// A sector's first byte.
    pub(crate) fn position_of(self, sector: Lba) -> u64 {
        sector.0 * u64::from(self.0)
    }

    /// The sector that holds a byte.
    pub(crate) fn sector_at(self, position: u64) -> Lba {
        Lba(position / u64::from(self.0))
    }

    /// How far into its sector a byte is.
    pub(crate) fn offset_at(self, position: u64) -> usize {
        (position % u64::from(self.0)) as usize
    }

    /// The sectors that hold some of the `len` bytes at `position`.
    pub(crate) fn covering(self, position: u64, len: usize) -> Range<Lba> {
        let end = position + len as u64;
        self.sector_at(position)..Lba(end.div_ceil(self.0.into()))
    }

    /// Whether the `len` bytes at `position` start and end at the edges of sectors.
    pub(crate) fn is_aligned(self, position: u64, len: usize) -> bool {
        (position | len as u64).is_multiple_of(self.0.into())
    }
}

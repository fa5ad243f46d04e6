//! Users name sectors, while the cache and the queue take bytes. These types convert.

use core::fmt;
use core::ops::Range;

use headcrash_cache::PAGE_SIZE;
use headcrash_rt::block::Geometry;

use crate::Size;

/// The number of a sector, counted from the start of its disk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lba(pub(crate) u64);

impl Lba {
    pub(crate) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

impl fmt::Display for Lba {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The bytes in each of a disk's sectors.
#[derive(Clone, Copy)]
pub(crate) struct SectorSize(u64);

impl SectorSize {
    pub(crate) fn of(geometry: Geometry) -> Self {
        Self(geometry.sector_size.into())
    }

    pub(crate) fn size_of(self, sectors: Range<Lba>) -> Size {
        Size((sectors.end.0 - sectors.start.0) * self.0)
    }

    /// A sector's first byte on its disk.
    pub(crate) fn position_of(self, sector: Lba) -> u64 {
        sector.0 * self.0
    }

    /// The sector that holds the byte at `offset` from the start of `first`.
    pub(crate) fn sector_at(self, first: Lba, offset: u64) -> Lba {
        Lba(first.0 + offset / self.0)
    }

    /// The first sector of the cache's next page after the one that holds `sector`.
    pub(crate) fn next_page(self, sector: Lba) -> Lba {
        Lba(sector.next().0.next_multiple_of(PAGE_SIZE as u64 / self.0))
    }

    /// Cuts `bytes`, which start at `first`, into sectors.
    pub(crate) fn split(
        self,
        first: Lba,
        bytes: &mut [u8],
    ) -> impl Iterator<Item = (Lba, &mut [u8])> {
        (first.0..).map(Lba).zip(bytes.chunks_mut(self.0 as usize))
    }
}

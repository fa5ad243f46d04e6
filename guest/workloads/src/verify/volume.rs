//! Which parts of a disk `verify` overwrites.

use alloc::vec::Vec;
use core::ops::Range;

use headcrash_queue::partition::Table;
use headcrash_rt::block::{DeviceId, Geometry};

use crate::Failure;
use crate::sectors::{Lba, SectorSize};

/// The bytes that are written in one place.
pub(super) const STRIPE: u64 = 8192;

/// Sectors at which an address outgrows a field.
const BOUNDARIES: [u64; 2] = [1 << 28, 1 << 32];

/// A partition, or a disk that has none.
pub(super) struct Volume {
    pub(super) device: DeviceId,
    /// The bytes at which its stripes start, in order.
    pub(super) stripes: Vec<u64>,
    /// What follows the last whole stripe.
    pub(super) tail: Range<u64>,
    first_sector: Lba,
    sector_size: SectorSize,
}

impl Volume {
    /// The volumes of a disk, with about `bytes` to write in all.
    pub(super) fn all(
        drive: u16,
        geometry: Geometry,
        table: &Table,
        bytes: u64,
    ) -> Result<Vec<Self>, Failure> {
        let listed = table.partitions.iter();
        let mut spans: Vec<_> = listed.map(|p| (p.start, p.sectors, p.number)).collect();
        if spans.is_empty() {
            spans.push((0, geometry.sectors, 0));
        }
        spans.sort_unstable();
        for &[(start, sectors, first), (next, _, second)] in spans.array_windows() {
            if start + sectors > next {
                return Err(failure!(
                    "disk {drive}: partitions {first} and {second} overlap"
                ));
            }
        }
        let share = bytes / spans.len() as u64;
        let volume = |(start, sectors, number)| {
            let geometry = Geometry {
                sectors,
                ..geometry
            };
            Self::new(DeviceId::new(drive, number), Lba(start), geometry, share)
        };
        Ok(spans.into_iter().map(volume).collect())
    }

    /// Spreads the stripes evenly from the first to the last, and adds those at the boundaries.
    fn new(device: DeviceId, first_sector: Lba, geometry: Geometry, bytes: u64) -> Self {
        let sector_size = SectorSize::of(geometry);
        let whole = geometry.bytes() / STRIPE;
        let count = (bytes / STRIPE).max(2).min(whole);
        let spread = (0..count).map(|index| {
            (u128::from(index) * u128::from(whole - 1) / u128::from(count.max(2) - 1)) as u64
        });
        let boundaries = BOUNDARIES
            .iter()
            .flat_map(|&sector| [Lba(sector - 1), Lba(sector)]);
        let crossed = boundaries
            .filter(|&sector| sector >= first_sector)
            .map(|sector| sector_size.size_of(first_sector..sector).0 / STRIPE)
            .filter(|&stripe| stripe < whole);
        let mut stripes: Vec<u64> = spread.chain(crossed).map(|n| n * STRIPE).collect();
        stripes.sort_unstable();
        stripes.dedup();
        Self {
            device,
            stripes,
            tail: whole * STRIPE..geometry.bytes(),
            first_sector,
            sector_size,
        }
    }

    /// The bytes that a round writes.
    pub(super) fn written(&self) -> u64 {
        self.stripes.len() as u64 * STRIPE + (self.tail.end - self.tail.start)
    }

    /// The disk's sector that holds a byte of the volume.
    pub(super) fn lba(&self, position: u64) -> Lba {
        self.sector_size.sector_at(self.first_sector, position)
    }
}

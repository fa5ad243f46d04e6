//! What faults do to a command's data: its content, and where it lands.

use std::ops::Range;

use headcrash_faults::{Fill, Firing, Kind};

use super::job::Job;
use super::units::SectorSize;

/// A misdirected write lands up to this many of its own lengths away.
const MAX_STRAY: u64 = 16;
const STALE: Kind = Kind::BadData { fill: Fill::Stale };

impl Job {
    /// Whether [`corrupt`](Self::corrupt) has work to do, so that the data must pass through a copy.
    pub(super) fn is_corrupted(&self) -> bool {
        self.noise > 0 || matches!(self.fault(), Some(Kind::BitFlip | Kind::BadData { .. }))
    }

    /// The sectors that a read fetches.
    pub(super) fn source(&self) -> &Range<u64> {
        match self.fault() {
            Some(Kind::Unc { intact: true, .. }) if self.noise > 0 => &self.command.sectors,
            _ => &self.extent,
        }
    }

    /// Turns the data of its source into what arrives, which may be shorter or longer.
    pub(super) fn corrupt(&self, data: &mut Vec<u8>, sector_size: SectorSize) {
        let Some(firing) = self.verdict.outcome.filter(|_| self.is_corrupted()) else {
            return;
        };
        let sector_bytes = sector_size.bytes() as usize;
        let fill_from = |first: u64, fill: Fill, data: &mut [u8]| {
            let sectors = data.chunks_mut(sector_bytes).zip(self.extent.start..);
            for (sector, lba) in sectors.filter(|(_, lba)| *lba >= first) {
                fill.apply(lba, sector);
            }
        };
        match firing.kind {
            Kind::BitFlip => {
                let bit = (firing.entropy % (sector_bytes as u64 * 8)) as usize;
                if let Some(byte) = data.get_mut(self.offset_of(firing, sector_size) + bit / 8) {
                    *byte ^= 1 << (bit % 8);
                }
            }
            STALE => data.truncate(self.offset_of(firing, sector_size)),
            Kind::BadData { fill } => fill_from(firing.lba, fill, data),
            Kind::Unc { intact: true, .. } => {}
            _ => {
                data.resize(data.len() + self.noise as usize, 0);
                fill_from(self.extent.end, Fill::default(), data);
            }
        }
    }

    /// Where in its data the sector that a rule struck begins.
    fn offset_of(&self, firing: Firing, sector_size: SectorSize) -> usize {
        firing.lba.saturating_sub(self.extent.start) as usize * sector_size.bytes() as usize
    }

    /// The offset in its data from which nothing moves, although it succeeds.
    pub(super) fn stale_from(&self, sector_size: SectorSize) -> Option<usize> {
        let firing = self.verdict.outcome.filter(|firing| firing.kind == STALE)?;
        Some(self.offset_of(firing, sector_size))
    }

    /// The sectors that a write's data reaches, if any.
    pub(super) fn destination(&self, disk_sectors: u64) -> Option<Range<u64>> {
        let Range { start, end } = self.extent;
        let Some(firing) = self.verdict.outcome else {
            return Some(start..end);
        };
        match firing.kind {
            Kind::LostWrite => None,
            STALE => (start < firing.lba).then_some(start..firing.lba),
            Kind::MisdirectedWrite => {
                let wanted = (end - start) * (1 + firing.entropy % MAX_STRAY);
                let (forward, backward) = (wanted.min(disk_sectors - end), wanted.min(start));
                match forward >= backward {
                    true => (forward > 0).then_some(start + forward..end + forward),
                    false => Some(start - backward..end - backward),
                }
            }
            _ => Some(start..end),
        }
    }
}

//! The ways in which a disk loses cached writes.

use std::io;
use std::ops::Range;

use super::Disk;
use crate::cut::Cut;
use crate::image::Image;
use crate::{CutSummary, Keep};

/// What losing the cache has done to a disk's bytes.
#[doc(hidden)]
#[derive(Debug)]
pub struct CacheLoss {
    /// All that was cached.
    pub covered: Vec<Range<u64>>,
    /// Where the newest data is gone.
    pub lost: Vec<Range<u64>>,
}

impl Disk {
    /// Empties the cache as a power cut does. The same commands and seed leave the same image.
    ///
    /// With `torn`, one write of several sectors breaks off part way. That is the one which is
    /// `arriving`, given as an offset and its data, or else a cached one.
    pub fn cut_power(
        &mut self,
        keep: Keep,
        torn: bool,
        seed: u64,
        arriving: Option<(u64, &[u8])>,
    ) -> io::Result<CutSummary> {
        let mut cut = self.cut(keep, seed);
        let landed = arriving.filter(|_| torn).and_then(|(offset, data)| {
            let end = cut.tear(offset..offset + data.len() as u64, 0)?;
            Some((offset, &data[..(end - offset) as usize]))
        });
        cut.torn = torn && landed.is_none();
        let mut summary = self.apply(&cut)?;
        if let Some((offset, data)) = landed {
            self.writable(offset, data.len() as u64)?;
            self.image.write(offset, data)?;
            (self.unflushed, summary.torn) = (true, 1);
        }
        Ok(summary)
    }

    /// Empties the cache, and stays in use.
    #[doc(hidden)]
    pub fn lose_cache(&mut self, keep: Keep, seed: u64) -> io::Result<CacheLoss> {
        let cut = self.cut(keep, seed);
        let newest = Vec::from_iter(self.cache.newest());
        let lost = newest.iter().filter(|(_, index)| !cut.keeps(*index));
        let loss = CacheLoss {
            lost: lost.map(|(range, _)| range.clone()).collect(),
            covered: newest.into_iter().map(|(range, _)| range).collect(),
        };
        self.apply(&cut).map(|_| loss)
    }

    /// Drops one cached sector, if there is any, which `entropy` chooses.
    #[doc(hidden)]
    pub fn lose_cached_sector(&mut self, entropy: u64) -> CacheLoss {
        let size = u64::from(self.sector_size);
        let written = || {
            let newest = self.cache.newest();
            let written = newest.filter(|(_, index)| !self.cache.commands()[*index].is_trim());
            written.flat_map(|(range, _)| range.step_by(size as usize))
        };
        let chosen = entropy.checked_rem(written().count() as u64);
        let start = chosen.and_then(|index| written().nth(index as usize));
        let lost = Vec::from_iter(start.map(|start| start..start + size));
        (lost.iter()).for_each(|sector| self.cache.supersede(sector.clone()));
        CacheLoss {
            covered: lost.clone(),
            lost,
        }
    }

    fn cut(&self, keep: Keep, seed: u64) -> Cut {
        Cut {
            keep,
            torn: false,
            seed,
            physical_sector_size: self.physical_sector_size,
        }
    }

    fn apply(&mut self, cut: &Cut) -> io::Result<CutSummary> {
        let summary = cut.apply(&self.cache, &mut self.image);
        self.evicted |= !self.cache.commands().is_empty();
        self.cache.clear();
        summary
    }
}

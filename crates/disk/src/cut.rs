//! What a power cut leaves of the write cache.

use std::io;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::cache::WriteCache;
use crate::image::Image;

/// Which cached commands reach the image when the power fails.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keep {
    /// None of them.
    None,
    /// All of them.
    All,
    /// Each with even odds, by the seed.
    Random,
}

/// What became of the cached writes and trims at a power cut.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CutSummary {
    /// How many reached the image whole.
    pub kept: u64,
    /// How many did not reach it.
    pub lost: u64,
    /// How many reached it in part: at most one.
    pub torn: u64,
}

/// The parts into which a write can tear: its share of each physical sector that it touches.
pub fn atomic_parts(
    range: Range<u64>,
    physical_sector_size: u32,
) -> impl Iterator<Item = Range<u64>> {
    let size = u64::from(physical_sector_size);
    (range.start / size..range.end.div_ceil(size))
        .map(move |sector| range.start.max(sector * size)..range.end.min((sector + 1) * size))
}

pub(crate) struct Cut {
    pub(crate) keep: Keep,
    pub(crate) torn: bool,
    pub(crate) seed: u64,
    pub(crate) physical_sector_size: u32,
}

impl Cut {
    pub(crate) fn apply(
        &self,
        cache: &WriteCache,
        image: &mut dyn Image,
    ) -> io::Result<CutSummary> {
        let tear = self.torn.then(|| self.choose_tear(cache)).flatten();
        let mut summary = CutSummary::default();
        for (index, command) in cache.commands().iter().enumerate() {
            let (count, end) = match tear {
                Some((torn, end)) if torn == index => (&mut summary.torn, end),
                _ if self.keeps(index) => (&mut summary.kept, command.range.end),
                _ => (&mut summary.lost, command.range.start),
            };
            *count += 1;
            cache.write_back_part(command, command.range.start..end, image)?;
        }
        Ok(summary)
    }

    /// Whether the cached command with this index reaches the image.
    pub(crate) fn keeps(&self, index: usize) -> bool {
        match self.keep {
            Keep::None => false,
            Keep::All => true,
            Keep::Random => self.draw("keep", index, 2) == 0,
        }
    }

    /// Where the write with this index breaks off, if it has several sectors.
    pub(crate) fn tear(&self, range: Range<u64>, index: usize) -> Option<u64> {
        let parts = || atomic_parts(range.clone(), self.physical_sector_size);
        parts().nth(1)?;
        let last_part = parts().nth(self.draw("sectors", index, parts().count() - 1))?;
        Some(last_part.end)
    }

    /// The index of a write of several sectors, and the offset at which it breaks off.
    fn choose_tear(&self, cache: &WriteCache) -> Option<(usize, u64)> {
        let commands = cache.commands();
        let parts =
            |index: usize| atomic_parts(commands[index].range.clone(), self.physical_sector_size);
        let tearable: Vec<usize> = (0..commands.len())
            .filter(|&index| !commands[index].is_trim() && parts(index).nth(1).is_some())
            .collect();
        let newest = *tearable.last()?;
        let index = match self.keep {
            Keep::Random => tearable[self.draw("tear", 0, tearable.len())],
            Keep::None | Keep::All => newest,
        };
        Some((index, self.tear(commands[index].range.clone(), index)?))
    }

    /// A number below `bound`. A hash, unlike a generator, is the same in every release.
    fn draw(&self, purpose: &str, index: usize, bound: usize) -> usize {
        let stream = xxh3_64_with_seed(purpose.as_bytes(), self.seed);
        (xxh3_64_with_seed(&(index as u64).to_le_bytes(), stream) % bound as u64) as usize
    }
}

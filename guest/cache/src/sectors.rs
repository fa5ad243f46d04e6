//! The parts of a page, and where they lie on a device.

use core::ops::Range;

/// The bytes in a page: the unit of the pool's memory, and of replacement.
pub const PAGE_SIZE: usize = 4096;

/// The unit in which a page's state is kept, whatever the device's own sector size.
pub(crate) const SECTOR_SIZE: usize = 512;
pub(crate) const SECTORS_PER_PAGE: usize = PAGE_SIZE / SECTOR_SIZE;
pub(crate) const PAGE_BYTES: u64 = PAGE_SIZE as u64;

/// The size of a buffer: 512, 1024, 2048 or 4096 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockSize(u16);

impl BlockSize {
    /// The smallest size.
    pub const SECTOR: Self = Self(SECTOR_SIZE as u16);
    /// The largest size.
    pub const PAGE: Self = Self(PAGE_SIZE as u16);

    /// That size, if it is one of the four.
    pub const fn new(bytes: usize) -> Option<Self> {
        match bytes {
            512 | 1024 | 2048 | 4096 => Some(Self(bytes as u16)),
            _ => None,
        }
    }

    /// The size in bytes.
    pub const fn bytes(self) -> usize {
        self.0 as usize
    }

    fn sectors(self) -> usize {
        self.bytes() / SECTOR_SIZE
    }

    pub(crate) fn per_page(self) -> u64 {
        PAGE_BYTES >> self.0.trailing_zeros()
    }

    /// The page that holds `block`, and its part of that page.
    #[inline]
    pub(crate) fn locate(self, block: u64) -> (u64, Sectors) {
        if self == Self::PAGE {
            return (block, Sectors::all());
        }
        // Shifts, since a division would be a large part of a hit.
        let first = (block as usize).wrapping_mul(self.sectors()) % SECTORS_PER_PAGE;
        let index = block >> (PAGE_SIZE.ilog2() - self.0.trailing_zeros());
        (index, Sectors::span(first..first + self.sectors()))
    }

    /// The block that holds the first of `sectors` of page `index`: the reverse of `locate`.
    pub(crate) fn block_at(self, index: u64, sectors: Sectors) -> u64 {
        let first = index.saturating_mul(self.per_page());
        first.saturating_add((sectors.first() / self.sectors()) as u64)
    }

    /// The whole blocks that hold some of a page's `bytes`.
    pub(crate) fn covering(self, bytes: &Range<usize>) -> Sectors {
        self.blocks(bytes.start / self.bytes()..bytes.end.div_ceil(self.bytes()))
    }

    /// The blocks that lie wholly within a page's `bytes`.
    pub(crate) fn within(self, bytes: &Range<usize>) -> Sectors {
        self.blocks(bytes.start.div_ceil(self.bytes())..bytes.end / self.bytes())
    }

    /// The blocks of page `index` that hold none of a file's first `size` bytes.
    pub(crate) fn beyond(self, index: u64, size: u64) -> Sectors {
        let used = size.saturating_sub(index.saturating_mul(PAGE_BYTES));
        self.within(&(used.min(PAGE_BYTES) as usize..PAGE_SIZE))
    }

    fn blocks(self, blocks: Range<usize>) -> Sectors {
        Sectors::span(blocks.start * self.sectors()..blocks.end * self.sectors())
    }

    /// Cuts `sectors` at block boundaries.
    pub(crate) fn split(self, sectors: Sectors) -> impl Iterator<Item = Sectors> {
        (0..self.per_page())
            .map(move |block| self.locate(block).1 & sectors)
            .filter(|part| !part.is_empty())
    }
}

bitflags::bitflags! {
    /// A set of a page's sectors. A buffer is one of these, so sizes can be mixed in a page.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
    pub(crate) struct Sectors: u8 {
        const _ = !0;
    }
}

impl Sectors {
    #[inline]
    pub(crate) fn span(range: Range<usize>) -> Self {
        let below = |end: usize| Self::from_bits_retain(((1_u16 << end) - 1) as u8);
        below(range.end) - below(range.start)
    }

    pub(crate) fn one(sector: usize) -> Self {
        Self::from_bits_retain(1 << sector)
    }

    #[inline]
    pub(crate) fn first(self) -> usize {
        self.bits().trailing_zeros() as usize
    }

    /// One past the last sector.
    #[inline]
    pub(crate) fn end(self) -> usize {
        SECTORS_PER_PAGE - self.bits().leading_zeros() as usize
    }

    /// The page's bytes from the first sector to the last.
    #[inline]
    pub(crate) fn bytes(self) -> Range<usize> {
        self.first() * SECTOR_SIZE..self.end() * SECTOR_SIZE
    }

    pub(crate) fn each(mut self) -> impl Iterator<Item = usize> {
        core::iter::from_fn(move || {
            let sector = (!self.is_empty()).then(|| self.first())?;
            self -= Self::one(sector);
            Some(sector)
        })
    }

    /// Moves each sector up by `places`, wrapping round the page.
    pub(crate) fn rotated(self, places: usize) -> Self {
        Self::from_bits_retain(self.bits().rotate_left(places as u32))
    }
}

/// The number of a 512-byte sector on a device. It has a type of its own because block numbers,
/// page indexes and byte positions are all `u64` too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DeviceSector(u64);

impl DeviceSector {
    /// The first sector of one of the device's blocks.
    pub(crate) fn of_block(block: u64, size: BlockSize) -> Self {
        Self(block * size.sectors() as u64)
    }

    /// The first sector of one of the device's own pages.
    pub(crate) fn of_page(index: u64) -> Self {
        Self::of_block(index, BlockSize::PAGE)
    }

    pub(crate) fn plus(self, sectors: usize) -> Self {
        Self(self.0 + sectors as u64)
    }

    /// The index of the device's own page that holds it.
    pub(crate) fn page(self) -> u64 {
        self.0 / SECTORS_PER_PAGE as u64
    }

    /// Which of that page's sectors it is.
    pub(crate) fn place_in_page(self) -> usize {
        (self.0 % SECTORS_PER_PAGE as u64) as usize
    }

    /// Its first byte on the device.
    pub(crate) fn position(self) -> u64 {
        self.0 * SECTOR_SIZE as u64
    }
}

/// Sectors that are consecutive both in a page and on its device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    pub(crate) sectors: Sectors,
    /// The device's sector for the first of them.
    pub(crate) start: DeviceSector,
}

/// Where each sector of a page lies on its device. Holes, and parts not looked up, are unmapped.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Placement {
    pub(crate) mapped: Sectors,
    on_device: [DeviceSector; SECTORS_PER_PAGE],
}

impl Placement {
    /// These sectors of a device's own page.
    pub(crate) fn identity(index: u64, sectors: Sectors) -> Self {
        let first = DeviceSector::of_page(index);
        Self {
            mapped: sectors,
            on_device: core::array::from_fn(|sector| first.plus(sector)),
        }
    }

    pub(crate) fn add(&mut self, run: Run) {
        self.mapped |= run.sectors;
        for (nth, sector) in run.sectors.each().enumerate() {
            self.on_device[sector] = run.start.plus(nth);
        }
    }

    pub(crate) fn only(mut self, sectors: Sectors) -> Self {
        self.mapped &= sectors;
        self
    }

    /// What `other` does not already say.
    pub(crate) fn beyond(mut self, other: &Self) -> Self {
        for sector in (self.mapped & other.mapped).each() {
            let same = self.on_device[sector] == other.on_device[sector];
            self.mapped.set(Sectors::one(sector), !same);
        }
        self
    }

    pub(crate) fn runs(self) -> impl Iterator<Item = Run> {
        self.runs_until(|_| false)
    }

    /// Runs that each lie within one page of the device.
    pub(crate) fn runs_by_device_page(self) -> impl Iterator<Item = Run> {
        self.runs_until(|next| next.place_in_page() == 0)
    }

    fn runs_until(mut self, boundary: impl Fn(DeviceSector) -> bool) -> impl Iterator<Item = Run> {
        core::iter::from_fn(move || {
            let first = self.mapped.each().next()?;
            let start = self.on_device[first];
            let more = (first + 1..SECTORS_PER_PAGE)
                .take_while(|&sector| {
                    let next = start.plus(sector - first);
                    self.mapped.contains(Sectors::one(sector))
                        && self.on_device[sector] == next
                        && !boundary(next)
                })
                .count();
            let sectors = Sectors::span(first..first + 1 + more);
            self.mapped -= sectors;
            Some(Run { sectors, start })
        })
    }
}

/// The part of a longer transfer that falls in one page.
#[derive(Clone, Debug)]
pub(crate) struct PagePart {
    pub(crate) index: u64,
    pub(crate) bytes: Range<usize>,
}

/// Cuts `len` bytes at `position` at page boundaries. Their end must not overflow.
pub(crate) fn page_parts(mut position: u64, len: usize) -> impl Iterator<Item = PagePart> {
    let end = position + len as u64;
    core::iter::from_fn(move || {
        let index = position / PAGE_BYTES;
        let start = position % PAGE_BYTES;
        let len = (end - position).min(PAGE_BYTES - start);
        position += len;
        let bytes = start as usize..(start + len) as usize;
        (len > 0).then_some(PagePart { index, bytes })
    })
}

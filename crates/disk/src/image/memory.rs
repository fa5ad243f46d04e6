//! A sparse image on the heap.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::{Blocking, Image};
use crate::scatter::Scatter;

const PAGE: u64 = 4096;

#[derive(Default)]
pub(crate) struct MemoryImage {
    /// By offset.
    pages: BTreeMap<u64, Box<[u8; PAGE as usize]>>,
}

/// The offsets at which the pages that hold `range` can start.
fn page_starts(range: &Range<u64>) -> Range<u64> {
    range.start - range.start % PAGE..range.end
}

/// Which bytes of the page at `page` lie in `range`.
fn in_page(page: u64, range: &Range<u64>) -> Range<usize> {
    range.start.saturating_sub(page) as usize..(range.end - page).min(PAGE) as usize
}

impl Image for MemoryImage {
    fn read(&mut self, into: &Scatter, _: Blocking) -> io::Result<()> {
        into.fill_with_zeros();
        let range = into.range();
        for (&start, page) in self.pages.range(page_starts(&range)) {
            into.part(start..start + PAGE)
                .copy_from(&page[in_page(start, &range)]);
        }
        Ok(())
    }

    fn write(&mut self, offset: u64, mut data: &[u8]) -> io::Result<()> {
        let range = offset..offset + data.len() as u64;
        for start in page_starts(&range).step_by(PAGE as usize) {
            let page = self.pages.entry(start).or_insert_with(|| Box::new([0; _]));
            io::Read::read_exact(&mut data, &mut page[in_page(start, &range)])?;
        }
        Ok(())
    }

    fn zero(&mut self, range: Range<u64>) -> io::Result<()> {
        let emptied = self.pages.extract_if(page_starts(&range), |&start, page| {
            page[in_page(start, &range)].fill(0);
            **page == [0; _]
        });
        emptied.for_each(drop);
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        Ok(())
    }

    fn next_data(&mut self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        let first = self.pages.range(page_starts(&within)).next();
        let data = first.map(|(&start, _)| start.max(within.start)..within.end.min(start + PAGE));
        Ok(data.filter(|data| !data.is_empty()))
    }
}

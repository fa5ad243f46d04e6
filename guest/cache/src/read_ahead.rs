//! Read-ahead: a window that doubles while reads are sequential.
//!
//! The window is topped up when half of it has been used, so the device works on one large
//! request while the reader takes the previous one.

use alloc::vec::Vec;
use core::ops::Range;

use crate::pool::{Blocked, Channel, PageName, Pool};
use crate::sectors::{PAGE_BYTES, Sectors};
use crate::{AddressSpace, BlockMap};

const FIRST_WINDOW: u64 = 4;
const STREAMS: usize = 16;

/// The latest readers, newest first. Several can be at different places in one file.
pub(crate) struct Streams {
    streams: Vec<Stream>,
    max_window: u64,
}

#[derive(Clone, Copy)]
struct Stream {
    last: PageName,
    /// The first page that has not been asked for.
    frontier: u64,
    window: u64,
    /// Where its latest call ends.
    end: u64,
    /// It began at the start of the file, or one call went on from another.
    sequential: bool,
}

impl Streams {
    pub(crate) fn new(max_window: usize) -> Self {
        Self {
            streams: Vec::with_capacity(STREAMS),
            max_window: max_window as u64,
        }
    }

    /// Notes a read of `page` by a call that goes on to `end`, and returns what to read ahead.
    fn advance(&mut self, page: PageName, end: u64, cached: bool) -> Range<u64> {
        let next = page.index + 1;
        let known = self.streams.iter().position(|stream| {
            stream.last.space == page.space && page.index.wrapping_sub(stream.last.index) <= 1
        });
        let mut stream = match known {
            Some(position) => self.streams.remove(position),
            None => Stream {
                last: page,
                frontier: next,
                window: 0,
                end,
                sequential: page.index == 0,
            },
        };
        stream.sequential |= core::mem::replace(&mut stream.end, end) != end;
        let moved = known.is_none() || stream.last != page;
        if known.is_some() && moved && !cached && page.index < stream.frontier {
            // What was read ahead has been evicted unused: there is no room for this window.
            (stream.window, stream.frontier) = (stream.window / 4, next);
        }
        let start = stream.frontier.max(next);
        if moved && start - next <= stream.window / 2 {
            let guess = match stream.sequential {
                true => (2 * stream.window).max(FIRST_WINDOW),
                false => 0,
            };
            stream.window = guess.max(end - next).min(self.max_window);
            stream.frontier = start.max(next + stream.window);
        }
        stream.last = page;
        self.streams.truncate(STREAMS - 1);
        self.streams.insert(0, stream);
        start..stream.frontier
    }
}

impl AddressSpace {
    /// Reads ahead of a call that is at the first of `pages`. Errors are left for the reader to
    /// meet, if it gets that far.
    pub(crate) async fn read_ahead<M: BlockMap>(&self, map: &mut M, pages: Range<u64>) {
        let (cache, page) = (self.cache(), self.name(pages.start));
        let file_pages = map.size().div_ceil(PAGE_BYTES);
        let missing: Vec<u64> = cache.with(|pool| {
            let cached = pool.find(page).is_some();
            let window = pool.streams.advance(page, pages.end, cached);
            (window.start..window.end.min(file_pages))
                .filter(|&index| pool.find(self.name(index)).is_none())
                .collect()
        });

        // The map may sleep, so it is asked first: requests that go out together can be merged.
        let mut placements = Vec::with_capacity(missing.len());
        for index in missing {
            match self.look_up_page(map, index, Sectors::all()).await {
                Ok(placement) if placement.mapped.is_empty() => {}
                Ok(placement) => placements.push((self.name(index), placement)),
                Err(_) => break,
            }
        }
        for (page, placement) in placements {
            // A victim's write will end by itself, but a release may be up to this very task.
            let step = |pool: &mut Pool| match pool.read_ahead(page, placement) {
                Ok(()) => Ok(true),
                Err(Blocked::Sleep(victim @ Channel::Unlocked(_))) => Err(Blocked::Sleep(victim)),
                Err(_) => Ok(false),
            };
            if !cache.wait(step).await {
                break;
            }
        }
    }
}

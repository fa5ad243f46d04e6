//! Direct I/O, which bypasses the pool and stays coherent with it.

use alloc::vec::Vec;
use core::ops::Range;

use headcrash_rt::block::{self, IoError};

use crate::pool::{Access, Copies, RivalWrites};
use crate::sectors::{PagePart, Placement, Run, Sectors, page_parts};
use crate::space::{mapped_bytes, readable, short_count};
use crate::{AddressSpace, BlockMap, Error};

/// The most pages in a request, which bounds the DMA memory that it borrows.
const BATCH_PAGES: usize = 64;
const SCRUB_ATTEMPTS: usize = 4;

/// Bytes that are consecutive on the device, and in the caller's slice.
struct Stretch {
    position: u64,
    bytes: Range<usize>,
    /// The zeros around them that complete newly allocated blocks.
    padding: (usize, usize),
}

/// The requests for a batch of pages.
#[derive(Default)]
struct Stretches(Vec<Stretch>);

impl Stretches {
    /// Adds what `run` has of a page's bytes `wanted`, which start at `offset` of the slice.
    fn add(&mut self, run: Run, wanted: &Range<usize>, offset: usize, new: Sectors) {
        let whole = run.sectors.bytes();
        let (start, end) = (whole.start.max(wanted.start), whole.end.min(wanted.end));
        let pad = |sector, len| {
            if new.contains(Sectors::one(sector)) {
                len
            } else {
                0
            }
        };
        let next = Stretch {
            position: run.start.position() + (start - whole.start) as u64,
            bytes: offset + start - wanted.start..offset + end - wanted.start,
            padding: (
                pad(run.sectors.first(), start - whole.start),
                pad(run.sectors.end() - 1, whole.end - end),
            ),
        };
        match self.0.last_mut() {
            Some(last)
                if last.bytes.end == next.bytes.start
                    && last.position + last.bytes.len() as u64 == next.position =>
            {
                (last.bytes.end, last.padding.1) = (next.bytes.end, next.padding.1);
            }
            _ => self.0.push(next),
        }
    }
}

impl AddressSpace {
    /// [`read`](Self::read) from the device, at any alignment. Dirty copies are written first.
    pub async fn read_direct<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &mut [u8],
    ) -> Result<usize, M::Error> {
        let len = readable(map.size(), position, bytes.len());
        let (mut parts, mut done) = (page_parts(position, len), 0);
        let all = async {
            while done < len {
                let batch: Vec<_> = parts.by_ref().take(BATCH_PAGES).collect();
                done += self.read_batch(map, &batch, &mut bytes[done..]).await?;
            }
            Ok(())
        };
        let result = all.await;
        short_count(done, result)
    }

    async fn read_batch<M: BlockMap>(
        &self,
        map: &mut M,
        batch: &[PagePart],
        bytes: &mut [u8],
    ) -> Result<usize, M::Error> {
        let (mut stretches, mut len) = (Stretches::default(), 0);
        for part in batch {
            let sectors = self.block_size().covering(&part.bytes);
            let placement = self
                .superblock
                .look_up_page(map, part.index, sectors)
                .await?;
            self.write_copies(part.index, placement, Sectors::empty(), Copies::Keep)
                .await?;
            for run in placement.runs() {
                stretches.add(run, &part.bytes, len, Sectors::empty());
            }
            len += part.bytes.len();
        }
        bytes[..len].fill(0);
        for stretch in stretches.0 {
            self.cache().with(|pool| pool.stats.direct_requests += 1);
            let (io, into) = (self.cache().io(), &mut bytes[stretch.bytes]);
            let read = block::read_bytes(io, self.device(), stretch.position, into);
            read.await.map_err(Error::Io)?;
        }
        Ok(len)
    }

    /// [`write`](Self::write) to the device, at any alignment. Cached copies are dropped.
    pub async fn write_direct<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &[u8],
    ) -> Result<usize, M::Error> {
        self.prepare_write(map, position, bytes.len()).await?;
        let (mut parts, mut done) = (page_parts(position, bytes.len()), 0);
        let mut result = Ok(());
        while done < bytes.len() && result.is_ok() {
            let batch: Vec<_> = parts.by_ref().take(BATCH_PAGES).collect();
            result = self.write_batch(map, &batch, bytes, &mut done).await;
        }
        short_count(done, result)
    }

    async fn write_batch<M: BlockMap>(
        &self,
        map: &mut M,
        batch: &[PagePart],
        bytes: &[u8],
        done: &mut usize,
    ) -> Result<(), M::Error> {
        let (mut stretches, mut end) = (Stretches::default(), *done);
        let (mut pages, mut no_blocks) = (Vec::new(), None);
        for part in batch {
            let sectors = self.block_size().covering(&part.bytes);
            let blocks = self
                .superblock
                .allocate_page(map, part.index, sectors)
                .await;
            for run in blocks.placement.runs() {
                stretches.add(run, &part.bytes, end, blocks.new);
            }
            end += mapped_bytes(part, blocks.placement.mapped).len();
            pages.push((part.index, blocks.placement, blocks.new));
            if blocks.error.is_some() {
                no_blocks = blocks.error;
                break;
            }
        }
        let written = async {
            self.drop_copies(&pages).await?;
            for stretch in &stretches.0 {
                self.write_stretch(stretch, bytes).await?;
            }
            Ok(())
        };
        let written: Result<(), Error> = written.await;
        // Again, since a reader of the device may have cached the old contents meanwhile.
        let dropped = self.drop_copies(&pages).await;
        if let Err(error) = written.and(dropped) {
            for (index, placement, new) in pages {
                self.scrub(index, placement.only(new)).await;
            }
            return Err(error.into());
        }
        *done = end;
        no_blocks.map_or(Ok(()), Err)
    }

    async fn write_stretch(&self, stretch: &Stretch, bytes: &[u8]) -> Result<(), IoError> {
        let (io, (before, after)) = (self.cache().io(), stretch.padding);
        let data = &bytes[stretch.bytes.clone()];
        let mut buffer = (io.allocate(before + data.len() + after)).ok_or(IoError::NoMemory)?;
        buffer[..before].fill(0);
        buffer[before..][..data.len()].copy_from_slice(data);
        buffer[before + data.len()..].fill(0);
        self.cache().with(|pool| pool.stats.direct_requests += 1);
        let position = stretch.position - before as u64;
        block::write_block(io, self.device(), position, buffer)
            .await
            .1
    }

    /// Zeroes new blocks that a failed write left in the file, so that it does not show their
    /// previous owner's data: in the pool, where they stay dirty until written, or else directly.
    pub(crate) async fn scrub(&self, index: u64, new: Placement) {
        for run in new.runs() {
            // The caller has an error to report already, and a dead device would never let us go.
            for _ in 0..SCRUB_ATTEMPTS {
                if self
                    .zero_run(index, new.only(run.sectors), run)
                    .await
                    .is_ok()
                {
                    break;
                }
            }
        }
    }

    async fn zero_run(&self, index: u64, placement: Placement, run: Run) -> Result<(), Error> {
        let access = Access {
            needed: Sectors::empty(),
            new: run.sectors,
            placement,
            ..Access::reading(self.name(index), self.block_size(), run.sectors.bytes())
        };
        if let Ok(zeroed) = self.cache().acquire(&access).await {
            zeroed.mark_dirty();
            return Ok(());
        }
        self.drop_copies(&[(index, placement, run.sectors)]).await?;
        let zeros = Stretch {
            position: run.start.position(),
            bytes: 0..0,
            padding: (0, run.sectors.bytes().len()),
        };
        Ok(self.write_stretch(&zeros, &[]).await?)
    }

    async fn drop_copies(&self, pages: &[(u64, Placement, Sectors)]) -> Result<(), Error> {
        for &(index, placement, new) in pages {
            self.write_copies(index, placement, new, Copies::Drop)
                .await?;
        }
        Ok(())
    }

    async fn write_copies(
        &self,
        index: u64,
        placement: Placement,
        new: Sectors,
        copies: Copies,
    ) -> Result<(), Error> {
        let (name, mut writes) = (self.name(index), RivalWrites::NotStarted);
        self.cache()
            .run(|pool| pool.write_copies(name, placement, new, copies, &mut writes))
            .await
    }
}

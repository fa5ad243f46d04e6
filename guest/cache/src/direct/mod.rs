//! Direct I/O, which bypasses the pool and stays coherent with it.

mod stretch;

use alloc::vec::Vec;
use core::mem;
use core::ops::Range;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{IoError, Op};

use self::stretch::{Stretch, Stretches};
use crate::hold::Job;
use crate::pool::{Blocked, Copies, Pool, RivalWrites};
use crate::sectors::{PagePart, Placement, Sectors, page_parts};
use crate::space::{mapped_bytes, readable, short_count};
use crate::{AddressSpace, BlockMap, Error, OnLocked};

/// The most pages in a request, which bounds the DMA memory that it borrows.
const BATCH_PAGES: usize = 64;

/// The caller's memory.
enum Memory<'a, Slice> {
    /// It is copied, since a device may not be able to reach it.
    Ordinary(Slice),
    Dma(&'a mut DmaBuffer),
}

type Source<'a> = Memory<'a, &'a [u8]>;
type Destination<'a> = Memory<'a, &'a mut [u8]>;

impl Source<'_> {
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Ordinary(bytes) => bytes,
            Self::Dma(buffer) => buffer,
        }
    }
}

impl Destination<'_> {
    fn bytes(&mut self) -> &mut [u8] {
        match self {
            Self::Ordinary(bytes) => bytes,
            Self::Dma(buffer) => buffer,
        }
    }
}

/// Takes `bytes` out of a buffer, and returns them and what followed. [`rejoin`] undoes it.
fn cut(buffer: &mut DmaBuffer, bytes: &Range<usize>) -> (DmaBuffer, DmaBuffer) {
    let rest = buffer.split_off(bytes.end);
    (buffer.split_off(bytes.start), rest)
}

fn rejoin(buffer: &mut DmaBuffer, piece: DmaBuffer, rest: DmaBuffer) {
    let joined = buffer.join(piece).and_then(|()| buffer.join(rest));
    joined.expect("a request gives back the buffer that it was made from");
}

impl AddressSpace {
    /// [`read`](Self::read) from the device, at any alignment. Dirty copies are written first.
    pub async fn read_direct<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &mut [u8],
    ) -> Result<usize, M::Error> {
        self.read_into(map, position, Memory::Ordinary(bytes)).await
    }

    /// [`read_direct`](Self::read_direct) with no copy: the device fills `buffer`, which comes back.
    pub async fn read_dma<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        mut buffer: DmaBuffer,
    ) -> (DmaBuffer, Result<usize, M::Error>) {
        let result = self
            .read_into(map, position, Memory::Dma(&mut buffer))
            .await;
        (buffer, result)
    }

    async fn read_into<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        mut into: Destination<'_>,
    ) -> Result<usize, M::Error> {
        if self.has_operations {
            return self.read(map, position, into.bytes()).await;
        }
        let len = readable(map.size(), position, into.bytes().len());
        let (mut parts, mut done, mut result) = (page_parts(position, len), 0, Ok(()));
        while done < len && result.is_ok() {
            let batch: Vec<_> = parts.by_ref().take(BATCH_PAGES).collect();
            result = self.read_batch(map, &batch, &mut into, &mut done).await;
        }
        short_count(done, result)
    }

    async fn read_batch<M: BlockMap>(
        &self,
        map: &mut M,
        batch: &[PagePart],
        into: &mut Destination<'_>,
        done: &mut usize,
    ) -> Result<(), M::Error> {
        self.pay_zeros_in(batch).await?;
        let (mut stretches, mut end) = (Stretches::default(), *done);
        for part in batch {
            let sectors = self.block_size().covering(&part.bytes);
            let placement = self.look_up_page(map, part.index, sectors).await?;
            self.write_copies(part.index, placement, Sectors::empty(), Copies::Keep)
                .await?;
            for run in placement.runs() {
                stretches.add(run, &part.bytes, end, Sectors::empty());
            }
            end += part.bytes.len();
        }
        // What lies between the stretches is holes.
        let mut filled = *done;
        for stretch in &stretches.list {
            into.bytes()[filled..stretch.bytes.start].fill(0);
            self.read_stretch(stretch, into).await.map_err(Error::Io)?;
            filled = stretch.bytes.end;
        }
        into.bytes()[filled..end].fill(0);
        *done = end;
        Ok(())
    }

    async fn read_stretch(
        &self,
        stretch: &Stretch,
        into: &mut Destination<'_>,
    ) -> Result<(), IoError> {
        let read = |buffer| Job::start(self.cache(), self.id(), Op::Read, stretch.position, buffer);
        match into {
            Memory::Ordinary(bytes) => {
                let (buffer, result) = read(self.allocate(stretch.bytes.len())?).end().await;
                result.map(|()| bytes[stretch.bytes.clone()].copy_from_slice(&buffer))
            }
            Memory::Dma(buffer) => {
                let (piece, rest) = cut(buffer, &stretch.bytes);
                let (piece, result) = read(piece).end().await;
                rejoin(buffer, piece, rest);
                result
            }
        }
    }

    /// [`write`](Self::write) to the device, at any alignment. Cached copies are dropped.
    pub async fn write_direct<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        bytes: &[u8],
    ) -> Result<usize, M::Error> {
        self.write_from(map, position, Memory::Ordinary(bytes))
            .await
    }

    /// [`write_direct`](Self::write_direct) with no copy: the device reads `buffer`, which comes
    /// back. Only a page that ends or starts within a new block is copied, to pad that with zeros.
    pub async fn write_dma<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        mut buffer: DmaBuffer,
    ) -> (DmaBuffer, Result<usize, M::Error>) {
        let result = self
            .write_from(map, position, Memory::Dma(&mut buffer))
            .await;
        (buffer, result)
    }

    async fn write_from<M: BlockMap>(
        &self,
        map: &mut M,
        position: u64,
        mut from: Source<'_>,
    ) -> Result<usize, M::Error> {
        if self.has_operations {
            let written = self.write(map, position, from.bytes()).await?;
            return Ok(self.write_pages().await.map(|()| written)?);
        }
        let len = from.bytes().len();
        self.prepare_write(map, position, len).await?;
        let (mut parts, mut done, mut result) = (page_parts(position, len), 0, Ok(()));
        while done < len && result.is_ok() {
            let batch: Vec<_> = parts.by_ref().take(BATCH_PAGES).collect();
            result = self.write_batch(map, &batch, &mut from, &mut done).await;
        }
        short_count(done, result)
    }

    async fn write_batch<M: BlockMap>(
        &self,
        map: &mut M,
        batch: &[PagePart],
        from: &mut Source<'_>,
        done: &mut usize,
    ) -> Result<(), M::Error> {
        self.pay_zeros_in(batch).await?;
        let mut stretches = Stretches {
            list: Vec::new(),
            avoids_copies: matches!(from, Memory::Dma(_)),
        };
        let (mut pages, mut end, mut allocated) = (Vec::new(), *done, Ok(()));
        for part in batch {
            let sectors = self.block_size().covering(&part.bytes);
            let page;
            (page, allocated) = self.allocate_page(map, part.index, sectors).await;
            for run in page.placement.runs() {
                stretches.add(run, &part.bytes, end, page.new);
            }
            end += mapped_bytes(part, page.placement.mapped).len();
            pages.push(page);
            if allocated.is_err() {
                break;
            }
        }
        for page in &pages {
            self.write_copies(page.index, page.placement, page.new, Copies::Drop)
                .await?;
        }
        for stretch in &stretches.list {
            self.write_stretch(stretch, from).await?;
        }
        pages.into_iter().for_each(|page| page.filled());
        *done = end;
        allocated
    }

    async fn write_stretch(&self, stretch: &Stretch, from: &mut Source<'_>) -> Result<(), Error> {
        let (before, after) = stretch.padding;
        if let (Memory::Dma(buffer), (0, 0)) = (&mut *from, stretch.padding) {
            let (mut piece, rest) = cut(buffer, &stretch.bytes);
            let result = self.write_request(stretch.position, &mut piece).await;
            rejoin(buffer, piece, rest);
            return result;
        }
        let data = &from.bytes()[stretch.bytes.clone()];
        let mut buffer = self.allocate(before + data.len() + after)?;
        buffer[..before].fill(0);
        buffer[before..][..data.len()].copy_from_slice(data);
        buffer[before + data.len()..].fill(0);
        self.write_request(stretch.position - before as u64, &mut buffer)
            .await
    }

    /// Nothing caches these bytes from when the write starts until it ends, even if this is dropped.
    async fn write_request(&self, position: u64, buffer: &mut DmaBuffer) -> Result<(), Error> {
        let (end, mut writes) = (position + buffer.len() as u64, RivalWrites::NotStarted);
        let start = |pool: &mut Pool| -> Result<_, Blocked> {
            pool.drop_late_copies(self.device(), position..end, &mut writes)?;
            Ok(pool.start_job(self.id(), Op::Write, position, mem::take(buffer)))
        };
        let job = Job::started(self.cache(), self.cache().run(start).await?);
        let result;
        (*buffer, result) = job.end().await;
        Ok(result?)
    }

    /// Direct I/O makes no access to its pages, which would have paid them their zeros.
    async fn pay_zeros_in(&self, batch: &[PagePart]) -> Result<(), Error> {
        let wanted = |index| match batch.iter().any(|part| part.index == index) {
            true => Sectors::all(),
            false => Sectors::empty(),
        };
        self.pay_zeros(OnLocked::Wait, wanted).await
    }

    fn allocate(&self, len: usize) -> Result<DmaBuffer, IoError> {
        self.cache().io().allocate(len).ok_or(IoError::NoMemory)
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

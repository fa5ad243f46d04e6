//! A block device for the FAT crate, on the uncached path or through the cache.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::pin::Pin;
use core::task::{Context, Poll, ready};

use hadris_io::{ErrorType, FsResult};
use hadris_storage::async_::BlockDevice;
use hadris_storage::{BlockIndex, BlockSize};
use headcrash_cache::Cache;
use headcrash_rt::SpinLock;
use headcrash_rt::block::{self, BlockIo, DeviceId, IoError, Op};

use crate::{Error, Result};

const SECTOR: BlockSize = BlockSize::new(512).expect("512 is not zero");

/// How FAT reaches its device.
#[derive(Clone)]
pub enum Route {
    /// Straight to the queue, so that writes keep their order.
    Uncached(Arc<dyn BlockIo>),
    /// Through the cache.
    Cached(Cache),
}

/// Its clones wait for each other's cancelled transfers.
#[derive(Clone)]
pub(super) struct Device {
    route: Route,
    id: DeviceId,
    sectors: u64,
    /// An uncached write or flush whose caller was cancelled. The next transfer waits for it.
    orphan: Arc<SpinLock<Option<(Op, Transfer)>>>,
    /// An orphan's error, for the next flush to report.
    unreported: Option<Error>,
    /// Why the drive failed an uncached flush. It has lost writes, so no later one can succeed.
    loss: Option<Error>,
}

/// A transfer in progress, which gives the bytes that it read. The FAT crate lends its buffer only
/// for one poll at a time, so the transfer has its own.
type Transfer = Pin<Box<dyn Future<Output = Result<Vec<u8>>> + Send>>;

impl Device {
    pub(super) fn new(route: Route, id: DeviceId) -> Result<Self> {
        let sectors = match &route {
            Route::Uncached(io) => {
                io.geometry(id).ok_or(IoError::NoDevice)?.bytes() / u64::from(SECTOR.get())
            }
            Route::Cached(cache) => cache
                .superblock(id, headcrash_cache::BlockSize::SECTOR)?
                .blocks(),
        };
        Ok(Self {
            route,
            id,
            sectors,
            orphan: Arc::new(SpinLock::new(None)),
            unreported: None,
            loss: None,
        })
    }

    /// Changes the bytes from `position` to the end of their sector.
    pub(super) async fn edit(&mut self, position: u64, edit: impl FnOnce(&mut [u8])) -> Result<()> {
        let mut bytes = [0; SECTOR.get() as usize];
        let size = u64::from(SECTOR.get());
        let sector = BlockIndex::new(position / size);
        self.read_blocks(sector, &mut bytes).await?;
        edit(&mut bytes[(position % size) as usize..]);
        Ok(self.write_blocks(sector, &bytes).await?)
    }

    fn read(&self, first: BlockIndex, length: usize) -> Transfer {
        let (route, id, at) = (self.route.clone(), self.id, position(first));
        Box::pin(async move {
            let mut bytes = vec![0; length];
            match route {
                Route::Uncached(io) => block::read_bytes(&*io, id, at, &mut bytes).await?,
                Route::Cached(cache) => cache.read(id, at, &mut bytes).await?,
            }
            Ok(bytes)
        })
    }

    fn write(&self, first: BlockIndex, bytes: Vec<u8>) -> Transfer {
        let (route, id, at) = (self.route.clone(), self.id, position(first));
        Box::pin(async move {
            match route {
                Route::Uncached(io) => block::write_bytes(&*io, id, at, &bytes).await?,
                Route::Cached(cache) => cache.write(id, at, &bytes).await?,
            }
            Ok(Vec::new())
        })
    }

    fn sync(&self) -> Transfer {
        let (route, id) = (self.route.clone(), self.id);
        Box::pin(async move {
            match route {
                Route::Uncached(io) => block::flush(&*io, id).await?,
                Route::Cached(cache) => cache.sync_dev(id).await?,
            }
            Ok(Vec::new())
        })
    }

    /// Starts a transfer or polls it, and at its end copies what it read into `bytes`.
    fn advance(
        &mut self,
        state: &mut Option<(Op, Transfer)>,
        context: &mut Context<'_>,
        bytes: &mut [u8],
        start: impl FnOnce(&Self) -> (Op, Transfer),
    ) -> Poll<FsResult<(), Error>> {
        ready!(self.finish_orphan(context));
        let (op, transfer) = state.get_or_insert_with(|| start(self));
        let (op, mut result) = (*op, ready!(transfer.as_mut().poll(context)));
        *state = None;
        if op == Op::Flush && self.is_uncached() {
            self.note_flush(&result);
            let earlier = self.unreported.take().or(self.loss.clone());
            result = earlier.map_or(result, Err);
        }
        let read = result.map_err(|error| hadris_io::Error::device(error, "I/O error"))?;
        bytes.copy_from_slice(&read);
        Poll::Ready(Ok(()))
    }

    fn finish_orphan(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let (op, result) = match &mut *self.orphan.lock() {
            Some((op, transfer)) => (*op, ready!(transfer.as_mut().poll(context))),
            None => return Poll::Ready(()),
        };
        *self.orphan.lock() = None;
        match op {
            Op::Flush => self.note_flush(&result),
            _ => self.unreported = self.unreported.take().or(result.err()),
        }
        Poll::Ready(())
    }

    fn note_flush(&mut self, result: &Result<Vec<u8>>) {
        if let Err(error @ Error::Io(cause)) = result
            && cause.is_from_drive()
        {
            self.loss.get_or_insert(error.clone());
        }
    }

    /// On the other route, the cache keeps track of errors.
    fn is_uncached(&self) -> bool {
        matches!(self.route, Route::Uncached(_))
    }
}

fn position(sector: BlockIndex) -> u64 {
    sector.get() * u64::from(SECTOR.get())
}

impl ErrorType for Device {
    type Error = Error;
}

impl BlockDevice for Device {
    type State = Option<(Op, Transfer)>;

    fn block_size(&self) -> BlockSize {
        SECTOR
    }

    fn block_count(&self) -> u64 {
        self.sectors
    }

    fn writable(&self) -> bool {
        true
    }

    fn poll_read_blocks(
        &mut self,
        state: &mut Self::State,
        context: &mut Context<'_>,
        first: BlockIndex,
        bytes: &mut [u8],
    ) -> Poll<FsResult<(), Error>> {
        let len = bytes.len();
        self.advance(state, context, bytes, |it| (Op::Read, it.read(first, len)))
    }

    fn poll_write_blocks(
        &mut self,
        state: &mut Self::State,
        context: &mut Context<'_>,
        first: BlockIndex,
        bytes: &[u8],
    ) -> Poll<FsResult<(), Error>> {
        let start = |it: &Self| (Op::Write, it.write(first, bytes.to_vec()));
        self.advance(state, context, &mut [], start)
    }

    fn poll_flush(
        &mut self,
        state: &mut Self::State,
        context: &mut Context<'_>,
    ) -> Poll<FsResult<(), Error>> {
        self.advance(state, context, &mut [], |it| (Op::Flush, it.sync()))
    }

    fn cancel(&mut self, state: &mut Self::State) {
        if let Some(orphan @ (Op::Write | Op::Flush, _)) = state.take()
            && self.is_uncached()
        {
            *self.orphan.lock() = Some(orphan);
        }
    }
}

#[cfg(test)]
mod tests {
    use core::task::Waker;

    use headcrash_rt::block::{OneDisk, Request};

    use super::*;

    /// Cancels `op`, which then fails. Says which of the next two flushes succeed.
    fn flushes_after_cancelling(op: Op) -> [bool; 2] {
        let waiting = Arc::new(SpinLock::<Vec<Request>>::default());
        let queue = waiting.clone();
        let disk = OneDisk::new(8, move |request| queue.lock().push(request));
        let mut device = Device::new(Route::Uncached(disk), DeviceId(0)).unwrap();
        let (context, mut state) = (&mut Context::from_waker(Waker::noop()), None);
        let first = match op {
            Op::Flush => device.poll_flush(&mut state, context),
            _ => device.poll_write_blocks(&mut state, context, BlockIndex::new(0), &[1; 512]),
        };
        assert!(first.is_pending());
        device.cancel(&mut state);
        waiting.lock().remove(0).complete(Err(IoError::Aborted));
        [(); 2].map(|()| {
            assert!(device.poll_flush(&mut state, context).is_pending());
            waiting.lock().remove(0).complete(Ok(()));
            matches!(device.poll_flush(&mut state, context), Poll::Ready(Ok(())))
        })
    }

    #[test]
    fn a_cancelled_write_that_fails_is_reported_once() {
        assert_eq!(flushes_after_cancelling(Op::Write), [false, true]);
    }

    #[test]
    fn a_failed_flush_is_final_even_if_it_was_cancelled() {
        assert_eq!(flushes_after_cancelling(Op::Flush), [false, false]);
    }
}

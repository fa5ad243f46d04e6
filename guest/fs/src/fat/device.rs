//! A block device for the FAT crate, on the uncached path or through the cache.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::pin::Pin;
use core::task::{Context, Poll};

use hadris_io::{ErrorType, FsResult};
use hadris_storage::async_::BlockDevice;
use hadris_storage::{BlockIndex, BlockSize};
use headcrash_cache::Cache;
use headcrash_rt::block::{self, BlockIo, DeviceId, IoError};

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

pub(super) struct Device {
    route: Route,
    id: DeviceId,
    sectors: u64,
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
        Ok(Self { route, id, sectors })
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
}

fn position(sector: BlockIndex) -> u64 {
    sector.get() * u64::from(SECTOR.get())
}

/// Polls a transfer, and at its end copies what it read into `bytes`.
fn advance(
    transfer: &mut Transfer,
    context: &mut Context<'_>,
    bytes: &mut [u8],
) -> Poll<FsResult<(), Error>> {
    transfer.as_mut().poll(context).map(|result| {
        let read = result.map_err(|error| hadris_io::Error::device(error, "I/O error"))?;
        bytes.copy_from_slice(&read);
        Ok(())
    })
}

impl ErrorType for Device {
    type Error = Error;
}

impl BlockDevice for Device {
    type State = Option<Transfer>;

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
        let transfer = state.get_or_insert_with(|| self.read(first, bytes.len()));
        advance(transfer, context, bytes)
    }

    fn poll_write_blocks(
        &mut self,
        state: &mut Self::State,
        context: &mut Context<'_>,
        first: BlockIndex,
        bytes: &[u8],
    ) -> Poll<FsResult<(), Error>> {
        let transfer = state.get_or_insert_with(|| self.write(first, bytes.to_vec()));
        advance(transfer, context, &mut [])
    }

    fn poll_flush(
        &mut self,
        state: &mut Self::State,
        context: &mut Context<'_>,
    ) -> Poll<FsResult<(), Error>> {
        advance(state.get_or_insert_with(|| self.sync()), context, &mut [])
    }

    fn cancel(&mut self, state: &mut Self::State) {
        *state = None;
    }
}

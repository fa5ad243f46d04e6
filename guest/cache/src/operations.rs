//! Files whose pages are not simply blocks of their device: the file system reads and writes them.

use alloc::boxed::Box;
use alloc::sync::Arc;
use core::pin::Pin;

use headcrash_rt::Runtime;
use headcrash_rt::block::{IoError, Op, Request};

use crate::{Allocation, BlockMap, Error, PAGE_SIZE};

/// The future of a call of [`PageOperations`].
pub type PageIo<'a> = Pin<Box<dyn Future<Output = Result<(), IoError>> + Send + 'a>>;

/// A file's own way to read and write its pages, as for one that is compressed or encrypted.
/// See [`Superblock::address_space_with`](crate::Superblock::address_space_with).
///
/// Each call runs as a task of its own, with its page locked. It stands in for a driver: the cache
/// may be waiting for it to make room. So it must reach the device by the
/// [uncached path](headcrash_rt::block::read_bytes), and not through this cache.
pub trait PageOperations: Send + Sync {
    /// Fills all of the page at `index`.
    fn read_page<'a>(&'a self, index: u64, page: &'a mut [u8]) -> PageIo<'a>;

    /// Stores the page at `index`. After an error it stays dirty. A sync then flushes the device.
    fn write_page<'a>(&'a self, index: u64, page: &'a [u8]) -> PageIo<'a>;
}

/// What [`FileSize`] gives for every block. It lies past the end of any device, and is not all
/// ones, which a damaged map may give.
pub(crate) const NO_BLOCK: u64 = u64::MAX - 1;

/// The [`BlockMap`] to lend to calls on a file that has [`PageOperations`]: its length in bytes.
///
/// It names no block of the device. So on any other file, a call that needs a block fails with
/// [`Error::NoPageOperations`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FileSize(pub u64);

impl BlockMap for FileSize {
    type Error = Error;

    fn size(&self) -> u64 {
        self.0
    }

    async fn lookup(&mut self, _page: u64) -> Result<Option<u64>, Error> {
        Ok(Some(NO_BLOCK))
    }

    async fn allocate(&mut self, page: u64) -> Result<Allocation, Error> {
        Ok(match page < self.0.div_ceil(PAGE_SIZE as u64) {
            true => Allocation::Existing(NO_BLOCK),
            false => Allocation::New(NO_BLOCK),
        })
    }
}

pub(crate) fn start(
    runtime: &Runtime,
    operations: Arc<dyn PageOperations>,
    index: u64,
    mut request: Request,
) {
    runtime.spawn(async move {
        let result = match request.op {
            Op::Read => operations.read_page(index, &mut request.buffer).await,
            _ => operations.write_page(index, &request.buffer).await,
        };
        request.complete(result);
    });
}

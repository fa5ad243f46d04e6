//! The cache as plain functions, for a kernel that has threads and no executor.

use alloc::sync::Arc;

use headcrash_rt::block::{BlockIo, DeviceId};
use headcrash_rt::{Blocking, Threads};

use crate::{Buffer, Cache, Error, Settings, SettingsError};

/// A [`Cache`] whose calls put the calling thread to sleep. Clones share it.
///
/// It has the classic calls. [`wait`](Self::wait) makes any other.
pub struct BlockingCache<T: Threads> {
    cache: Cache,
    threads: Arc<Blocking<T>>,
}

impl<T: Threads> Clone for BlockingCache<T> {
    fn clone(&self) -> Self {
        Self {
            cache: self.cache.clone(),
            threads: self.threads.clone(),
        }
    }
}

impl<T: Threads> BlockingCache<T> {
    /// [`Cache::new`].
    pub fn new(
        threads: T,
        io: Arc<dyn BlockIo>,
        settings: Settings,
    ) -> Result<Self, SettingsError> {
        let threads = Arc::new(Blocking::new(threads));
        let cache = Cache::new(io, threads.runtime(), settings)?;
        Ok(Self { cache, threads })
    }

    /// Gives the calling thread to the flushers, and to any [`PageOperations`](crate::PageOperations).
    /// Without one, a dirty block is written only by a sync, by a writer at the limit, or as a victim.
    pub fn serve(&self) -> ! {
        self.threads.serve()
    }

    /// The cache itself.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// Sleeps until a call on the cache, or on one of its files, is done.
    #[inline]
    pub fn wait<F: Future>(&self, call: F) -> F::Output {
        self.threads.block_on(call)
    }

    /// [`Cache::getblk`].
    pub fn getblk(&self, device: DeviceId, block: u64) -> Result<Buffer, Error> {
        self.wait(self.cache.getblk(device, block))
    }

    /// [`Cache::bread`].
    #[inline]
    pub fn bread(&self, device: DeviceId, block: u64) -> Result<Buffer, Error> {
        self.wait(self.cache.bread(device, block))
    }

    /// [`Cache::breada`].
    pub fn breada(
        &self,
        device: DeviceId,
        block: u64,
        ahead: impl IntoIterator<Item = u64>,
    ) -> Result<Buffer, Error> {
        self.wait(self.cache.breada(device, block, ahead))
    }

    /// [`Buffer::bwrite`].
    pub fn bwrite(&self, buffer: Buffer) -> Result<(), Error> {
        self.wait(buffer.bwrite())
    }

    /// [`Buffer::bdwrite`].
    pub fn bdwrite(&self, buffer: Buffer) {
        self.wait(buffer.bdwrite());
    }

    /// [`Buffer::brelse`].
    pub fn brelse(&self, buffer: Buffer) -> Result<(), Error> {
        self.wait(buffer.brelse())
    }

    /// [`Cache::sync`].
    pub fn sync(&self) -> Result<(), Error> {
        self.wait(self.cache.sync())
    }
}

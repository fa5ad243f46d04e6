//! A file system's view of its device.

use alloc::boxed::Box;
use alloc::sync::{Arc, Weak};
use core::pin::Pin;

use headcrash_rt::block::DeviceId;

use crate::buffer::Address;
use crate::pool::Pool;
use crate::{AddressSpace, BlockSize, Buffer, BufferRef, Cache, Error, PageOperations};

/// What the cache asks of a mounted file system.
pub trait SuperOperations: Send + Sync {
    /// Copies the superblock, and whatever else is kept outside the cache, into buffers, and
    /// starts their writes with [`Buffer::bawrite`].
    ///
    /// Flushers and syncs call it after [`Superblock::mark_dirty`], perhaps at the same time.
    /// [`Cache::invalidate_buffers`] drops the future of a call that is under way.
    fn write_super(&self) -> Pin<Box<dyn Future<Output = Result<(), Error>> + Send + '_>>;
}

/// A device with a file system's block size.
#[derive(Clone, Debug)]
pub struct Superblock {
    cache: Cache,
    device: DeviceId,
    block_size: BlockSize,
    blocks: u64,
}

impl Cache {
    /// A view of `device` in blocks of `block_size`. Views of different sizes stay coherent.
    pub fn superblock(&self, device: DeviceId, block_size: BlockSize) -> Result<Superblock, Error> {
        let (_, geometry) = self.open(device)?;
        Ok(Superblock {
            cache: self.clone(),
            device,
            block_size,
            blocks: geometry.bytes() / block_size.bytes() as u64,
        })
    }
}

impl Superblock {
    /// The cache.
    pub fn cache(&self) -> &Cache {
        &self.cache
    }

    /// The device.
    pub fn device(&self) -> DeviceId {
        self.device
    }

    /// The size of a block.
    pub fn block_size(&self) -> BlockSize {
        self.block_size
    }

    /// The number of whole blocks on the device.
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    fn address(&self, number: u64) -> Address {
        let (device, size) = (self.device, self.block_size);
        Address {
            device,
            number,
            size,
        }
    }

    /// [`Cache::getblk`].
    pub async fn sb_getblk(&self, block: u64) -> Result<Buffer, Error> {
        self.cache.get_block(self.address(block)).await
    }

    /// [`Cache::bread`].
    pub async fn sb_bread(&self, block: u64) -> Result<Buffer, Error> {
        self.sb_breada(block, []).await
    }

    /// [`Cache::breada`].
    pub async fn sb_breada(
        &self,
        block: u64,
        ahead: impl IntoIterator<Item = u64>,
    ) -> Result<Buffer, Error> {
        self.cache.read_block(self.address(block), ahead).await
    }

    /// [`Cache::find_get_block`].
    pub fn sb_find_get_block(&self, block: u64) -> Option<BufferRef> {
        self.cache
            .find_get_block(self.device, block, self.block_size)
    }

    /// Drops the buffer of a block that has been freed, dirty or not, once it is unlocked.
    pub async fn bforget(&self, block: u64) {
        if let Ok(block) = self.cache.block(self.address(block)) {
            self.cache
                .wait(|pool| pool.forget(block.page, block.sectors))
                .await;
        }
    }

    /// The pages of a file. They outlive the handle, and the same number finds them again: so
    /// [`truncate`](AddressSpace::truncate) a file to nothing when it is deleted.
    pub fn address_space(&self, inode: u64) -> AddressSpace {
        AddressSpace::open(self, Some(inode))
    }

    /// [`address_space`](Self::address_space), for a file whose pages `operations` read and write.
    /// They are kept for as long as the file has a page or a handle, or until this call replaces them.
    /// Its pages may be evicted at any time, so open such a file with this call every time.
    ///
    /// # Panics
    ///
    /// If the file has pages or handles from before it had any.
    pub fn address_space_with(
        &self,
        inode: u64,
        operations: Arc<dyn PageOperations>,
    ) -> AddressSpace {
        AddressSpace::open_with(self.clone(), inode, operations)
            .unwrap_or_else(|| panic!("file {inode} is in use without page operations"))
    }

    /// For the end of an unmount: does what [`Cache::sync_dev`] does, if that would be anything,
    /// and then forgets the pages of the device's files and its clean buffers.
    ///
    /// It never forgets what is dirty, even if it fails or is dropped. It waits for
    /// [`write_super`](SuperOperations::write_super), so its caller must hold no lock that the latter takes.
    pub async fn unmount(&self) -> Result<(), Error> {
        let (cache, device) = (&self.cache, self.device);
        let needs_sync = || cache.with(|pool| pool.needs_sync(device));
        loop {
            // A flusher's call may be under way too, and must not write after this returns.
            let mut result = cache.write_super(device).await;
            cache.wait_for_write_super(device).await;
            if needs_sync() {
                result = result.and(cache.sync_dev(device).await);
            }
            result?;
            // The holder of a page may leave more to write.
            let mut was_busy = false;
            for file in AddressSpace::open_each(self, Pool::inodes) {
                was_busy |= file.remove_clean_pages().await;
            }
            if !(was_busy && needs_sync()) {
                break;
            }
        }
        cache.with(|pool| pool.forget_clean(device));
        Ok(())
    }

    /// Sets the file system that writes this device's superblock.
    pub fn set_operations(&self, operations: Weak<dyn SuperOperations>) {
        self.cache
            .with(|pool| pool.device(self.device).operations = Some(operations));
    }

    /// Asks for a call of [`write_super`](SuperOperations::write_super), at the flushers' next
    /// round or the next sync.
    pub fn mark_dirty(&self) {
        self.cache.with(|pool| {
            let superblock = &mut pool.device(self.device).superblock;
            let first = !superblock.is_owed();
            superblock.add();
            pool.outbox.wake_flushers |= first;
        });
    }
}

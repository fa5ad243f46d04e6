//! Buffers: a device's blocks, by number.

use alloc::vec::Vec;
use core::fmt;
use core::ops::{Deref, DerefMut};

use headcrash_rt::block::{DeviceId, IoError, Urgency};

use crate::hits::DevicePage;
use crate::hold::Hold;
use crate::pool::{Access, PageName, Pool, Target};
use crate::sectors::{Placement, Sectors};
use crate::{AddressSpace, BlockSize, Cache, Error, PAGE_SIZE, Writes};

/// What a change to a file's metadata is worth.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// Only timestamps, which [`fdatasync`](AddressSpace::fdatasync) need not write.
    Times,
    /// Something that is needed to find the file's data, such as its size or an indirect block.
    Essential,
}

/// A block, as a caller names it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Address {
    pub(crate) device: DeviceId,
    pub(crate) number: u64,
    pub(crate) size: BlockSize,
}

impl Address {
    fn sectors(self) -> Sectors {
        self.size.locate(self.number).1
    }
}

/// A block that is known to lie within its device.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Block {
    size: BlockSize,
    pub(crate) page: PageName,
    pub(crate) sectors: Sectors,
}

impl Block {
    fn access(self, needed: Sectors) -> Access {
        Access {
            needed,
            placement: self.placement(),
            ..Access::reading(self.page, self.size, self.sectors.bytes())
        }
    }

    fn placement(self) -> Placement {
        Placement::identity(self.page.index, self.sectors)
    }
}

impl Cache {
    /// The one buffer of a block, without reading it. It is zeroed unless its contents are cached.
    ///
    /// As its caller is about to write, it first waits while too much of the pool is dirty.
    pub async fn getblk(&self, device: DeviceId, block: u64) -> Result<Buffer, Error> {
        self.get_block(self.address(device, block)).await
    }

    /// The buffer of a block, read if need be: once, however many tasks ask.
    #[inline]
    pub async fn bread(&self, device: DeviceId, block: u64) -> Result<Buffer, Error> {
        let address = self.address(device, block);
        match self.hit(address) {
            Some(buffer) => Ok(buffer),
            None => self.read_through_pool(address, []).await,
        }
    }

    /// [`bread`](Self::bread), which also starts to read the blocks `ahead` if there is room.
    /// It waits for none of them, and their errors are ignored.
    pub async fn breada(
        &self,
        device: DeviceId,
        block: u64,
        ahead: impl IntoIterator<Item = u64>,
    ) -> Result<Buffer, Error> {
        self.read_block(self.address(device, block), ahead).await
    }

    /// Reads blocks together, and copies them into `page` in order. Holes, and what is left of
    /// the page, are zero.
    ///
    /// # Panics
    ///
    /// If the blocks do not fit in a page.
    pub async fn bread_page(
        &self,
        device: DeviceId,
        blocks: &[Option<u64>],
        page: &mut [u8; PAGE_SIZE],
    ) -> Result<(), Error> {
        let size = self.settings().block_size.bytes();
        assert!(
            blocks.len() <= PAGE_SIZE / size,
            "{} blocks of {size} bytes do not fit in a page",
            blocks.len()
        );
        page.fill(0);
        for (slot, part) in page.chunks_mut(size).enumerate().take(blocks.len()) {
            if let Some(block) = blocks[slot] {
                let rest = blocks[slot + 1..].iter().flatten().copied();
                part.copy_from_slice(&self.breada(device, block, rest).await?);
            }
        }
        Ok(())
    }

    /// The buffer of a block if its contents are cached. It neither allocates, reads nor waits.
    pub fn find_get_block(
        &self,
        device: DeviceId,
        block: u64,
        size: BlockSize,
    ) -> Option<BufferRef> {
        let number = block;
        let address = Address {
            device,
            number,
            size,
        };
        let block = self.block(address).ok()?;
        let frame = self.with(|pool| {
            let frame = pool.find(block.page);
            let frame = frame.filter(|&id| pool.frame(id).valid.contains(block.sectors))?;
            pool.begin_use(frame, &block.access(block.sectors));
            pool.share(frame, block.sectors);
            Some(frame)
        })?;
        let hold = Hold::unlocked(self, frame);
        Some(BufferRef { hold, address })
    }

    #[inline]
    fn address(&self, device: DeviceId, number: u64) -> Address {
        let size = self.settings().block_size;
        Address {
            device,
            number,
            size,
        }
    }

    pub(crate) fn block(&self, address: Address) -> Result<Block, Error> {
        let Address { number, size, .. } = address;
        let (space, geometry) = self.open(address.device)?;
        if number >= geometry.bytes() / size.bytes() as u64 {
            return Err(IoError::OutOfRange.into());
        }
        let (index, sectors) = size.locate(number);
        let page = PageName { space, index };
        Ok(Block {
            size,
            page,
            sectors,
        })
    }

    /// The buffer of a block, if it is cached, unlocked and of no concern to the pool.
    #[inline]
    fn hit(&self, address: Address) -> Option<Buffer> {
        let (device, (index, sectors)) = (address.device, address.size.locate(address.number));
        let hold = Hold::hit(self, DevicePage { device, index }, sectors)?;
        Some(Buffer { hold, address })
    }

    pub(crate) async fn get_block(&self, address: Address) -> Result<Buffer, Error> {
        if !self.was_at_dirty_limit()
            && let Some(buffer) = self.hit(address)
        {
            return Ok(buffer);
        }
        let block = self.block(address)?;
        self.throttle().await;
        let hold = self.acquire(&block.access(Sectors::empty())).await?;
        Ok(Buffer { hold, address })
    }

    pub(crate) async fn read_block(
        &self,
        address: Address,
        ahead: impl IntoIterator<Item = u64>,
    ) -> Result<Buffer, Error> {
        // More would only push each other out.
        let room = self.settings().pages.div_ceil(2) * address.size.per_page() as usize;
        let ahead: Vec<Block> = (ahead.into_iter().take(room))
            .filter_map(|number| self.block(Address { number, ..address }).ok())
            .collect();
        match ahead.is_empty().then(|| self.hit(address)).flatten() {
            Some(buffer) => Ok(buffer),
            None => self.read_through_pool(address, ahead).await,
        }
    }

    async fn read_through_pool(
        &self,
        address: Address,
        ahead: impl AsRef<[Block]>,
    ) -> Result<Buffer, Error> {
        let (block, ahead) = (self.block(address)?, ahead.as_ref());
        let read_ahead = |pool: &mut Pool| {
            for block in ahead {
                if pool.read_ahead(block.page, block.placement()).is_err() {
                    break;
                }
            }
        };
        let access = block.access(block.sectors);
        let hold = self.acquire_and(&access, read_ahead).await?;
        Ok(Buffer { hold, address })
    }
}

/// A locked block, which dereferences to its bytes. Dropping it is `brelse`.
pub struct Buffer {
    hold: Hold,
    address: Address,
}

impl Buffer {
    /// Its device.
    pub fn device(&self) -> DeviceId {
        self.address.device
    }

    /// Its block number.
    pub fn block(&self) -> u64 {
        self.address.number
    }

    /// Whether it holds the block's contents, and not the zeros of a new buffer.
    pub fn is_valid(&self) -> bool {
        let valid = self
            .hold
            .cache
            .with(|pool| pool.frame(self.hold.frame).valid);
        valid.contains(self.address.sectors())
    }

    /// Whether it has changes to be written.
    pub fn is_dirty(&self) -> bool {
        let dirty = self
            .hold
            .cache
            .with(|pool| pool.frame(self.hold.frame).dirty);
        dirty.intersects(self.address.sectors())
    }

    /// Makes it valid and dirty. Changes until it is unlocked are included.
    pub fn mark_dirty(&mut self) {
        self.hold.cache.with(|pool| self.mark_dirty_in(pool));
    }

    fn mark_dirty_in(&self, pool: &mut Pool) {
        // A hit has not told the pool its size, in which a failed write is retried.
        let space = pool.frame(self.hold.frame).name().space;
        pool.space(space).block_size = self.address.size;
        pool.mark_dirty(self.hold.frame, self.address.sectors());
    }

    /// [`mark_dirty`](Self::mark_dirty), for a buffer that the file's next
    /// [`fsync`](AddressSpace::fsync) must write.
    ///
    /// # Panics
    ///
    /// If the file is on another device.
    pub fn mark_dirty_for(&mut self, file: &AddressSpace, change: Change) {
        assert_eq!(file.device(), self.device(), "the file is elsewhere");
        let key = self.address.size.locate(self.address.number);
        self.hold.cache.with(|pool| {
            let was_clean = pool.target(self.hold.frame, key.1).sectors.is_empty();
            self.mark_dirty_in(pool);
            let noted = pool.space(file.id()).metadata.entry(key).or_insert(change);
            *noted = if was_clean {
                change
            } else {
                change.max(*noted)
            };
        });
    }

    /// Writes it and waits. After an error it stays dirty. This does not flush the drive's cache.
    pub async fn bwrite(self) -> Result<(), Error> {
        // The reference keeps the result from being lost with the frame.
        let (hold, target) = self.start_write(Urgency::WaitedFor);
        Ok(hold.cache.wait_written(target).await?)
    }

    /// Releases it. Under [`Writes::OnRelease`] a dirty one is written first, and this gives the
    /// result. Otherwise it is the same as dropping it.
    pub async fn brelse(self) -> Result<(), Error> {
        if self.hold.cache.settings().writes == Writes::OnRelease && self.is_dirty() {
            return self.bwrite().await;
        }
        Ok(())
    }

    /// Starts to write it. The next sync reports any error.
    pub fn bawrite(self) {
        self.start_write(Urgency::DelayedWrite);
    }

    /// Marks it dirty and releases it. The future waits while too much of the pool is dirty.
    pub fn bdwrite(mut self) -> impl Future<Output = ()> + Send {
        self.mark_dirty();
        let cache = self.hold.cache.clone();
        async move { cache.throttle().await }
    }

    fn start_write(mut self, urgency: Urgency) -> (Hold, Target) {
        self.mark_dirty();
        let target = self.hold.unlock_and(|pool, frame| {
            pool.write(frame, self.address.sectors(), urgency);
            pool.target(frame, self.address.sectors())
        });
        (self.hold, target)
    }

    /// Gives up the lock, and keeps the block in the pool.
    pub fn unlock(self) -> BufferRef {
        let Self { mut hold, address } = self;
        hold.unlock_and(|pool, frame| pool.share(frame, address.sectors()));
        BufferRef { hold, address }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.hold.bytes
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.hold.bytes
    }
}

impl fmt::Debug for Buffer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Buffer({}, block {})", self.device(), self.block())
    }
}

/// A reference that keeps a block in the pool without locking it.
pub struct BufferRef {
    hold: Hold,
    address: Address,
}

impl BufferRef {
    /// Waits for the lock, and reads the block if it has been invalidated.
    pub async fn lock(&self) -> Result<Buffer, Error> {
        self.hold.cache.read_block(self.address, []).await
    }

    /// Takes the lock if it is free and the block is valid.
    pub fn try_lock(&self) -> Option<Buffer> {
        let (cache, address) = (&self.hold.cache, self.address);
        let block = cache.block(address).ok()?;
        let access = block.access(block.sectors);
        let grant = cache.with(|pool| pool.acquire_cached::<Error>(&access).ok()?)?;
        let hold = Hold::locked(cache, grant);
        Some(Buffer { hold, address })
    }
}

impl fmt::Debug for BufferRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { device, number, .. } = self.address;
        write!(f, "BufferRef({device}, block {number})")
    }
}

//! Buffers: a device's blocks, by number.

use alloc::vec::Vec;
use core::fmt;
use core::future::poll_fn;
use core::ops::{Deref, DerefMut};
use core::pin::{Pin, pin};
use core::task::{Context, Poll};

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
        if let Some(buffer) = self.hit(self.address(device, block)) {
            return Ok(buffer);
        }
        let mut read = pin!(self.read_through_pool(self.address(device, block), []));
        poll_fn(|context| poll_out_of_line(read.as_mut(), context)).await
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
        let size = self.block_size();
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

    /// Locks a block, if it is cached, unlocked and of no concern to the pool.
    #[inline]
    fn hit(&self, address: Address) -> Option<Buffer> {
        let (device, (index, sectors)) = (address.device, address.size.locate(address.number));
        Hold::hit(self, DevicePage { device, index }, sectors).map(Buffer)
    }

    pub(crate) async fn get_block(&self, address: Address) -> Result<Buffer, Error> {
        if !self.was_at_dirty_limit()
            && let Some(buffer) = self.hit(address)
        {
            return Ok(buffer);
        }
        let block = self.block(address)?;
        self.throttle().await;
        Ok(Buffer(self.acquire(&block.access(Sectors::empty())).await?))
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
        Ok(Buffer(self.acquire_and(&access, read_ahead).await?))
    }
}

/// Keeps the code of a miss out of the code of a hit.
#[cold]
#[inline(never)]
fn poll_out_of_line<F: Future>(future: Pin<&mut F>, context: &mut Context<'_>) -> Poll<F::Output> {
    future.poll(context)
}

/// A locked block, which dereferences to its bytes. Dropping it is `brelse`.
pub struct Buffer(Hold);

impl Buffer {
    /// Asked of the pool, since a buffer that carried it would make each hit slower.
    fn address(&self) -> Address {
        let page = self.0.cache.with(|pool| pool.device_page(self.0.frame()));
        let (device, size) = (page.device, self.size());
        let number = size.block_at(page.index, self.sectors());
        Address {
            device,
            number,
            size,
        }
    }

    fn size(&self) -> BlockSize {
        BlockSize::new(self.len()).expect("a buffer is one block")
    }

    fn sectors(&self) -> Sectors {
        self.0.bytes.sectors()
    }

    /// Its device.
    pub fn device(&self) -> DeviceId {
        self.address().device
    }

    /// Its block number.
    pub fn block(&self) -> u64 {
        self.address().number
    }

    /// Whether it holds the block's contents, and not the zeros of a new buffer.
    pub fn is_valid(&self) -> bool {
        let valid = self.0.cache.with(|pool| pool.frame(self.0.frame()).valid);
        valid.contains(self.sectors())
    }

    /// Whether it has changes to be written.
    pub fn is_dirty(&self) -> bool {
        let dirty = self.0.cache.with(|pool| pool.frame(self.0.frame()).dirty);
        dirty.intersects(self.sectors())
    }

    /// Makes it valid and dirty. Changes until it is unlocked are included.
    pub fn mark_dirty(&mut self) {
        self.0.cache.with(|pool| self.mark_dirty_in(pool));
    }

    fn mark_dirty_in(&self, pool: &mut Pool) {
        // A hit has not told the pool its size, in which a failed write is retried.
        let space = pool.frame(self.0.frame()).name().space;
        pool.space(space).block_size = self.size();
        pool.mark_dirty(self.0.frame(), self.sectors());
    }

    /// [`mark_dirty`](Self::mark_dirty), for a buffer that the file's next
    /// [`fsync`](AddressSpace::fsync) must write.
    ///
    /// # Panics
    ///
    /// If the file is on another device.
    pub fn mark_dirty_for(&mut self, file: &AddressSpace, change: Change) {
        let Address {
            device,
            number,
            size,
        } = self.address();
        assert_eq!(file.device(), device, "the file is elsewhere");
        let key = size.locate(number);
        self.0.cache.with(|pool| {
            let was_clean = pool.target(self.0.frame(), key.1).sectors.is_empty();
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
    ///
    /// It is dirty from this call on, even if the future is dropped at once. If the device has been
    /// [invalidated](Cache::invalidate_buffers) since it was locked, this fails with
    /// [`IoError::NoDevice`].
    pub fn bwrite(self) -> impl Future<Output = Result<(), Error>> + Send {
        let (device, invalidated_at) = self.0.cache.with(|pool| {
            self.mark_dirty_in(pool);
            let device = pool.device_page(self.0.frame()).device;
            let is_current = !pool.is_stale(self.0.frame(), self.sectors());
            (
                device,
                is_current.then(|| pool.device(device).invalidated_at),
            )
        });
        async move {
            // The reference keeps the result from being lost with the frame.
            let (hold, target) = self.start_write(Urgency::WaitedFor);
            hold.cache.wait_written(target).await?;
            match invalidated_at == Some(hold.cache.invalidated_at(device)) {
                true => Ok(()),
                false => Err(IoError::NoDevice.into()),
            }
        }
    }

    /// Releases it. Under [`Writes::OnRelease`] a dirty one is written first, and this gives the
    /// result. Otherwise it is the same as dropping it.
    pub async fn brelse(self) -> Result<(), Error> {
        if self.0.cache.settings().writes == Writes::OnRelease && self.is_dirty() {
            return self.bwrite().await;
        }
        Ok(())
    }

    /// Starts to write it. The next sync reports any error.
    pub fn bawrite(mut self) {
        self.mark_dirty();
        self.start_write(Urgency::DelayedWrite);
    }

    /// Marks it dirty and releases it. The future waits while too much of the pool is dirty.
    pub fn bdwrite(mut self) -> impl Future<Output = ()> + Send {
        self.mark_dirty();
        let cache = Cache::clone(&self.0.cache);
        async move { cache.throttle().await }
    }

    /// It must have been marked dirty.
    fn start_write(mut self, urgency: Urgency) -> (Hold, Target) {
        let sectors = self.sectors();
        let target = self.0.unlock_and(|pool, frame| {
            pool.write(frame, sectors, urgency);
            pool.target(frame, sectors)
        });
        (self.0, target)
    }

    /// Gives up the lock, and keeps the block in the pool.
    pub fn unlock(self) -> BufferRef {
        let (address, sectors, mut hold) = (self.address(), self.sectors(), self.0);
        hold.unlock_and(|pool, frame| pool.share(frame, sectors));
        BufferRef { hold, address }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0.bytes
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
        let cache = &self.hold.cache;
        let block = cache.block(self.address).ok()?;
        let access = block.access(block.sectors);
        let grant = cache.with(|pool| pool.acquire_cached::<Error>(&access).ok()?)?;
        Some(Buffer(Hold::locked(cache, grant)))
    }
}

impl fmt::Debug for BufferRef {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { device, number, .. } = self.address;
        write!(f, "BufferRef({device}, block {number})")
    }
}

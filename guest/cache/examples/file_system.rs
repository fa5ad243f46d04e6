//! What a file system can do beyond `read` and `write`, and a pool that follows the kernel's memory.
//!
//! `cargo run -p headcrash-cache --example file_system`

use std::sync::Arc;

use headcrash_cache::{
    Allocation, BlockMap, BlockSize, Cache, Error, FileSize, PAGE_SIZE, PageIo, PageOperations,
    Settings, Superblock,
};
use headcrash_rt::block::{self, BlockIo, DeviceId, OneDisk, Op, Request};
use headcrash_rt::{Executor, SpinLock};

const DISK: DeviceId = DeviceId(0);
const PAGE: u64 = PAGE_SIZE as u64;

static RAM_DISK: SpinLock<[u8; 4 << 20]> = SpinLock::new([0; 4 << 20]);
/// Where in memory the data of the last write was.
static LAST_SOURCE: SpinLock<usize> = SpinLock::new(0);

fn strategy(mut request: Request) {
    let bytes = request.position as usize..request.position as usize + request.buffer.len();
    match request.op {
        Op::Read => request.buffer.copy_from_slice(&RAM_DISK.lock()[bytes]),
        Op::Write => {
            *LAST_SOURCE.lock() = request.buffer.as_ptr().addr();
            RAM_DISK.lock()[bytes].copy_from_slice(&request.buffer);
        }
        Op::Flush => {}
    }
    request.complete(Ok(()));
}

/// A file of sixteen blocks, which lie together from this one on.
struct Extent(u64);

impl BlockMap for Extent {
    type Error = Error;

    fn size(&self) -> u64 {
        16 * PAGE
    }

    async fn lookup(&mut self, block: u64) -> Result<Option<u64>, Error> {
        Ok(Some(self.0 + block))
    }

    async fn allocate(&mut self, block: u64) -> Result<Allocation, Error> {
        Ok(Allocation::Existing(self.0 + block))
    }
}

/// Builds a page in the cache itself, as a directory or a mapped file does.
async fn fill_a_page(superblock: &Superblock) -> Result<(), Error> {
    let (file, mut map) = (superblock.address_space(1), Extent(100));
    let mut page = file.find_or_create_page(2).await?;
    page.fill(7);
    file.dirty_page(&mut map, &mut page, 0..PAGE_SIZE).await?;
    drop(page);
    file.fsync().await?;
    assert_eq!(RAM_DISK.lock()[102 * PAGE_SIZE], 7);
    Ok(())
}

/// A file whose bits are all inverted on the disk, where it starts at block 200.
struct Inverted(Arc<dyn BlockIo>);

impl PageOperations for Inverted {
    fn read_page<'a>(&'a self, index: u64, page: &'a mut [u8]) -> PageIo<'a> {
        Box::pin(async move {
            block::read_bytes(&*self.0, DISK, (200 + index) * PAGE, page).await?;
            page.iter_mut().for_each(|byte| *byte = !*byte);
            Ok(())
        })
    }

    fn write_page<'a>(&'a self, index: u64, page: &'a [u8]) -> PageIo<'a> {
        let stored = Vec::from_iter(page.iter().map(|byte| !byte));
        let position = (200 + index) * PAGE;
        Box::pin(async move { block::write_bytes(&*self.0, DISK, position, &stored).await })
    }
}

async fn store_pages_its_own_way(
    superblock: &Superblock,
    disk: Arc<dyn BlockIo>,
) -> Result<(), Error> {
    let file = superblock.address_space_with(2, Arc::new(Inverted(disk)));
    file.write(&mut FileSize(0), 0, &[0x0F; 100]).await?;
    file.fsync().await?;
    assert_eq!(RAM_DISK.lock()[200 * PAGE_SIZE], 0xF0);

    superblock.cache().drop_caches();
    let mut bytes = [0; 100];
    file.read(&mut FileSize(100), 0, &mut bytes).await?;
    assert_eq!(bytes, [0x0F; 100]);
    Ok(())
}

/// The driver is given the caller's own memory.
async fn transfer_without_a_copy(superblock: &Superblock, disk: &dyn BlockIo) -> Result<(), Error> {
    let (file, mut map) = (superblock.address_space(3), Extent(300));
    let mut buffer = disk.allocate(4 * PAGE_SIZE).expect("the heap has room");
    buffer.fill(9);
    let (mut buffer, written) = file.write_dma(&mut map, 0, buffer).await;
    assert_eq!(written?, 4 * PAGE_SIZE);
    assert_eq!(*LAST_SOURCE.lock(), buffer.as_ptr().addr());

    buffer.fill(0);
    let (buffer, read) = file.read_dma(&mut map, 0, buffer).await;
    assert_eq!(buffer[..read?], [9; 4 * PAGE_SIZE]);
    Ok(())
}

async fn grow_and_shrink(cache: &Cache) -> Result<(), Error> {
    let at_first = cache.stats().pool_pages;
    for block in 500..1000 {
        cache.bread(DISK, block).await?;
    }
    let grown = cache.stats().pool_pages;
    let freed = cache.free_more_memory(200);
    assert_eq!((at_first, grown, freed), (16, 256, 208));
    println!("the pool grew from {at_first} pages to {grown}, and gave {freed} back");
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut executor = Executor::simulated(0);
    let disk = OneDisk::new(8192, strategy);
    let settings = Settings::parse([("cache-min", "64K"), ("cache", "1M")])?;
    let cache = Cache::new(disk.clone(), executor.runtime(), settings)?;
    let superblock = cache.superblock(DISK, BlockSize::PAGE)?;
    Ok(executor.block_on(async {
        fill_a_page(&superblock).await?;
        store_pages_its_own_way(&superblock, disk.clone()).await?;
        transfer_without_a_copy(&superblock, &*disk).await?;
        grow_and_shrink(&cache).await
    })??)
}

//! What the cache costs as its pool grows: allocations, bookkeeping, and time.
//!
//! `cargo bench -p headcrash-cache`

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use headcrash_cache::{Allocation, BlockMap, BlockSize, Cache, Error, PAGE_SIZE, Policy, Settings};
use headcrash_rt::Executor;
use headcrash_rt::block::{BlockIo, DeviceId, Geometry, Request};

const DISK: DeviceId = DeviceId(0);
const DISK_BLOCKS: u64 = 1 << 32;
const POOLS: [usize; 3] = [1_000, 10_000, 100_000];
/// Hits go to this many blocks in every pool, so that the CPU's own caches favour none.
const HIT_BLOCKS: usize = 500;

static ALLOCATIONS: AtomicUsize = AtomicUsize::new(0);
static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static HEAP: Counting = Counting;

fn count(layout: Layout) {
    ALLOCATIONS.fetch_add(1, Relaxed);
    LIVE_BYTES.fetch_add(layout.size(), Relaxed);
}

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Completes each request at once and moves no bytes, so only the cache's own work is measured.
struct NullDisk;

impl BlockIo for NullDisk {
    fn geometry(&self, _device: DeviceId) -> Option<Geometry> {
        let (sector_size, sectors) = (512, DISK_BLOCKS * 8);
        Some(Geometry {
            sector_size,
            sectors,
        })
    }

    fn submit(&self, request: Request) {
        request.complete(Ok(()));
    }
}

struct ContiguousFile;

impl BlockMap for ContiguousFile {
    type Error = Error;

    fn size(&self) -> u64 {
        1 << 20
    }

    async fn lookup(&mut self, block: u64) -> Result<Option<u64>, Error> {
        Ok(Some(block))
    }

    async fn allocate(&mut self, block: u64) -> Result<Allocation, Error> {
        Ok(Allocation::Existing(block))
    }
}

/// A different block for each `n`, scattered over the disk: the radix tree's costly case.
fn scattered(n: usize) -> u64 {
    let mixed = (n as u32).wrapping_mul(0x9e37_79b1);
    u64::from((mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b))
}

async fn read(cache: &Cache, numbers: impl Iterator<Item = usize>) {
    for n in numbers {
        cache.bread(DISK, scattered(n)).await.unwrap();
    }
}

/// The best of several rounds, in nanoseconds for each of `count` operations.
async fn time(count: usize, mut round: impl AsyncFnMut(usize)) -> f64 {
    let mut best = f64::MAX;
    for number in 0..15 {
        let start = Instant::now();
        round(number).await;
        best = best.min(start.elapsed().as_nanos() as f64 / count as f64);
    }
    best
}

/// Hits on whole buffers, on parts of a page, and on a file's pages.
async fn allocations_of_hits(cache: &Cache) -> usize {
    let small = BlockSize::new(1024).unwrap();
    let superblock = cache.superblock(DISK, small).unwrap();
    let file = superblock.address_space(1);
    let round = async || {
        read(cache, 1..HIT_BLOCKS).await;
        for block in 5_000..5_100 {
            superblock.sb_bread(block).await.unwrap();
        }
        for position in (0..1 << 20).step_by(3_000) {
            let mut map = ContiguousFile;
            file.read(&mut map, position, &mut [0; 3_000])
                .await
                .unwrap();
        }
    };
    cache.drop_caches();
    round().await;
    let (allocations, misses) = (ALLOCATIONS.load(Relaxed), cache.stats().misses);
    round().await;
    assert_eq!(cache.stats().misses, misses);
    ALLOCATIONS.load(Relaxed) - allocations
}

async fn times(cache: &Cache, pages: usize) -> (f64, f64) {
    const COUNT: usize = 20_000;
    let evictions = async |round| read(cache, (2 * pages + round * COUNT..).take(COUNT)).await;
    let eviction = time(COUNT, evictions).await;
    let hits = async |_| read(cache, (0..HIT_BLOCKS).cycle().take(COUNT)).await;
    (time(COUNT, hits).await, eviction)
}

fn main() {
    let timed = std::env::args().any(|argument| argument == "--bench");
    for &policy in Policy::ALL {
        let mut smallest = None;
        for &pages in &POOLS[..if timed { POOLS.len() } else { 2 }] {
            let mut executor = Executor::simulated(0);
            let mut settings = Settings::default();
            (settings.pages, settings.policy) = (pages, policy);
            let before = LIVE_BYTES.load(Relaxed);
            let cache = Cache::new(Arc::new(NullDisk), executor.runtime(), settings).unwrap();
            let measure = async {
                read(&cache, 0..2 * pages).await;
                let pool = (pages * PAGE_SIZE) as f64;
                let bookkeeping = ((LIVE_BYTES.load(Relaxed) - before) as f64 / pool - 1.0) * 100.0;
                print!(
                    "{:8} {pages:6} buffers: bookkeeping {bookkeeping:.2}%",
                    policy.name()
                );
                if timed {
                    let (hit, eviction) = times(&cache, pages).await;
                    let (first_hit, first_eviction) = *smallest.get_or_insert((hit, eviction));
                    print!(", hit {hit:.0} ns ({:.2}x)", hit / first_hit);
                    print!(
                        ", eviction {eviction:.0} ns ({:.2}x)",
                        eviction / first_eviction
                    );
                }
                let allocations = allocations_of_hits(&cache).await;
                println!(", allocations by hits {allocations}");
                assert!(bookkeeping < 5.0 && allocations == 0);
            };
            executor.block_on(measure).unwrap();
        }
    }
}

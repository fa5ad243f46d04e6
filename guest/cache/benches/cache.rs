//! What the cache costs as its pool grows: allocations, bookkeeping, and time.
//!
//! `cargo bench -p headcrash-cache --bench cache [POLICY]`

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use headcrash_cache::{Allocation, BlockMap, BlockSize, Cache, Error, PAGE_SIZE, Policy, Settings};
use headcrash_rt::Executor;
use headcrash_rt::block::{DeviceId, OneDisk, Request};

const DISK: DeviceId = DeviceId(0);
const DISK_BLOCKS: u64 = 1 << 32;
const POOLS: [usize; 3] = [1_000, 10_000, 100_000];
/// Hits go to this many blocks in every pool, so that the CPU's own caches favour none.
const HIT_BLOCKS: usize = 500;
const READS_A_ROUND: usize = 5_000;
const ROUNDS: usize = 20;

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

/// A different block for each `n`, scattered over the disk.
fn scattered(n: usize) -> u64 {
    let mixed = (n as u32).wrapping_mul(0x9e37_79b1);
    u64::from((mixed ^ mixed >> 15).wrapping_mul(0x85eb_ca6b))
}

async fn read(cache: &Cache, numbers: impl Iterator<Item = usize>) {
    for n in numbers {
        cache.bread(DISK, scattered(n)).await.unwrap();
    }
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

/// A cache that is full, and has turned over once.
struct Subject {
    executor: Executor,
    cache: Cache,
    /// The first number that has never been read.
    unread: usize,
    bookkeeping_percent: f64,
}

impl Subject {
    fn new(policy: Policy, pages: usize) -> Self {
        let mut executor = Executor::simulated(0);
        let mut settings = Settings::default();
        (settings.pages, settings.policy) = (pages, policy);
        // It moves no bytes, so only the cache's own work is measured.
        let disk = OneDisk::new(DISK_BLOCKS * 8, |request: Request| request.complete(Ok(())));

        let before = LIVE_BYTES.load(Relaxed);
        let cache = Cache::new(disk, executor.runtime(), settings).unwrap();
        executor.block_on(read(&cache, 0..2 * pages)).unwrap();
        let used = (LIVE_BYTES.load(Relaxed) - before) as f64;
        Self {
            executor,
            cache,
            unread: 2 * pages,
            bookkeeping_percent: (used / (pages * PAGE_SIZE) as f64 - 1.0) * 100.0,
        }
    }

    /// Nanoseconds for each read. Not inlined, so that a profiler can count its instructions.
    #[inline(never)]
    fn round(&mut self, numbers: &[usize]) -> f64 {
        let start = Instant::now();
        let reads = read(&self.cache, numbers.iter().copied());
        self.executor.block_on(reads).unwrap();
        start.elapsed().as_nanos() as f64 / numbers.len() as f64
    }

    fn evictions(&mut self) -> f64 {
        self.unread += READS_A_ROUND;
        self.round(&Vec::from_iter(self.unread - READS_A_ROUND..self.unread))
    }

    fn hits(&mut self) -> f64 {
        self.round(&Vec::from_iter((0..HIT_BLOCKS).cycle().take(READS_A_ROUND)))
    }
}

/// Prints each pool's best round. They take turns, so that a busy host slows them alike.
fn compare(what: &str, subjects: &mut [Subject], round: fn(&mut Subject) -> f64) {
    let mut best = vec![f64::MAX; subjects.len()];
    for _ in 0..ROUNDS {
        for (subject, best) in subjects.iter_mut().zip(&mut best) {
            *best = best.min(round(subject));
        }
    }
    let cell = |time: &f64| format!("{time:.0} ns ({:.2}x)", time / best[0]);
    print_row(what, best.iter().map(cell));
}

fn print_row(what: &str, cells: impl Iterator<Item = String>) {
    let cells: String = cells.map(|cell| format!("{cell:>18}")).collect();
    println!("{what:22}{cells}");
}

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let given = |word: &str| arguments.iter().any(|argument| argument == word);
    let chosen = Policy::ALL.iter().find(|policy| given(policy.name()));
    let timed = given("--bench");
    let pools = &POOLS[..if timed { POOLS.len() } else { 2 }];
    for &policy in chosen.map_or(Policy::ALL, std::slice::from_ref) {
        let mut subjects = Vec::from_iter(pools.iter().map(|&pages| Subject::new(policy, pages)));
        let title = format!("policy={}", policy.name());
        print_row(&title, pools.iter().map(|pages| format!("{pages} buffers")));
        if timed {
            compare("  eviction", &mut subjects, Subject::evictions);
            compare("  hit", &mut subjects, Subject::hits);
        }
        let percents = Vec::from_iter(subjects.iter().map(|subject| subject.bookkeeping_percent));
        print_row("  bookkeeping", percents.iter().map(|p| format!("{p:.2}%")));
        let count = |s: &mut Subject| s.executor.block_on(allocations_of_hits(&s.cache)).unwrap();
        let allocations = Vec::from_iter(subjects.iter_mut().map(count));
        print_row(
            "  allocations by hits",
            allocations.iter().map(usize::to_string),
        );
        assert!(percents.iter().all(|&percent| percent < 5.0));
        assert!(allocations.iter().all(|&count| count == 0));
    }
}

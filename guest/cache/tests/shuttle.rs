//! The cache's locks and atomics, under the interleavings that Shuttle chooses.
//!
//! `tests/shuttle` runs it. Without `--cfg shuttle` this file is empty.

#![cfg(shuttle)]

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Waker};
use std::time::Duration;

use headcrash_cache::{BlockSize, Cache, Settings};
use headcrash_rt::block::{self, BlockIo, DeviceId, IoError, OneDisk, Op, Request};
use headcrash_rt::{Mutex, Runtime, Scheduler, Task, Timer, WaitQueue};
use shuttle::future::block_on;
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::sync::atomic::{AtomicBool, Ordering::SeqCst};
use shuttle::{Config, Runner, thread};

const DISK: DeviceId = DeviceId(0);

/// `HEADCRASH_SCHEDULES` sets a longer run.
fn explore(test: fn()) {
    let count = std::env::var("HEADCRASH_SCHEDULES").map_or(500, |count| count.parse().unwrap());
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    Runner::new(RandomScheduler::new_from_seed(1, count), config.clone()).run(test);
    // This one finds what needs a thread to stand still for long.
    Runner::new(PctScheduler::new_from_seed(1, 3, count), config).run(test);
}

/// No timer ever fires, so a lost wake-up is a deadlock.
struct FrozenClock {
    cpus: usize,
}

impl Scheduler for FrozenClock {
    fn spawn(&self, _flusher: Task) {}

    fn now(&self) -> Duration {
        Duration::ZERO
    }

    fn set_timer(&self, deadline: Duration, _waker: Waker) -> Timer {
        Timer { deadline, id: 0 }
    }

    fn cpu_count(&self) -> usize {
        self.cpus
    }

    fn current_cpu(&self) -> usize {
        usize::from(thread::current().id()) % self.cpus
    }
}

type Medium = Arc<std::sync::Mutex<Vec<u8>>>;

/// Each request ends on a thread of its own, as in another CPU's interrupt handler.
fn disk(end: fn(Request)) -> (Arc<dyn BlockIo>, Medium) {
    let medium = Medium::new(vec![0; 32 << 12].into());
    let platter = medium.clone();
    let submit = move |mut request: Request| {
        let platter = platter.clone();
        thread::spawn(move || {
            let mut platter = platter.lock().unwrap();
            let bytes = &mut platter[request.position as usize..][..request.buffer.len()];
            match request.op {
                Op::Read => request.buffer.copy_from_slice(bytes),
                _ => bytes.copy_from_slice(&request.buffer),
            }
            drop(platter);
            end(request);
        });
    };
    (OneDisk::new(32 << 3, submit), medium)
}

fn complete(request: Request) {
    request.complete(Ok(()));
}

fn cache(cpus: usize, disk: Arc<dyn BlockIo>, words: &str) -> Cache {
    let pairs = words.split(' ').map(|word| word.split_once('=').unwrap());
    let runtime = Runtime::new(Arc::new(FrozenClock { cpus }));
    Cache::new(disk, runtime, Settings::parse(pairs).unwrap()).unwrap()
}

fn together<const N: usize>(jobs: [Box<dyn FnOnce() + Send>; N]) {
    for thread in jobs.map(thread::spawn) {
        thread.join().unwrap();
    }
}

/// Adds one to the first byte of each block, in a way that loses counts if two hold it at once.
fn count(cache: &Cache, size: usize, blocks: &'static [u64]) -> Box<dyn FnOnce() + Send> {
    let device = cache.superblock(DISK, BlockSize::new(size).unwrap());
    let device = device.unwrap();
    Box::new(move || {
        for &block in blocks {
            let mut buffer = block_on(device.sb_bread(block)).unwrap();
            let before = buffer[0];
            thread::sleep(Duration::ZERO);
            buffer[0] = before + 1;
            buffer.mark_dirty();
        }
    })
}

/// Hits that change nothing, and so never enter the pool.
fn look(cache: &Cache, blocks: &'static [u64]) -> Box<dyn FnOnce() + Send> {
    let cache = cache.clone();
    Box::new(move || {
        for &block in blocks {
            let buffer = block_on(cache.bread(DISK, block)).unwrap();
            let before = buffer[0];
            thread::sleep(Duration::ZERO);
            assert_eq!([buffer[0], buffer[1]], [before, block as u8]);
        }
    })
}

/// A cache whose first block is cached. Each block's second byte is its number.
fn numbered(cpus: usize, words: &str) -> (Cache, Medium) {
    let (disk, medium) = disk(complete);
    (0..32).for_each(|block| medium.lock().unwrap()[(block << 12) + 1] = block as u8);
    let cache = cache(cpus, disk, words);
    look(&cache, &[0])();
    (cache, medium)
}

fn counts<const N: usize>(cache: &Cache, medium: &Medium, places: [usize; N]) -> [u8; N] {
    block_on(cache.sync()).unwrap();
    cache.drop_caches();
    assert_eq!(cache.stats().cached_pages, 0, "a reference leaked");
    places.map(|place| medium.lock().unwrap()[place])
}

#[test]
fn hits_exclude_each_other_and_are_all_counted() {
    explore(|| {
        let (cache, medium) = numbered(2, "buffers=2 write=delayed");
        together([
            count(&cache, 4096, &[0, 0]),
            count(&cache, 1024, &[0, 1]),
            look(&cache, &[0, 0]),
        ]);
        assert_eq!(cache.hits_by_cpu().iter().sum::<u64>(), 6);
        assert_eq!(counts(&cache, &medium, [0, 1024]), [3, 1]);
    });
}

#[test]
fn a_hit_never_gets_the_block_that_has_taken_its_frame() {
    explore(|| {
        let (cache, medium) = numbered(1, "buffers=2 write=delayed");
        together([
            look(&cache, &[0, 1, 0]),
            look(&cache, &[2, 0, 3]),
            count(&cache, 4096, &[0, 4, 0]),
        ]);
        assert_eq!(counts(&cache, &medium, [0, 4 << 12]), [2, 1]);
    });
}

#[test]
fn hits_survive_a_sync_and_a_pool_that_shrinks() {
    explore(|| {
        let (cache, medium) = numbered(3, "buffers=4 cache-min=4K write=on-release");
        let other = cache.clone();
        let shake = Box::new(move || {
            other.free_more_memory(usize::MAX);
            block_on(other.sync()).unwrap();
            other.drop_caches();
            other.free_more_memory(usize::MAX);
        });
        together([
            look(&cache, &[1, 1, 0]),
            count(&cache, 4096, &[1, 1]),
            shake,
        ]);
        assert_eq!(counts(&cache, &medium, [1 << 12]), [2]);
    });
}

#[test]
fn the_last_holder_may_be_a_hit() {
    explore(|| {
        let (cache, _) = numbered(2, "buffers=2");
        let buffer = block_on(cache.bread(DISK, 0)).unwrap();
        let release = Box::new(move || assert_eq!(buffer[1], 0));
        together([release, Box::new(move || drop(cache))]);
    });
}

#[test]
fn an_invalidation_drops_the_changes_of_a_hit_that_is_held() {
    explore(|| {
        let (cache, medium) = numbered(2, "buffers=2 write=on-release");
        let mut buffer = block_on(cache.bread(DISK, 0)).unwrap();
        let other = cache.clone();
        let mut invalidate = Box::pin(async move { other.invalidate_buffers(DISK).await });
        let first = invalidate
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()));
        assert!(first.is_pending());
        let change = Box::new(move || {
            buffer[0] = 1;
            buffer.bawrite();
        });
        together([
            change,
            Box::new(|| block_on(invalidate)),
            look(&cache, &[0, 1]),
        ]);
        assert_eq!(counts(&cache, &medium, [0]), [0]);
    });
}

#[test]
fn every_waiter_hears_of_a_dropped_request() {
    explore(|| {
        let (disk, _) = disk(drop);
        let cache = cache(2, disk.clone(), "buffers=1");
        let read = |block| -> Box<dyn FnOnce() + Send> {
            let cache = cache.clone();
            Box::new(move || {
                let error = block_on(cache.bread(DISK, block)).err();
                assert_eq!(error, Some(IoError::Dropped.into()));
            })
        };
        let flush = move || assert_eq!(block_on(block::flush(&*disk, DISK)), Err(IoError::Dropped));
        together([read(0), read(0), read(1), Box::new(flush)]);
    });
}

#[test]
fn a_wait_queue_loses_no_wake_up() {
    explore(|| {
        let shared = Arc::new((WaitQueue::new(), [(); 2].map(|()| AtomicBool::new(false))));
        together(
            [(0, true), (1, true), (0, false), (1, false)].map(|(flag, waits)| {
                let shared = shared.clone();
                Box::new(move || {
                    let (queue, flags) = &*shared;
                    if waits {
                        return block_on(queue.wait_until(|| flags[flag].load(SeqCst)));
                    }
                    flags[flag].store(true, SeqCst);
                    queue.wake_all();
                }) as _
            }),
        );
    });
}

#[test]
fn a_mutex_is_handed_on() {
    explore(|| {
        let (mutex, turns) = (Arc::new(Mutex::new(0)), Arc::new(AtomicU64::new(0)));
        together([(); 3].map(|()| {
            let (mutex, turns) = (mutex.clone(), turns.clone());
            Box::new(move || {
                let mut count = mutex.try_lock().unwrap_or_else(|| block_on(mutex.lock()));
                assert_eq!(*count, turns.fetch_add(1, Relaxed));
                thread::sleep(Duration::ZERO);
                *count += 1;
            }) as _
        }));
        assert_eq!(turns.load(Relaxed), 3);
    });
}

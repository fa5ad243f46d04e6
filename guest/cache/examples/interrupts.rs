//! A driver that completes requests in its interrupt handler, as Unix's `iodone` does.
//!
//! A signal is the interrupt. It strikes the thread that is using the cache, at any instruction.
//! Nothing masks it. A handler that waited for a lock would hang, and one that used the heap is caught.
//!
//! `cargo run -p headcrash-cache --example interrupts`

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::os::unix::thread::JoinHandleExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use headcrash_cache::{BlockingCache, Error, Settings};
use headcrash_rt::block::{DeviceId, OneDisk, Request};
use headcrash_rt::{SpinLock, Threads};

const DISK: DeviceId = DeviceId(0);
const ROUNDS: u64 = 2000;

/// The disk's command slots.
static SLOTS: [SpinLock<Option<Request>>; 32] = [const { SpinLock::new(None) }; 32];
static COMPLETED: AtomicUsize = AtomicUsize::new(0);

fn strategy(request: Request) {
    let is_free = |slot: &&SpinLock<Option<Request>>| slot.lock().is_none();
    *SLOTS.iter().cycle().find(is_free).unwrap().lock() = Some(request);
}

extern "C" fn interrupt(_signal: i32) {
    IS_IN_HANDLER.set(true);
    for request in SLOTS.iter().filter_map(|slot| slot.try_lock()?.take()) {
        request.complete(Ok(()));
        COMPLETED.fetch_add(1, SeqCst);
    }
    IS_IN_HANDLER.set(false);
}

struct Kernel(Instant);

#[rustfmt::skip]
impl Threads for Kernel {
    type Thread = Thread;
    fn current(&self) -> Thread { thread::current() }
    fn sleep(&self, limit: Duration) { thread::park_timeout(limit) }
    fn wake(&self, thread: &Thread) { thread.unpark() }
    fn now(&self) -> Duration { self.0.elapsed() }
}

thread_local!(static IS_IN_HANDLER: Cell<bool> = const { Cell::new(false) });
static HEAP_USES_IN_HANDLER: AtomicUsize = AtomicUsize::new(0);

struct WatchedHeap;

#[global_allocator]
static HEAP: WatchedHeap = WatchedHeap;

// SAFETY: every call goes unchanged to the system's allocator.
unsafe impl GlobalAlloc for WatchedHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_USES_IN_HANDLER.fetch_add(IS_IN_HANDLER.get().into(), SeqCst);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_USES_IN_HANDLER.fetch_add(IS_IN_HANDLER.get().into(), SeqCst);
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Keeps the cache busy while reads and writes are under way.
fn work(cache: &BlockingCache<Kernel>) -> Result<(), Error> {
    for round in 0..ROUNDS {
        cache.breada(DISK, 2 * round, [2 * round + 1])?.bawrite();
        for _ in 0..50 {
            cache.cache().stats();
        }
        cache.bread(DISK, 2 * round + 1)?;
    }
    cache.sync()
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (disk, settings) = (OneDisk::new(1 << 20, strategy), [("buffers", "8")]);
    let cache = BlockingCache::new(Kernel(Instant::now()), disk, Settings::parse(settings)?)?;
    // SAFETY: the handler takes no lock that it could wait for.
    unsafe { libc::signal(libc::SIGUSR1, interrupt as *const () as usize) };
    let worker = thread::spawn({
        let cache = cache.clone();
        move || work(&cache)
    });
    while !worker.is_finished() {
        // SAFETY: the thread has not been joined, so its handle is valid.
        unsafe { libc::pthread_kill(worker.as_pthread_t() as libc::pthread_t, libc::SIGUSR1) };
        thread::sleep(Duration::from_micros(1));
    }
    worker.join().expect("the worker has not panicked")?;

    let (stats, completed) = (cache.cache().stats(), COMPLETED.load(SeqCst) as u64);
    assert_eq!(completed, stats.reads + stats.writes + stats.flushes);
    assert_eq!(HEAP_USES_IN_HANDLER.load(SeqCst), 0);
    println!("{completed} requests were completed in the handler, which never used the heap");
    Ok(())
}

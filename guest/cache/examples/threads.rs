//! A kernel with threads and no executor adopts the cache. `std` stands in for the kernel.
//!
//! `cargo run -p headcrash-cache --example threads`

use std::sync::Mutex;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use headcrash_cache::{BlockingCache, Settings};
use headcrash_rt::Threads;
use headcrash_rt::block::{DeviceId, OneDisk, Op, Request};

/// All that the cache needs of the scheduler.
struct Kernel(Instant);

#[rustfmt::skip]
impl Threads for Kernel {
    type Thread = Thread;
    fn current(&self) -> Thread { thread::current() }
    fn sleep(&self, limit: Duration) { thread::park_timeout(limit) }
    fn wake(&self, thread: &Thread) { thread.unpark() }
    fn now(&self) -> Duration { self.0.elapsed() }
}

static RAM_DISK: Mutex<[u8; 1 << 20]> = Mutex::new([0; 1 << 20]);

/// The driver. A real one starts the request here, and completes it in its interrupt handler.
fn strategy(mut request: Request) {
    let bytes = request.position as usize..request.position as usize + request.buffer.len();
    match request.op {
        Op::Read => (request.buffer).copy_from_slice(&RAM_DISK.lock().unwrap()[bytes]),
        Op::Write => RAM_DISK.lock().unwrap()[bytes].copy_from_slice(&request.buffer),
        Op::Flush => {}
    }
    request.complete(Ok(()));
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let disk = OneDisk::new(2048, strategy);
    let cache = BlockingCache::new(Kernel(Instant::now()), disk, Settings::default())?;
    let flushers = cache.clone();
    thread::spawn(move || flushers.serve());

    let mut buffer = cache.bread(DeviceId(0), 3)?;
    buffer[..5].copy_from_slice(b"hello");
    cache.bdwrite(buffer);
    cache.sync()?;

    assert_eq!(&RAM_DISK.lock().unwrap()[3 * 4096..][..5], b"hello");
    println!("{}", cache.cache().stats());
    Ok(())
}

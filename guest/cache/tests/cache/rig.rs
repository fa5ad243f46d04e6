//! A cache on simulated disks, and shorthand for looking at both.

use std::future::poll_fn;
use std::ops::Range;
use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use headcrash_cache::{BlockSize, Cache, Settings, Superblock};
use headcrash_rt::block::{DeviceId, Op};
use headcrash_rt::{EventLoop, Executor, Halt, JoinHandle, Order, Runtime};

use crate::disk::Disks;

pub(crate) const DISK: DeviceId = DeviceId(0);
pub(crate) const OTHER_DISK: DeviceId = DeviceId(1);
pub(crate) const PROFILES: [&str; 5] = ["default", "minios", "v6", "linux-0.11", "linux-2.6"];

#[derive(Clone)]
pub(crate) struct Rig {
    pub(crate) cache: Cache,
    pub(crate) disks: Arc<Disks>,
    pub(crate) runtime: Runtime,
}

/// A simulated clock, and simulated CPUs of which any may get the next turn.
struct Simulation {
    now: Mutex<Duration>,
    cpus: usize,
    cpu: Mutex<(usize, fastrand::Rng)>,
    turns_without_rest: AtomicU32,
}

impl EventLoop for Simulation {
    fn now(&self) -> Duration {
        *self.now.lock().unwrap()
    }

    fn poll(&self) -> Result<(), Halt> {
        let turns = self.turns_without_rest.fetch_add(1, Relaxed);
        assert!(turns < 1_000_000, "some tasks keep waking each other");
        let (cpu, rng) = &mut *self.cpu.lock().unwrap();
        *cpu = rng.usize(..self.cpus);
        Ok(())
    }

    fn idle(&self, deadline: Option<Duration>) -> Result<(), Halt> {
        self.turns_without_rest.store(0, Relaxed);
        *self.now.lock().unwrap() = deadline.ok_or(Halt::Deadlock)?;
        Ok(())
    }

    fn cpu_count(&self) -> usize {
        self.cpus
    }

    fn current_cpu(&self) -> usize {
        self.cpu.lock().unwrap().0
    }
}

/// Drops `call` at one of its awaits, unless it ends first. With an even `point` that is as it goes
/// to sleep, and with an odd one just as it has been woken.
pub(crate) async fn cancel_at<F: Future>(point: usize, call: F) -> Option<F::Output> {
    let (mut call, mut sleeps) = (pin!(call), 0);
    poll_fn(|context| {
        if sleeps > point / 2 {
            return Poll::Ready(None);
        }
        match call.as_mut().poll(context) {
            Poll::Pending if 2 * sleeps != point => {
                sleeps += 1;
                Poll::Pending
            }
            Poll::Pending => Poll::Ready(None),
            Poll::Ready(output) => Poll::Ready(Some(output)),
        }
    })
    .await
}

pub(crate) fn pairs(words: &str) -> impl Iterator<Item = (&str, &str)> {
    words
        .split_whitespace()
        .map(|word| word.split_once('=').unwrap())
}

/// Runs a test on a cache with these `key=value` words. It fails if it is not done in an hour.
pub(crate) fn run<T>(words: &str, test: impl AsyncFnOnce(Rig) -> T) -> T {
    run_on(1, Order::Seeded(0), 0, words, test)
}

pub(crate) fn run_on<T>(
    cpus: usize,
    order: Order,
    seed: u64,
    words: &str,
    test: impl AsyncFnOnce(Rig) -> T,
) -> T {
    let simulation = Simulation {
        now: Mutex::default(),
        turns_without_rest: AtomicU32::new(0),
        cpus,
        cpu: Mutex::new((0, fastrand::Rng::with_seed(seed))),
    };
    let mut executor = Executor::new(Arc::new(simulation), order);
    let rig = Rig::new(executor.runtime(), seed, words);
    let runtime = executor.runtime();
    match executor.block_on(runtime.timeout(Duration::from_secs(3600), test(rig))) {
        Ok(Ok(value)) => value,
        _ => panic!("deadlock with seed {seed}, {order:?} and {words}"),
    }
}

impl Rig {
    pub(crate) fn new(runtime: Runtime, seed: u64, words: &str) -> Self {
        let disks = Arc::new(Disks::new(runtime.clone(), seed));
        let settings = Settings::parse(pairs(words)).unwrap();
        Self {
            cache: Cache::new(disks.clone(), runtime.clone(), settings).unwrap(),
            disks,
            runtime,
        }
    }

    pub(crate) fn superblock(&self, block_size: usize) -> Superblock {
        let size = BlockSize::new(block_size).unwrap();
        self.cache.superblock(DISK, size).unwrap()
    }

    pub(crate) fn spawn<F>(&self, task: impl FnOnce(Rig) -> F) -> JoinHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.runtime.spawn(task(self.clone()))
    }

    pub(crate) async fn sleep(&self, milliseconds: u64) {
        self.runtime
            .sleep(Duration::from_millis(milliseconds))
            .await;
    }

    pub(crate) fn milliseconds(&self) -> u128 {
        self.runtime.now().as_millis()
    }

    pub(crate) fn set_latency(&self, milliseconds: u64) {
        self.disks.state().latency = milliseconds * 1_000..milliseconds * 1_000 + 1;
    }

    fn block_bytes(&self) -> u64 {
        self.cache.settings().block_size.bytes() as u64
    }

    /// Reads blocks and releases them.
    pub(crate) async fn touch(&self, blocks: impl IntoIterator<Item = u64>) {
        for block in blocks {
            self.cache.bread(DISK, block).await.unwrap();
        }
    }

    /// Fills blocks with `byte`, and leaves their writes to the cache.
    pub(crate) async fn dirty(&self, blocks: impl IntoIterator<Item = u64>, byte: u8) {
        self.dirty_on(DISK, blocks, byte).await;
    }

    pub(crate) async fn dirty_on(
        &self,
        device: DeviceId,
        blocks: impl IntoIterator<Item = u64>,
        byte: u8,
    ) {
        for block in blocks {
            let mut buffer = self.cache.getblk(device, block).await.unwrap();
            buffer.fill(byte);
            buffer.bdwrite().await;
        }
    }

    /// Which of these blocks are cached. Asking counts as a use of them.
    pub(crate) fn cached(&self, blocks: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let size = self.cache.settings().block_size;
        let is_cached = |&block: &u64| self.cache.find_get_block(DISK, block, size).is_some();
        blocks.into_iter().filter(is_cached).collect()
    }

    /// The byte ranges of the requests of one kind so far.
    pub(crate) fn requests(&self, op: Op) -> Vec<Range<u64>> {
        let log = &self.disks.state().log;
        let of_kind = log.iter().filter(|request| request.op == op);
        of_kind.map(|request| request.bytes.clone()).collect()
    }

    /// The first block of each of them.
    pub(crate) fn blocks(&self, op: Op) -> Vec<u64> {
        let block = |bytes: Range<u64>| bytes.start / self.block_bytes();
        self.requests(op).into_iter().map(block).collect()
    }

    pub(crate) fn clear_log(&self) {
        self.disks.state().log.clear();
    }

    pub(crate) fn fail(&self, op: Op, bytes: Range<u64>) {
        self.disks.state().faults.push((op, bytes));
    }

    pub(crate) fn fail_block(&self, op: Op, block: u64) {
        self.fail(
            op,
            block * self.block_bytes()..(block + 1) * self.block_bytes(),
        );
    }

    pub(crate) fn heal(&self) {
        let mut state = self.disks.state();
        state.faults.clear();
        state.error_rate = 0.0;
    }

    pub(crate) fn on_disk(&self, position: u64, len: usize) -> Vec<u8> {
        self.disks.state().medium.read(DISK, position, len)
    }

    /// The first byte of a block, as a power cut would leave it.
    pub(crate) fn durable(&self, block: u64) -> u8 {
        let position = block * self.block_bytes();
        self.disks.state().durable.read(DISK, position, 1)[0]
    }
}

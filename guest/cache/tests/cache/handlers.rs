//! Completing a request leaves the heap alone, whoever has gone meanwhile.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use headcrash_cache::{BlockSize, Cache, Settings};
use headcrash_rt::block::{self, BlockIo, Geometry, IoError, Request};
use headcrash_rt::{DmaArena, DmaBuffer, Executor};

use crate::file::{File, Path};
use crate::rig::{DISK, cancel_at, pairs};

thread_local!(static HEAP_CALLS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[global_allocator]
static COUNTING: Counting = Counting;

fn count_a_call() {
    HEAP_CALLS.set(HEAP_CALLS.get() + 1);
}

// SAFETY: the system's allocator does all the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count_a_call();
        // SAFETY: `alloc` got the block from the system, with this layout.
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count_a_call();
        // SAFETY: the caller gives a layout that is not empty.
        unsafe { System.alloc(layout) }
    }
}

const ARENA_BYTES: usize = 1 << 20;

/// A driver that keeps its requests until the test plays the interrupt.
struct Controller {
    pending: Mutex<Vec<Request>>,
    memory: DmaArena,
}

impl BlockIo for Controller {
    fn geometry(&self, _: block::DeviceId) -> Option<Geometry> {
        let (sector_size, sectors) = (512, 1 << 16);
        Some(Geometry {
            sector_size,
            sectors,
        })
    }

    fn submit(&self, request: Request) {
        self.pending.lock().unwrap().push(request);
    }

    fn allocate(&self, len: usize) -> Option<DmaBuffer> {
        self.memory.allocate(len)
    }
}

impl Controller {
    fn interrupt(&self, result: Result<(), IoError>) {
        let requests = std::mem::take(&mut *self.pending.lock().unwrap());
        assert!(!requests.is_empty());
        for request in requests {
            let (op, before) = (request.op, HEAP_CALLS.get());
            request.complete(result);
            assert_eq!(
                HEAP_CALLS.get(),
                before,
                "the end of a {op:?} used the heap"
            );
        }
    }
}

/// Runs `test` with requests that succeed, and with ones that fail. All DMA memory must come back.
fn with_each_result(test: impl Fn(Executor, &Arc<Controller>, &dyn Fn())) {
    for result in [Ok(()), Err(IoError::Timeout)] {
        let controller = Arc::new(Controller {
            pending: Mutex::default(),
            memory: DmaArena::new(DmaBuffer::on_heap(ARENA_BYTES)),
        });
        test(Executor::simulated(0), &controller, &|| {
            controller.interrupt(result)
        });
        // Another test's thread may be the one that is freeing it.
        let is_back = (0..1_000_000).any(|_| {
            std::thread::yield_now();
            controller.memory.available() == ARENA_BYTES
        });
        assert!(is_back, "DMA memory has leaked");
    }
}

async fn uncached_calls(io: Arc<Controller>) {
    let _ = block::read_bytes(&*io, DISK, 0, &mut [0; 700]).await;
    let _ = block::write_bytes(&*io, DISK, 0, &[0; 700]).await;
    let _ = block::flush(&*io, DISK).await;
}

/// Lets the spawned tasks run until they all sleep.
fn settle(executor: &mut Executor) {
    let runtime = executor.runtime();
    executor
        .block_on(runtime.sleep(Duration::from_millis(1)))
        .unwrap();
}

#[test]
fn for_an_uncached_call() {
    with_each_result(|mut executor, io, interrupt| {
        let task = executor.runtime().spawn(uncached_calls(io.clone()));
        for _ in 0..3 {
            settle(&mut executor);
            interrupt();
        }
        executor.block_on(task).unwrap();
    });
}

#[test]
fn for_an_uncached_call_whose_task_has_ended() {
    with_each_result(|mut executor, io, interrupt| {
        executor
            .runtime()
            .spawn(cancel_at(0, uncached_calls(io.clone())));
        drop(block::write_block(
            &**io,
            DISK,
            0,
            io.allocate(512).unwrap(),
        ));
        settle(&mut executor);
        interrupt();
    });
}

#[test]
fn for_requests_that_outlive_their_callers_their_cache_or_its_executor() {
    for survivors in 0..3 {
        with_each_result(|mut executor, io, interrupt| {
            let settings = Settings::parse(pairs("buffers=16")).unwrap();
            let cache = Cache::new(io.clone(), executor.runtime(), settings).unwrap();
            let start_requests = async {
                cache.getblk(DISK, 1).await.unwrap().bawrite();
                cancel_at(0, cache.breada(DISK, 2, [3])).await;
                let superblock = cache.superblock(DISK, BlockSize::PAGE).unwrap();
                let mut file = File::existing(&superblock, 1, [10, 11]);
                cancel_at(0, file.write_by(Path::Direct, 0, &[1; 4096])).await;
                cancel_at(0, file.read_by(Path::Dma, 4096, 4096)).await;
                cancel_at(0, cache.sync_dev(block::DeviceId(1))).await;
            };
            executor.block_on(start_requests).unwrap();
            assert_eq!(io.pending.lock().unwrap().len(), 6);
            let _cache = (survivors > 1).then_some(cache);
            settle(&mut executor);
            let _executor = (survivors > 0).then_some(executor);
            interrupt();
        });
    }
}

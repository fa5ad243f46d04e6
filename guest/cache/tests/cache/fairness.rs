//! A waiter gets its turn, whatever the others do.

use std::time::Duration;

use headcrash_cache::Error;
use headcrash_rt::Order;
use headcrash_rt::block::Op;

use crate::rig::{DISK, PROFILES, Rig, run_on};

/// In the kernel's own order, in which a task that lets go and asks again always asks first.
fn run(words: &str, test: impl AsyncFn(Rig)) {
    for profile in PROFILES {
        let words = format!("profile={profile} block=4K {words}");
        run_on(1, Order::Fifo, 0, &words, &test);
    }
}

/// For ever: takes the next block, holds it for 10 ms, and changes it.
fn hog(rig: &Rig, size: usize, blocks: impl Iterator<Item = u64> + Send + 'static) {
    rig.spawn(async move |rig| {
        for block in blocks {
            let mut buffer = rig.superblock(size).sb_bread(block).await.unwrap();
            rig.sleep(10).await;
            buffer[0] = 1;
            buffer.bdwrite().await;
        }
    });
}

async fn within<F: Future>(rig: &Rig, milliseconds: u64, call: F) -> F::Output {
    let limit = Duration::from_millis(milliseconds);
    rig.runtime.timeout(limit, call).await.expect("it starved")
}

#[test]
fn a_task_that_keeps_taking_a_buffer_lets_a_reader_and_a_sync_in() {
    run("", async |rig| {
        hog(&rig, 4096, std::iter::repeat(0));
        rig.sleep(25).await;
        within(&rig, 15, rig.touch([0])).await;
        within(&rig, 30, rig.cache.sync()).await.unwrap();
        assert_eq!(rig.durable(0), 1);
    });
}

#[test]
fn waiters_get_a_buffer_in_the_order_in_which_they_came() {
    run("", async |rig| {
        let mut held = rig.cache.bread(DISK, 0).await.unwrap();
        held[0] = 0;
        let mut waiters = Vec::new();
        for _ in 0..10 {
            waiters.push(rig.spawn(async |rig| {
                let mut buffer = rig.cache.bread(DISK, 0).await.unwrap();
                buffer[0] += 1;
                buffer[0]
            }));
            rig.sleep(3).await;
        }
        drop(held);
        assert_eq!(rig.cache.bread(DISK, 0).await.unwrap()[0], 10);
        for (place, waiter) in (1..).zip(waiters) {
            assert_eq!(waiter.await, place);
        }
    });
}

#[test]
fn a_page_is_had_though_its_buffers_are_never_all_free_by_chance() {
    run("", async |rig| {
        for block in 0..4 {
            hog(&rig, 1024, std::iter::repeat(block));
            rig.sleep(3).await;
        }
        within(&rig, 100, rig.touch([0])).await;
    });
}

#[test]
fn a_holder_of_one_buffer_gets_its_neighbour_while_another_waits_for_their_page() {
    run("", async |rig| {
        let small = rig.superblock(1024);
        let first = small.sb_bread(0).await.unwrap();
        let page = rig.spawn(async |rig| rig.touch([0]).await);
        for _ in 0..20 {
            rig.sleep(7).await;
            within(&rig, 100, small.sb_bread(1)).await.unwrap();
        }
        drop(first);
        within(&rig, 5, page).await;
    });
}

#[test]
fn a_miss_gets_room_in_a_pool_that_others_keep_busy() {
    run("buffers=2", async |rig| {
        hog(&rig, 4096, std::iter::repeat(0));
        rig.sleep(5).await;
        hog(&rig, 4096, 100..);
        rig.sleep(25).await;
        within(&rig, 100, rig.touch([7])).await;
    });
}

#[test]
fn a_miss_fails_in_time_if_the_only_page_is_busy_and_cannot_be_written() {
    run("buffers=1", async |rig| {
        rig.fail_block(Op::Write, 0);
        hog(&rig, 4096, std::iter::repeat(0));
        rig.sleep(25).await;
        assert!(rig.cache.sync().await.is_err());
        let read = within(&rig, 100, rig.cache.bread(DISK, 7)).await;
        assert!(matches!(read, Err(Error::Clogged(_))));
    });
}

#[test]
fn a_writer_passes_the_dirty_limit_though_others_keep_the_pool_dirty() {
    run("buffers=20 write=flushers", async |rig| {
        rig.set_latency(5);
        for first in [1_000, 20_000, 40_000] {
            rig.spawn(async move |rig| rig.dirty((first..first + 10_000).cycle(), 1).await);
        }
        rig.sleep(50).await;
        assert!(rig.cache.stats().throttle_waits > 0);
        within(&rig, 100, rig.dirty([7], 2)).await;
        within(&rig, 100, rig.cache.sync()).await.unwrap();
        assert_eq!(rig.durable(7), 2);
    });
}

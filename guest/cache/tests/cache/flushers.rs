//! Flushers and the hard limit, on the simulated clock.

use std::sync::Arc;
use std::time::Duration;

use headcrash_rt::block::{DeviceId, Op};
use headcrash_rt::{Executor, Halt};

use crate::disk::DEVICES;
use crate::rig::{Rig, run};
use crate::volume::Volume;

fn write_times(rig: &Rig) -> Vec<u64> {
    let log = &rig.disks.state().log;
    let writes = log.iter().filter(|request| request.op == Op::Write);
    writes.map(|request| request.time.as_secs()).collect()
}

#[test]
fn pages_are_written_at_the_first_round_after_thirty_seconds() {
    run("profile=linux-2.6", async |rig| {
        rig.dirty([1], 7).await;
        rig.sleep(12_000).await;
        rig.dirty([1, 2], 8).await;
        rig.sleep(100_000).await;
        assert_eq!(
            (rig.blocks(Op::Write), write_times(&rig)),
            (vec![1, 2], vec![30, 45])
        );
    });
    run("flush-interval=2s dirty-expire=3s", async |rig| {
        rig.dirty([1], 7).await;
        rig.sleep(100_000).await;
        assert_eq!(write_times(&rig), [4]);
    });
}

#[test]
fn rounds_and_ages_are_no_finer_than_a_millisecond() {
    for (words, written_at) in [
        ("flush-interval=1ns dirty-expire=0", 1_000),
        ("flush-interval=1us dirty-expire=500us", 1_000),
        ("flush-interval=1us dirty-expire=2.5ms", 3_000),
        ("flush-interval=1.5ms dirty-expire=2ms", 3_000),
        (
            "flush-interval=1ms dirty-expire=1ns flushers=1..8 flusher-patience=1ns",
            1_000,
        ),
    ] {
        run(words, async |rig| {
            rig.dirty([1], 7).await;
            rig.sleep(100).await;
            let log = &rig.disks.state().log;
            let times: Vec<_> = log.iter().map(|request| request.time).collect();
            assert_eq!(times, [Duration::from_micros(written_at)], "{words}");
        });
    }
}

#[test]
fn delayed_writes_have_no_timer() {
    run("profile=v6", async |rig| {
        rig.dirty([1], 7).await;
        rig.sleep(1_000_000).await;
        assert_eq!((write_times(&rig), rig.cache.stats().flushers), (vec![], 0));
    });
}

#[test]
fn a_failed_write_is_tried_again_when_it_is_old_again() {
    run("", async |rig| {
        rig.fail_block(Op::Write, 1);
        rig.dirty([1], 7).await;
        rig.sleep(40_000).await;
        rig.heal();
        rig.sleep(100_000).await;
        assert_eq!(
            (write_times(&rig), rig.on_disk(4096, 1)),
            (vec![30, 65], vec![7])
        );
    });
}

#[test]
fn a_dirty_superblock_is_written_within_five_seconds_or_by_sync() {
    run("", async |rig| {
        let volume = Volume::mount(rig.superblock(4096), 1);
        volume.change();
        rig.sleep(20_000).await;
        assert_eq!(write_times(&rig), [5]);
        volume.change();
        rig.cache.sync().await.unwrap();
        rig.sleep(20_000).await;
        assert_eq!((write_times(&rig), rig.durable(1)), (vec![5, 20], 2));
    });
}

#[test]
fn flushers_start_at_a_tenth_of_the_pool() {
    run("buffers=200", async |rig| {
        rig.dirty(0..19, 7).await;
        rig.sleep(1_000).await;
        assert_eq!(rig.cache.stats().writes, 0);
        rig.dirty([19], 7).await;
        rig.sleep(10).await;
        let stats = rig.cache.stats();
        assert_eq!((stats.flusher_pages, stats.dirty_pages), (20, 0));
    });
}

#[test]
fn writers_wait_at_the_hard_limit() {
    run("buffers=100 dirty-limit=30%", async |rig| {
        rig.set_latency(100);
        rig.dirty(0..29, 7).await;
        assert_eq!(rig.milliseconds(), 0);
        rig.dirty([29], 7).await;
        assert_eq!(rig.milliseconds(), 100);
        assert!(rig.cache.stats().throttle_waits > 0);
    });
}

#[test]
fn the_crew_grows_a_task_a_second_while_busy_and_shrinks_while_idle() {
    run(
        "buffers=800 dirty-background=1% dirty-limit=100% flushers=2..5",
        async |rig| {
            // Each device gets more than it takes at once, so that its flusher has to wait.
            rig.set_latency(20_000);
            for device in 0..DEVICES - 2 {
                rig.dirty_on(DeviceId(device), 0..120, 7).await;
            }
            let mut counts = Vec::new();
            rig.sleep(500).await;
            for _ in 0..26 {
                counts.push(rig.cache.stats().flushers);
                rig.sleep(1_000).await;
            }
            assert_eq!(counts[..5], [2, 3, 4, 5, 5]);
            assert_eq!(counts[19..], [5, 5, 4, 3, 2, 2, 2]);
        },
    );
}

#[test]
fn an_idle_cache_sets_no_timer_and_a_dropped_one_leaves_no_task() {
    let mut executor = Executor::simulated(0);
    let rig = Rig::new(executor.runtime(), 0, "");
    executor.block_on(rig.dirty([1], 7)).unwrap();
    let for_ever = std::future::pending::<()>;
    assert_eq!(executor.block_on(for_ever()), Err(Halt::Deadlock));
    assert!(rig.runtime.now() <= Duration::from_secs(35));

    let disks = Arc::downgrade(&rig.disks);
    drop(rig);
    assert_eq!(executor.block_on(for_ever()), Err(Halt::Deadlock));
    assert!(disks.upgrade().is_none());
}

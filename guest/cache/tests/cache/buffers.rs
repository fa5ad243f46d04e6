//! `getblk` and the calls built on it.

use std::time::Duration;

use headcrash_cache::{BlockSize, Error, PAGE_SIZE};
use headcrash_rt::block::{DeviceId, IoError, Op};

use crate::disk::{SECTORS, pristine};
use crate::rig::{DISK, OTHER_DISK, Rig, run};

#[test]
fn getblk_reads_nothing_and_zeroes_a_reused_buffer() {
    run("profile=minios buffers=1", async |rig| {
        rig.touch([1]).await;
        let buffer = rig.cache.getblk(DISK, 2).await.unwrap();
        assert_eq!(buffer[..], [0; 4096]);
        assert!(!buffer.is_valid() && !buffer.is_dirty());
        assert_eq!(rig.blocks(Op::Read), [1]);
        drop(buffer);
        let buffer = rig.cache.bread(DISK, 2).await.unwrap();
        assert_eq!(buffer[0], pristine(2 * 4096));
    });
}

#[test]
fn a_buffer_that_was_never_read_leaves_its_old_chain() {
    run("profile=minios buffers=1", async |rig| {
        rig.cache.getblk(DISK, 1).await.unwrap();
        rig.dirty([20], 7).await;
        assert_eq!(rig.cache.bread(DISK, 1).await.unwrap()[0], pristine(4096));
    });
}

#[test]
fn the_same_number_on_two_devices_is_two_blocks() {
    for buckets in ["1", "19", "device", "auto"] {
        run(&format!("buckets={buckets}"), async |rig| {
            rig.dirty_on(DISK, [5], 1).await;
            rig.dirty_on(OTHER_DISK, [5], 2).await;
            assert_eq!(rig.cache.bread(DISK, 5).await.unwrap()[0], 1);
            assert_eq!(rig.cache.bread(OTHER_DISK, 5).await.unwrap()[0], 2);
        });
    }
}

#[test]
fn many_tasks_cause_one_read() {
    run("", async |rig| {
        let read = async |rig: Rig| rig.cache.bread(DISK, 9).await.unwrap()[0];
        for task in [(); 10].map(|()| rig.spawn(read)) {
            assert_eq!(task.await, pristine(9 * 4096));
        }
        assert_eq!(rig.blocks(Op::Read), [9]);
        assert_eq!((rig.cache.stats().hits, rig.cache.stats().misses), (9, 1));
    });
}

#[test]
fn a_slow_read_holds_up_no_other_block() {
    run("", async |rig| {
        rig.touch([1]).await;
        rig.set_latency(500);
        rig.spawn(async |rig| rig.touch([2]).await);
        rig.sleep(1).await;
        rig.touch([1]).await;
        assert_eq!(rig.milliseconds(), 2);
    });
}

#[test]
fn a_busy_buffer_is_waited_for() {
    run("profile=v6", async |rig| {
        let mut held = rig.cache.getblk(DISK, 3).await.unwrap();
        let waiter = rig.spawn(async |rig| rig.cache.bread(DISK, 3).await.unwrap()[0]);
        rig.sleep(10).await;
        held.fill(42);
        held.bdwrite().await;
        assert_eq!(waiter.await, 42);
        assert_eq!(rig.cache.stats().busy_waits, 1);
    });
}

#[test]
fn a_dirty_victim_is_written_first() {
    run("profile=v6 block=4K buffers=2", async |rig| {
        rig.dirty([1, 2], 7).await;
        assert_eq!(rig.blocks(Op::Write), []);
        rig.touch([3]).await;
        assert_eq!(rig.blocks(Op::Write), [1]);
        assert_eq!(rig.on_disk(4096, 4096), [7; 4096]);
        assert_eq!(rig.cached(1..4), [2, 3]);
    });
}

#[test]
fn a_dirty_victim_takes_its_neighbours_along() {
    run(
        "write=delayed policy=lru buffers=8 cluster=12K",
        async |rig| {
            rig.dirty(0..9, 7).await;
            assert_eq!(rig.blocks(Op::Write), [0, 1, 2, 3]);
        },
    );
}

#[test]
fn with_no_victim_tasks_sleep_then_search_again() {
    run("profile=minios buffers=2", async |rig| {
        let locked = rig.cache.bread(DISK, 1).await.unwrap();
        let referenced = rig.cache.bread(DISK, 2).await.unwrap().unlock();
        let waiters = [(); 2].map(|()| rig.spawn(async |rig| rig.touch([3]).await));
        rig.sleep(100).await;
        assert_eq!(rig.cache.stats().pool_waits, 2);
        assert_eq!(rig.blocks(Op::Read), [1, 2]);
        drop((locked, referenced));
        for waiter in waiters {
            waiter.await;
        }
        assert_eq!(rig.blocks(Op::Read), [1, 2, 3]);
    });
}

#[test]
fn on_release_writes_at_the_last_release() {
    run("profile=minios block=1K", async |rig| {
        let _neighbour = rig.cache.bread(DISK, 5).await.unwrap().unlock();
        rig.dirty([4], 1).await;
        assert_eq!(rig.blocks(Op::Write), [4]);

        let reference = rig.cache.bread(DISK, 8).await.unwrap().unlock();
        rig.dirty([8], 1).await;
        rig.dirty([8], 2).await;
        assert_eq!(rig.blocks(Op::Write), [4]);
        drop(reference);
        assert_eq!(rig.blocks(Op::Write), [4, 8]);
    });
}

#[test]
fn bwrite_waits_bawrite_starts_and_bdwrite_marks() {
    run("profile=v6", async |rig| {
        let get = async |block| rig.cache.getblk(DISK, block).await.unwrap();
        get(1).await.bdwrite().await;
        assert_eq!(rig.blocks(Op::Write), []);
        get(2).await.bawrite();
        assert_eq!((rig.blocks(Op::Write), rig.milliseconds()), (vec![2], 0));
        get(3).await.bwrite().await.unwrap();
        assert_eq!((rig.blocks(Op::Write), rig.milliseconds()), (vec![2, 3], 1));
        assert!(get(1).await.is_dirty() && !get(3).await.is_dirty());
    });
}

#[test]
fn invalidation_drops_one_device_dirty_or_not() {
    run("profile=linux-0.11", async |rig| {
        rig.dirty([1], 7).await;
        rig.dirty_on(OTHER_DISK, [1], 7).await;
        let kept = rig.cache.bread(DISK, 20).await.unwrap().unlock();
        rig.disks.state().medium.write(DISK, 20 * 1024, &[9]);
        rig.cache.invalidate_buffers(DISK).await;
        assert!(kept.try_lock().is_none());
        assert_eq!(kept.lock().await.unwrap()[0], 9);
        assert_eq!(rig.cache.bread(DISK, 1).await.unwrap()[0], pristine(1024));
        assert_eq!(rig.cache.bread(OTHER_DISK, 1).await.unwrap()[0], 7);
    });
}

#[test]
fn drop_caches_keeps_what_is_dirty_or_held() {
    run("", async |rig| {
        rig.touch([1]).await;
        rig.dirty([2], 7).await;
        let _held = rig.cache.bread(DISK, 3).await.unwrap();
        rig.cache.drop_caches();
        assert_eq!(rig.cached(1..4), [2, 3]);
    });
}

#[test]
fn breada_waits_for_the_first_block_only() {
    run("profile=minios buffers=6", async |rig| {
        rig.touch([1]).await;
        rig.set_latency(50);
        rig.cache.breada(DISK, 1, [2, u64::MAX, 3]).await.unwrap();
        assert_eq!(
            (rig.blocks(Op::Read), rig.milliseconds()),
            (vec![1, 2, 3], 1)
        );
        rig.touch([2]).await;
        let stats = rig.cache.stats();
        assert_eq!((stats.read_ahead, stats.read_ahead_used), (2, 1));

        // No reference was left behind: all six buffers can be held.
        let mut held = Vec::new();
        for block in 10..16 {
            held.push(rig.cache.getblk(DISK, block).await.unwrap());
        }
    });
}

#[test]
fn bread_page_reads_four_blocks_together_and_zeroes_holes() {
    run("profile=linux-0.11", async |rig| {
        let mut page = [0xff; PAGE_SIZE];
        let blocks = [Some(70), None, Some(9), Some(33)];
        rig.cache
            .bread_page(DISK, &blocks, &mut page)
            .await
            .unwrap();
        assert_eq!(
            (rig.blocks(Op::Read), rig.milliseconds()),
            (vec![70, 9, 33], 1)
        );
        for (part, block) in page.chunks(1024).zip(blocks) {
            let expected = block.map_or(vec![0; 1024], |n| rig.on_disk(n * 1024, 1024));
            assert_eq!(part, expected);
        }
    });
}

#[test]
fn buffers_of_any_size_share_a_page_and_agree() {
    run("", async |rig| {
        let mut small = rig.superblock(512).sb_getblk(9).await.unwrap();
        let mut beside = rig.superblock(2048).sb_getblk(3).await.unwrap();
        small.fill(1);
        beside.fill(2);
        small.bdwrite().await;
        beside.bdwrite().await;
        let stats = rig.cache.stats();
        assert_eq!((stats.cached_pages, stats.dirty_pages), (1, 1));

        let whole = rig.superblock(4096).sb_bread(1).await.unwrap();
        assert_eq!([whole[0], whole[512], whole[2048]], [pristine(4096), 1, 2]);
        assert_eq!(rig.requests(Op::Read), [4096..4608, 5120..6144]);
        drop(whole);
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.requests(Op::Write), [4608..5120, 6144..8192]);
    });
}

#[test]
fn bh_lru_has_the_eight_latest_and_starves_nothing() {
    run("policy=lru buffers=9", async |rig| {
        let is_recent = async |block| {
            let before = rig.cache.stats().recent_hits;
            rig.touch([block]).await;
            rig.cache.stats().recent_hits > before
        };
        rig.touch(0..8).await;
        assert!(is_recent(0).await);
        rig.touch([8]).await;
        assert!(is_recent(0).await, "it was moved to the front");
        assert!(!is_recent(1).await, "it fell off the end");

        let before = rig.cache.stats().recent_hits;
        rig.superblock(1024).sb_bread(0).await.unwrap();
        assert_eq!(rig.cache.stats().recent_hits, before, "size is in the key");
    });
    run("policy=lru buffers=2", async |rig| {
        rig.touch(0..3).await;
        assert_eq!(rig.cache.bread(DISK, 0).await.unwrap()[0], pristine(0));
    });
}

#[test]
fn find_get_block_neither_allocates_nor_waits() {
    run("", async |rig| {
        let superblock = rig.superblock(1024);
        assert!(superblock.sb_find_get_block(4).is_none());
        assert_eq!(rig.cache.stats().cached_pages, 0);
        let held = superblock.sb_bread(4).await.unwrap();
        assert!(superblock.sb_find_get_block(5).is_none());
        assert!(rig.cache.find_get_block(DISK, 1, BlockSize::PAGE).is_none());
        let found = superblock.sb_find_get_block(4).unwrap();
        assert!(found.try_lock().is_none());
        drop(held);
        assert_eq!(found.try_lock().unwrap().len(), 1024);
    });
}

#[test]
fn a_block_that_does_not_exist_is_an_error() {
    run("", async |rig| {
        let superblock = rig.superblock(1024);
        assert_eq!(superblock.blocks(), SECTORS / 2);
        superblock.sb_bread(SECTORS / 2 - 1).await.unwrap();
        let past_the_end = Some(Error::Io(IoError::OutOfRange));
        for block in [SECTORS / 2, u64::MAX] {
            assert_eq!(superblock.sb_getblk(block).await.err(), past_the_end);
        }
        let straddling = rig.cache.read(DISK, SECTORS * 512 - 1, &mut [0; 2]).await;
        assert_eq!(straddling.err(), past_the_end);
        let absent = rig.cache.bread(DeviceId(99), 0).await;
        assert_eq!(absent.err(), Some(Error::Io(IoError::NoDevice)));
    });
}

#[test]
fn a_read_that_is_given_up_leaks_nothing() {
    run("buffers=1", async |rig| {
        rig.set_latency(100);
        let patience = Duration::from_millis(5);
        let read = rig.runtime.timeout(patience, rig.cache.bread(DISK, 1));
        assert!(read.await.is_err());
        rig.touch([1, 2]).await;
        assert_eq!(rig.blocks(Op::Read), [1, 2]);
    });
}

#[test]
fn a_dirty_victim_is_started_and_a_clean_one_taken_without_a_wait() {
    run("profile=v6 block=4K buffers=3", async |rig| {
        rig.dirty([0], 7).await;
        rig.touch([1, 2]).await;
        let start = rig.milliseconds();
        rig.dirty([3], 8).await;
        assert_eq!(rig.milliseconds(), start);
        assert_eq!(rig.blocks(Op::Write), [0]);
        assert_eq!(rig.cached(1..4), [2, 3]);
    });
}

#[test]
fn an_awaited_release_gives_the_result_of_its_write() {
    run("profile=minios", async |rig| {
        rig.fail_block(Op::Write, 1);
        for block in [0, 1] {
            let mut buffer = rig.cache.bread(DISK, block).await.unwrap();
            buffer.mark_dirty();
            let start = rig.milliseconds();
            assert_eq!(buffer.brelse().await.is_ok(), block == 0);
            assert_eq!(rig.milliseconds(), start + 1);
        }
    });
}

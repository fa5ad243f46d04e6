//! Write-back control, `sync`, `fsync` and `fdatasync`.

use std::time::Duration;

use headcrash_cache::{Change, OnLocked, WritebackControl};
use headcrash_rt::block::Op;

use crate::file::{File, free_list};
use crate::rig::{DISK, OTHER_DISK, Rig, run};

fn control(set: impl FnOnce(&mut WritebackControl)) -> WritebackControl {
    let mut control = WritebackControl::default();
    set(&mut control);
    control
}

/// Dirties a block, and keeps it locked for 50 ms.
async fn hold_dirty(rig: &Rig, block: u64) {
    let mut buffer = rig.cache.getblk(DISK, block).await.unwrap();
    buffer.mark_dirty();
    rig.spawn(async |rig| {
        rig.sleep(50).await;
        buffer.fill(9);
        drop(buffer);
    });
}

async fn dirty_for(rig: &Rig, block: u64, file: &File, change: Change) {
    let mut buffer = rig.cache.getblk(DISK, block).await.unwrap();
    buffer.mark_dirty_for(&file.space, change);
}

#[test]
fn writeback_selects_by_device_age_and_budget() {
    run("write=delayed", async |rig| {
        rig.dirty([7, 3, 5], 1).await;
        rig.dirty_on(OTHER_DISK, [9], 1).await;
        rig.sleep(1000).await;
        rig.dirty([1], 1).await;
        rig.dirty([3], 2).await;
        let old = control(|control| {
            control.older_than = Some(Duration::from_secs(1));
            control.budget = Some(2);
        });
        assert_eq!(rig.cache.writeback(old).await.started, 2);
        assert_eq!(rig.blocks(Op::Write), [3, 5]);
        rig.cache
            .writeback(control(|c| c.device = Some(OTHER_DISK)))
            .await;
        assert_eq!(rig.blocks(Op::Write), [3, 5, 9]);
    });
}

#[test]
fn writeback_stops_or_waits_at_a_congested_device() {
    run("write=delayed buffers=80", async |rig| {
        rig.dirty(0..30, 1).await;
        let report = rig
            .cache
            .writeback(control(|c| c.non_blocking = true))
            .await;
        assert_eq!((report.started, report.congested), (10, true));
        assert_eq!(rig.milliseconds(), 0);
        let report = rig.cache.writeback(WritebackControl::default()).await;
        assert_eq!((report.started, report.congested), (20, false));
        assert!(rig.milliseconds() > 0);
    });
}

#[test]
fn a_locked_page_is_waited_for_deferred_or_skipped() {
    for (on_locked, returns_at, written) in [
        (OnLocked::Wait, 50, vec![1]),
        (OnLocked::Defer, 0, vec![1]),
        (OnLocked::Skip, 0, vec![]),
    ] {
        run("write=delayed", async |rig| {
            hold_dirty(&rig, 1).await;
            rig.cache
                .writeback(control(|c| c.on_locked = on_locked))
                .await;
            assert_eq!(rig.milliseconds(), returns_at);
            rig.sleep(100).await;
            assert_eq!(rig.blocks(Op::Write), written);
        });
    }
}

#[test]
fn sync_starts_the_unlocked_then_waits_for_the_rest_then_flushes() {
    run("", async |rig| {
        hold_dirty(&rig, 1).await;
        rig.dirty([2, 3], 7).await;
        rig.cache.sync().await.unwrap();
        let log = rig.disks.state().log.clone();
        let log: Vec<_> = (log.iter())
            .map(|r| (r.op, r.bytes.start / 4096, r.time.as_millis()))
            .collect();
        let (write, flush) = (Op::Write, Op::Flush);
        assert_eq!(
            log,
            [(write, 2, 0), (write, 3, 0), (write, 1, 50), (flush, 0, 51)]
        );
        assert_eq!(rig.durable(1), 9);
    });
}

#[test]
fn sync_dev_writes_one_device_and_waits_for_earlier_writes() {
    run("profile=v6", async |rig| {
        rig.dirty_on(OTHER_DISK, [2], 7).await;
        rig.cache.getblk(DISK, 1).await.unwrap().bawrite();
        rig.cache.sync_dev(DISK).await.unwrap();
        assert_eq!((rig.blocks(Op::Write), rig.durable(1)), (vec![1], 0));
    });
}

#[test]
fn sync_ends_although_a_writer_never_does() {
    run("profile=minios", async |rig| {
        rig.spawn(async |rig| rig.dirty((0..100_000).cycle(), 7).await);
        rig.sleep(3).await;
        rig.cache.sync().await.unwrap();
        assert!(rig.milliseconds() < 10);
    });
}

#[test]
fn fsync_writes_the_files_data_then_its_metadata_and_nothing_else() {
    run("", async |rig| {
        let (superblock, free) = (rig.superblock(4096), free_list(10..20));
        let mut file = File::create(&superblock, 1, &free);
        let mut other = File::create(&superblock, 2, &free);
        file.write(0, &[7; 5000]).await.unwrap();
        other.write(0, &[8]).await.unwrap();
        dirty_for(&rig, 1, &file, Change::Times).await;
        dirty_for(&rig, 2, &file, Change::Essential).await;
        dirty_for(&rig, 3, &other, Change::Essential).await;
        file.space.fsync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [10, 11, 1, 2]);
        assert_eq!([1, 2, 10].map(|block| rig.durable(block)), [0, 0, 7]);
    });
}

#[test]
fn fdatasync_skips_an_inode_whose_only_change_is_its_times() {
    run("", async |rig| {
        let file = File::existing(&rig.superblock(4096), 1, []);
        dirty_for(&rig, 1, &file, Change::Essential).await;
        dirty_for(&rig, 1, &file, Change::Times).await;
        file.space.fdatasync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [1]);
        dirty_for(&rig, 1, &file, Change::Times).await;
        file.space.fdatasync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [1]);
        file.space.fsync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [1, 1]);
        assert_eq!(rig.cache.stats().flushes, 3);
    });
}

#[test]
fn each_file_that_shares_a_buffer_waits_for_it_and_hears_of_its_failure() {
    run("", async |rig| {
        let files = [1, 2].map(|number| File::existing(&rig.superblock(4096), number, []));
        rig.fail_block(Op::Write, 1);
        for file in &files {
            dirty_for(&rig, 1, file, Change::Essential).await;
        }
        for task in files.map(|file| rig.spawn(async move |_| file.space.fsync().await)) {
            assert!(task.await.is_err());
        }
    });
}

#[test]
fn fsync_finds_what_was_dirtied_before_the_inode_was_evicted() {
    run("", async |rig| {
        let superblock = rig.superblock(4096);
        let mut with_pages = File::existing(&superblock, 1, [10]);
        with_pages.write(0, &[7; 4096]).await.unwrap();
        let without = File::existing(&superblock, 2, []);
        dirty_for(&rig, 2, &without, Change::Essential).await;
        drop((with_pages, without));

        superblock.address_space(2).fsync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [2]);
        superblock.address_space(1).fsync().await.unwrap();
        assert_eq!(rig.blocks(Op::Write), [2, 10]);
    });
}

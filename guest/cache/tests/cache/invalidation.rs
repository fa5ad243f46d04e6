//! Once `invalidate_buffers` has begun, nothing of the old medium is written or read back.

use headcrash_cache::{Error, OnLocked, WritebackControl};
use headcrash_rt::block::{IoError, Op};

use crate::cancellation::at_every_await;
use crate::file::{File, FileError, Path, free_list};
use crate::rig::{DISK, OTHER_DISK, PROFILES, Rig, cancel_at, run};
use crate::volume::Volume;

const GONE: Error = Error::Io(IoError::NoDevice);

/// Gives the flushers and a sync their chance, and checks that the log has no write.
async fn assert_nothing_is_written(rig: &Rig) {
    rig.sleep(100_000).await;
    rig.cache.sync().await.unwrap();
    assert_eq!(rig.requests(Op::Write), []);
}

#[test]
fn nothing_is_written_while_it_waits_for_a_lock_or_after_it_is_cancelled() {
    at_every_await("", async |rig, point| {
        let mut file = File::create(&rig.superblock(1024), 1, &free_list(100..200));
        file.write(0, &[7; 9000]).await.unwrap();
        rig.dirty(1..5, 7).await;
        let page = file.space.find_page(0).unwrap().lock().await;
        let buffer = rig.cache.bread(DISK, 2).await.unwrap();
        rig.spawn(async move |rig| {
            rig.sleep(50_000).await;
            drop((page, buffer));
        });
        let ended = cancel_at(point, rig.cache.invalidate_buffers(DISK)).await;
        assert!(ended.is_none() || rig.milliseconds() >= 50_000);
        assert_nothing_is_written(&rig).await;
        assert_eq!(rig.cache.stats().cached_pages, 0);
        ended.is_some()
    });
}

#[test]
fn a_held_buffers_changes_are_dropped_however_it_is_released() {
    for profile in PROFILES {
        run(&format!("profile={profile} block=4K"), async |rig| {
            let mut held = Vec::new();
            for block in 0..4 {
                let mut buffer = rig.cache.bread(DISK, block).await.unwrap();
                buffer.mark_dirty();
                held.push(buffer);
            }
            let deferred = WritebackControl {
                on_locked: OnLocked::Defer,
                ..WritebackControl::default()
            };
            rig.cache.writeback(deferred).await;
            cancel_at(0, rig.cache.invalidate_buffers(DISK)).await;
            assert_eq!(held.remove(0).bwrite().await, Err(GONE));
            held.remove(0).bawrite();
            held.remove(0).bdwrite().await;
            drop(held);
            assert_nothing_is_written(&rig).await;
        });
    }
}

#[test]
fn a_held_page_cannot_be_dirtied() {
    run("", async |rig| {
        let File { space, inode, .. } = &mut File::existing(&rig.superblock(4096), 1, [10]);
        let mut page = space.read_page(inode, 0).await.unwrap();
        cancel_at(0, rig.cache.invalidate_buffers(DISK)).await;
        let dirtied = space.dirty_page(inode, &mut page, 0..1).await;
        assert_eq!(dirtied, Err(FileError::Cache(GONE)));
        drop(page);
        assert_nothing_is_written(&rig).await;
    });
}

#[test]
fn a_dirty_superblock_is_dropped_until_it_is_marked_again() {
    run("", async |rig| {
        let volume = Volume::mount(rig.superblock(4096), 1);
        volume.change();
        rig.cache.invalidate_buffers(DISK).await;
        assert_nothing_is_written(&rig).await;
        let counter = volume.change();
        rig.cache.invalidate_buffers(OTHER_DISK).await;
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.durable(1), counter);
    });
}

#[test]
fn a_write_super_that_is_under_way_is_dropped() {
    run("", async |rig| {
        let volume = Volume::mount(rig.superblock(4096), 1);
        let guard = volume.lock.lock().await;
        volume.change();
        rig.sleep(6_000).await;
        assert_eq!(rig.cache.stats().superblock_writes, 1);
        rig.cache.invalidate_buffers(DISK).await;
        drop(guard);
        assert_nothing_is_written(&rig).await;
    });
}

#[test]
fn a_write_that_fails_just_before_or_after_is_reported_and_not_tried_again() {
    for milliseconds in [0, 5] {
        run("write=delayed", async |rig| {
            // A failed page of small blocks is otherwise tried again block by block.
            let mut file = File::existing(&rig.superblock(1024), 1, 8..12);
            file.write(0, &[7; 4096]).await.unwrap();
            rig.fail_block(Op::Write, 2);
            rig.cache.writeback(WritebackControl::default()).await;
            rig.sleep(milliseconds).await;
            rig.clear_log();
            rig.cache.invalidate_buffers(DISK).await;
            assert!(rig.cache.sync().await.is_err());
            assert_nothing_is_written(&rig).await;
        });
    }
}

#[test]
fn a_read_that_is_under_way_is_not_kept() {
    run("", async |rig| {
        let reader = rig.spawn(async |rig| rig.cache.bread(DISK, 1).await.unwrap()[0]);
        rig.set_latency(10);
        rig.sleep(5).await;
        rig.disks.state().medium.write(DISK, 4096, &[99]);
        rig.cache.invalidate_buffers(DISK).await;
        assert_eq!(reader.await, 99);
    });
}

#[test]
fn it_waits_for_a_cancelled_direct_write_and_drops_the_zeros_owed_for_it() {
    run("", async |rig| {
        let mut file = File::create(&rig.superblock(4096), 1, &free_list(10..20));
        rig.set_latency(40);
        cancel_at(0, file.write_by(Path::Direct, 0, &[7; 4096])).await;
        rig.clear_log();
        rig.cache.invalidate_buffers(DISK).await;
        assert_eq!(rig.milliseconds(), 40);
        assert_nothing_is_written(&rig).await;
    });
}

//! A future or a request that is dropped leaves no stale data, lost error or stuck block.

use headcrash_cache::{Error, WritebackControl};
use headcrash_rt::block::{IoError, Op};

use crate::file::{File, Path, free_list};
use crate::rig::{DISK, Rig, cancel_at, run};

/// Runs `test` once for each point at which its call can be cancelled. It says if the call ended.
pub(crate) fn at_every_await(words: &str, test: impl AsyncFn(Rig, usize) -> bool) {
    let first_uncancelled = (0..200).find(|&point| run(words, async |rig| test(rig, point).await));
    assert!(matches!(first_uncancelled, Some(2..)));
}

/// Keeps a pool of two pages busy for a while, so that whatever needs a page sleeps.
async fn crowd_the_pool(rig: &Rig) {
    let held = (
        rig.cache.bread(DISK, 0).await,
        rig.cache.bread(DISK, 1).await,
    );
    rig.spawn(async move |rig| {
        rig.sleep(5).await;
        drop(held);
    });
}

#[test]
fn a_cancelled_write_into_a_hole_never_shows_what_the_blocks_held() {
    for (path, block_size) in [
        (Path::Cached, 4096),
        (Path::Cached, 1024),
        (Path::Direct, 4096),
        (Path::Direct, 1024),
        (Path::Dma, 1024),
    ] {
        at_every_await("buffers=2", async |rig, point| {
            let mut file = File::create(&rig.superblock(block_size), 1, &free_list(100..200));
            file.truncate(20_000).await.unwrap();
            crowd_the_pool(&rig).await;
            let written = cancel_at(point, file.write_by(path, 700, &[255; 13_000])).await;
            for _ in ["from the cache", "from the disk"] {
                let bytes = file.read(0, 20_000).await.unwrap();
                let (before, rest) = bytes.split_at(700);
                let (inside, after) = rest.split_at(13_000);
                assert!(before.iter().chain(after).all(|&byte| byte == 0));
                assert!(inside.iter().all(|byte| [0, 255].contains(byte)));
                rig.cache.sync().await.unwrap();
                rig.cache.drop_caches();
            }
            written.is_some()
        });
    }
}

#[test]
fn a_cancelled_direct_write_cannot_land_on_top_of_a_later_one() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(4096), 1, [100]);
        rig.set_latency(50);
        cancel_at(0, file.write_by(Path::Direct, 0, &[1; 4096])).await;
        rig.set_latency(1);
        file.write_by(Path::Direct, 0, &[2; 4096]).await.unwrap();
        rig.sleep(100).await;
        file.space.fsync().await.unwrap();
        assert_eq!(rig.durable(100), 2);
    });
}

#[test]
fn a_cancelled_truncation_has_changed_nothing() {
    at_every_await("", async |rig, point| {
        let mut file = File::create(&rig.superblock(1024), 1, &free_list(100..200));
        file.write(0, &[7; 20_000]).await.unwrap();
        let busy = file.space.find_page(3).unwrap().lock().await;
        rig.spawn(async move |rig| {
            rig.sleep(5).await;
            drop(busy);
        });
        let is_cut = cancel_at(point, file.truncate(700)).await.is_some();
        rig.cache.sync().await.unwrap();
        rig.cache.drop_caches();
        let len = if is_cut { 700 } else { 20_000 };
        assert!(file.read(0, 30_000).await.unwrap() == vec![7; len]);
        is_cut
    });
}

/// A file whose write has failed once, and has succeeded since.
async fn file_with_an_error(rig: &Rig) -> File {
    let mut file = File::create(&rig.superblock(4096), 1, &free_list(100..200));
    file.write(0, &[7; 4096]).await.unwrap();
    rig.fail_block(Op::Write, 100);
    rig.cache.writeback(WritebackControl::default()).await;
    rig.sleep(10).await;
    rig.heal();
    rig.sleep(60_000).await;
    assert_eq!(rig.on_disk(100 * 4096, 1), [7]);
    file
}

#[test]
fn an_error_outlives_a_cancelled_sync_and_is_reported_once() {
    for whole_device in [false, true] {
        at_every_await("", async |rig, point| {
            let file = file_with_an_error(&rig).await;
            let sync = async || match whole_device {
                true => rig.cache.sync().await,
                false => file.space.fsync().await,
            };
            let first = cancel_at(point, sync()).await;
            let results = [sync().await, sync().await].into_iter().chain(first);
            assert_eq!(results.filter(Result::is_err).count(), 1);
            first.is_some()
        });
    }
}

#[test]
fn an_error_outlives_the_files_pages_and_handles() {
    run("", async |rig| {
        drop(file_with_an_error(&rig).await);
        rig.cache.drop_caches();
        let file = rig.superblock(4096).address_space(1);
        assert!(file.fsync().await.is_err());
        assert_eq!(file.fsync().await, Ok(()));
    });
}

#[test]
fn a_flush_that_fails_after_its_sync_was_cancelled_is_final() {
    run("", async |rig| {
        rig.touch([0]).await;
        rig.fail(Op::Flush, 0..1);
        assert_eq!(cancel_at(0, rig.cache.sync()).await, None);
        rig.sleep(10).await;
        rig.heal();
        assert!(rig.cache.sync().await.is_err());
    });
}

#[test]
fn a_request_that_the_driver_drops_fails_and_its_block_lives_on() {
    run("buffers=1", async |rig| {
        let dropped = Error::from(IoError::Dropped);
        rig.disks.state().drop_rate = 1.0;
        rig.fail_block(Op::Read, 3);
        rig.fail_block(Op::Write, 3);
        assert_eq!(rig.cache.bread(DISK, 3).await.err(), Some(dropped));
        rig.dirty([3], 9).await;
        assert_eq!(rig.cache.sync().await, Err(dropped));
        rig.heal();
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.durable(3), 9);
        rig.touch([4]).await;
    });
}

#[test]
fn a_waiter_that_is_cancelled_as_its_turn_comes_passes_it_on() {
    run("", async |rig| {
        let held = rig.cache.bread(DISK, 0).await.unwrap();
        let first = rig.spawn(async |rig| cancel_at(1, rig.touch([0])).await);
        rig.sleep(1).await;
        let second = rig.spawn(async |rig| rig.touch([0]).await);
        rig.sleep(1).await;
        drop(held);
        second.await;
        assert_eq!((first.await, rig.milliseconds()), (None, 3));
    });
}

#[test]
fn a_change_is_kept_though_its_write_was_never_polled() {
    run("", async |rig| {
        let mut buffer = rig.cache.bread(DISK, 0).await.unwrap();
        buffer[0] = 99;
        drop(buffer.bwrite());
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.durable(0), 99);
    });
}

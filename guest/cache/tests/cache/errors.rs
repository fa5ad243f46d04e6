//! Failed reads and writes: no silent loss, and no hang.

use headcrash_cache::Error;
use headcrash_rt::block::{IoError, Op};

use crate::disk::SECTORS;
use crate::file::{File, FileError, Path, free_list};
use crate::rig::{DISK, PROFILES, Rig, run};

fn media(lba: u64) -> Error {
    Error::Io(IoError::Media { lba })
}

#[test]
fn a_failed_reads_buffer_is_the_next_reused() {
    for policy in ["default", "lru", "badness", "two-list"] {
        run(&format!("policy={policy} buffers=3"), async |rig| {
            rig.fail_block(Op::Read, 3);
            rig.touch([1, 2]).await;
            assert_eq!(rig.cache.bread(DISK, 3).await.err(), Some(media(24)));
            rig.touch([4]).await;
            assert_eq!(rig.cached(1..5), [1, 2, 4]);
        });
    }
}

#[test]
fn every_waiter_gets_the_error_and_a_later_read_tries_again() {
    run("", async |rig| {
        rig.fail(Op::Read, 4096 + 1024..4096 + 1536);
        let read = async |rig: Rig| rig.cache.bread(DISK, 1).await.err();
        for task in [(); 5].map(|()| rig.spawn(read)) {
            assert_eq!(task.await, Some(media(10)));
        }
        rig.heal();
        rig.touch([1]).await;
    });
}

#[test]
fn a_failed_write_stays_dirty_and_each_sync_says_so() {
    for profile in PROFILES {
        run(&format!("profile={profile} block=4K"), async |rig| {
            rig.fail_block(Op::Write, 2);
            rig.dirty(1..4, 7).await;
            for _ in 0..2 {
                assert_eq!(rig.cache.sync_dev(DISK).await, Err(media(16)));
            }
            assert_eq!([rig.durable(1), rig.durable(3)], [7, 7]);
            rig.cache.drop_caches();
            assert!(rig.cache.bread(DISK, 2).await.unwrap().is_dirty());
            rig.heal();
            assert_eq!(rig.cache.sync_dev(DISK).await, Ok(()));
            assert_eq!(rig.durable(2), 7);
        });
    }
}

#[test]
fn a_write_that_failed_unseen_is_reported_once_to_the_file_and_the_device() {
    run("profile=minios", async |rig| {
        let (superblock, free) = (rig.superblock(4096), free_list(10..20));
        let mut file = File::create(&superblock, 1, &free);
        let other = File::create(&superblock, 2, &free);
        rig.fail_block(Op::Write, 10);
        file.write(0, &[7; 4096]).await.unwrap();
        rig.sleep(10).await;
        rig.heal();
        assert_eq!(other.space.fsync().await, Ok(()));
        assert_eq!(file.space.fsync().await, Err(media(80)));
        assert_eq!(file.space.fsync().await, Ok(()));
        assert_eq!(rig.cache.sync().await, Err(media(80)));
        assert_eq!(rig.cache.sync().await, Ok(()));
        assert_eq!(rig.durable(10), 7);
    });
}

#[test]
fn syncs_that_run_together_all_report_the_failure() {
    run("", async |rig| {
        rig.fail_block(Op::Write, 1);
        rig.dirty([1], 7).await;
        let sync = async |rig: Rig| rig.cache.sync().await;
        for task in [(); 3].map(|()| rig.spawn(sync)) {
            assert_eq!(task.await, Err(media(8)));
        }
    });
}

#[test]
fn bwrite_and_flush_errors_reach_the_caller() {
    run("", async |rig| {
        rig.fail(Op::Flush, 0..0);
        rig.touch([0]).await;
        assert!(rig.cache.sync().await.is_err());
        rig.fail_block(Op::Write, 1);
        let buffer = rig.cache.getblk(DISK, 1).await.unwrap();
        assert_eq!(buffer.bwrite().await, Err(media(8)));
    });
}

#[test]
fn a_victim_that_cannot_be_written_is_passed_over() {
    run("profile=v6 block=4K buffers=2", async |rig| {
        rig.fail_block(Op::Write, 1);
        rig.dirty([1], 7).await;
        rig.touch(2..10).await;
        assert_eq!(rig.blocks(Op::Write), [1]);
        assert_eq!(rig.cache.bread(DISK, 1).await.unwrap()[0], 7);
    });
}

#[test]
fn a_pool_of_unwritable_pages_gives_an_error_and_recovers() {
    for profile in PROFILES {
        run(
            &format!("profile={profile} block=4K buffers=4"),
            async |rig| {
                rig.fail(Op::Write, 0..SECTORS * 512);
                rig.dirty(0..4, 7).await;
                let refused = rig.cache.bread(DISK, 9).await;
                assert!(matches!(refused, Err(Error::Clogged(_))), "{refused:?}");
                rig.heal();
                rig.touch([9]).await;
                assert!(rig.cache.sync().await.is_err());
                assert_eq!([0, 1, 2, 3].map(|block| rig.durable(block)), [7; 4]);
            },
        );
    }
}

#[test]
fn one_bad_block_fails_alone_in_its_page() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(1024), 1, 8..12);
        rig.fail(Op::Read, 9 * 1024..10 * 1024);
        assert_eq!(
            file.read(1024, 1024).await,
            Err(FileError::Cache(media(18)))
        );
        assert_eq!(
            file.read(2048, 2048).await,
            Ok(rig.on_disk(10 * 1024, 2048))
        );

        rig.fail(Op::Write, 9 * 1024..10 * 1024);
        file.write(0, &[7; 4096]).await.unwrap();
        assert_eq!(file.space.fsync().await, Err(media(18)));
        assert_eq!(rig.on_disk(8 * 1024, 1024), [7; 1024]);
        assert_eq!(rig.on_disk(10 * 1024, 2048), [7; 2048]);
    });
}

#[test]
fn a_read_stops_short_before_a_bad_page() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(4096), 1, 10..20);
        rig.fail_block(Op::Read, 13);
        assert_eq!(file.read(0, 40960).await.unwrap().len(), 3 * 4096);
        assert_eq!(
            file.read(3 * 4096, 1).await,
            Err(FileError::Cache(media(104)))
        );
    });
}

#[test]
fn a_full_disk_makes_a_write_short() {
    for path in [Path::Cached, Path::Direct] {
        run("", async |rig| {
            let mut file = File::create(&rig.superblock(1024), 1, &free_list(10..16));
            assert_eq!(file.write_by(path, 100, &[7; 9000]).await, Ok(6044));
            assert_eq!(
                file.write_by(path, 6144, &[7]).await,
                Err(FileError::DiskFull)
            );
            assert_eq!(file.read(100, 9000).await.unwrap(), [7; 6044]);
        });
    }
}

#[test]
fn a_failed_write_leaves_no_strangers_data_in_a_filled_hole() {
    run("", async |rig| {
        let mut file = File::create(&rig.superblock(1024), 1, &free_list(10..16));
        file.write(0, &[7; 1024]).await.unwrap();
        file.truncate(4096).await.unwrap();
        file.space.fsync().await.unwrap();
        rig.cache.drop_caches();
        rig.fail(Op::Read, 10 * 1024..11 * 1024);
        assert!(file.write(1000, &[8; 100]).await.is_err());
        assert_eq!(file.read(1024, 1024).await.unwrap(), [0; 1024]);
    });
}

#[test]
fn a_map_that_points_off_the_device_is_an_error() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(1024), 1, [u64::MAX]);
        let expected = Some(FileError::Cache(Error::Io(IoError::OutOfRange)));
        assert_eq!(file.read(0, 1).await.err(), expected);
        assert_eq!(file.write(0, &[1]).await.err(), expected);
        assert_eq!(file.write(u64::MAX, &[1]).await.err(), expected);
    });
}

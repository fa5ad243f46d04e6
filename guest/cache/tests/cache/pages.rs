//! Address spaces, their pages, and read-ahead.

use headcrash_rt::block::{Op, Urgency};

use crate::file::{File, free_list};
use crate::rig::{DISK, PROFILES, Rig, run};

#[test]
fn a_page_gathers_scattered_blocks_and_holes() {
    run("read-ahead=0", async |rig| {
        let mut file = File::existing(&rig.superblock(1024), 1, [50, 51, 0, 7]);
        let page = file.space.read_page(&mut file.inode, 0).await.unwrap();
        assert_eq!(page[..2048], rig.on_disk(50 * 1024, 2048));
        assert_eq!(page[2048..3072], [0; 1024]);
        assert_eq!(page[3072..], rig.on_disk(7 * 1024, 1024));
        assert_eq!(rig.requests(Op::Read), [51200..53248, 7168..8192]);
        assert_eq!(rig.milliseconds(), 1);
    });
}

#[test]
fn a_hit_asks_neither_the_map_nor_the_disk() {
    run("", async |rig| {
        let superblock = rig.superblock(1024);
        let mut file = File::existing(&superblock, 1, 100..120);
        let first = file.read(0, 20480).await.unwrap();
        drop(file);
        rig.clear_log();
        let mut reopened = File::existing(&superblock, 1, 100..120);
        assert_eq!(reopened.read(0, 99999).await.unwrap(), first);
        assert_eq!((reopened.inode.lookups, rig.blocks(Op::Read)), (0, vec![]));
    });
}

#[test]
fn pages_are_found_made_locked_and_removed() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(4096), 1, 10..14);
        assert!(file.space.find_page(2).is_none());
        let page = file.space.find_or_create_page(2).await.unwrap().unlock();
        assert!(!page.is_up_to_date() && rig.blocks(Op::Read).is_empty());
        assert_eq!(file.space.find_page(2).unwrap().index(), 2);

        let locked = file.space.read_page(&mut file.inode, 2).await.unwrap();
        assert!(page.is_up_to_date() && page.try_lock().is_none());
        rig.spawn(async |rig| {
            rig.sleep(20).await;
            drop(locked);
        });
        page.lock().await.remove();
        assert_eq!(rig.milliseconds(), 21);
        assert_eq!(page.try_lock().unwrap()[..], [0; 4096]);
        drop(page);
        assert!(file.space.find_page(2).is_none());
    });
}

#[test]
fn one_dirty_buffer_makes_the_page_dirty_and_is_written_alone() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(1024), 1, 8..12);
        file.write(1030, b"abc").await.unwrap();
        assert!(file.space.find_page(0).unwrap().is_dirty());
        file.space.fsync().await.unwrap();
        assert_eq!(rig.requests(Op::Read), rig.requests(Op::Write));
        assert_eq!(rig.requests(Op::Write).pop(), Some(9216..10240));
        assert_eq!(rig.on_disk(9216 + 5, 5), b"\x13abc\x13");
    });
}

#[test]
fn whole_and_new_blocks_are_not_read() {
    run("", async |rig| {
        let superblock = rig.superblock(2048);
        let mut old = File::existing(&superblock, 1, 8..12);
        old.write(2048, &[7; 4096]).await.unwrap();
        let mut new = File::create(&superblock, 2, &free_list([30]));
        new.write(10, &[7]).await.unwrap();
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.blocks(Op::Read), []);
        let mut expected = [0; 2048];
        expected[10] = 7;
        assert_eq!(rig.on_disk(30 * 2048, 2048), expected);
    });
}

#[test]
fn every_profile_carries_every_block_size() {
    let bytes: Vec<u8> = (0..100_000_u32).map(|n| (n % 253) as u8).collect();
    for profile in PROFILES {
        for size in [512, 1024, 2048, 4096] {
            run(&format!("profile={profile} buffers=8"), async |rig| {
                let free = free_list((1..400).filter(|block| block % 7 != 0));
                let mut file = File::create(&rig.superblock(size), 1, &free);
                assert_eq!(file.write(777, &bytes).await, Ok(bytes.len()));
                rig.cache.sync().await.unwrap();
                rig.cache.drop_caches();
                assert_eq!(file.read(0, 777).await.unwrap(), [0; 777]);
                assert!(file.read(777, 200_000).await.unwrap() == bytes);
            });
        }
    }
}

#[test]
fn a_file_and_its_device_never_disagree() {
    run("", async |rig| {
        let superblock = rig.superblock(1024);
        let mut file = File::existing(&superblock, 1, [13, 14, 15, 16]);
        superblock.sb_bread(14).await.unwrap();
        file.write(1024, &[1; 1024]).await.unwrap();
        let mut buffer = superblock.sb_bread(14).await.unwrap();
        assert_eq!(buffer[..], [1; 1024]);
        buffer.fill(2);
        buffer.bdwrite().await;
        assert_eq!(file.read(1024, 1024).await.unwrap(), [2; 1024]);

        let mut cross_linked = File::existing(&superblock, 2, [14]);
        cross_linked.write(0, &[3]).await.unwrap();
        assert_eq!(file.read(1024, 2).await.unwrap(), [3, 2]);
    });
}

#[test]
fn a_reused_block_is_not_overwritten_by_its_past() {
    run("", async |rig| {
        let superblock = rig.superblock(4096);
        rig.dirty([10, 11], 1).await;
        superblock.bforget(11).await;
        let mut file = File::create(&superblock, 1, &free_list([10]));
        file.write(0, &[2; 4096]).await.unwrap();
        rig.cache.sync().await.unwrap();
        assert_eq!((rig.blocks(Op::Write), rig.durable(10)), (vec![10], 2));

        file.write(0, &[3; 4096]).await.unwrap();
        file.truncate(0).await.unwrap();
        rig.dirty([10], 4).await;
        rig.cache.sync().await.unwrap();
        assert_eq!((rig.blocks(Op::Write), rig.durable(10)), (vec![10, 10], 4));
    });
}

#[test]
fn truncation_drops_pages_and_growth_shows_zeros() {
    run("", async |rig| {
        let mut file = File::create(&rig.superblock(1024), 1, &free_list(10..40));
        file.write(0, &[7; 20_000]).await.unwrap();
        file.truncate(5_000).await.unwrap();
        assert_eq!(rig.cache.stats().cached_pages, 2);
        file.truncate(9_000).await.unwrap();
        for _ in 0..2 {
            assert_eq!(file.read(4_999, 2).await.unwrap(), [7, 0]);
            assert_eq!(file.read(5_000, 9_999).await.unwrap(), [0; 4_000]);
            rig.cache.sync().await.unwrap();
            rig.cache.drop_caches();
        }
    });
}

#[test]
fn leftovers_past_the_end_never_enter_a_file() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(1024), 1, [10]);
        file.inode.size = 100;
        file.write(200, &[7]).await.unwrap();
        assert_eq!(file.read(100, 100).await.unwrap(), [0; 100]);
    });
}

#[test]
fn a_devices_bytes_are_read_and_written_at_any_offset() {
    run("profile=v6", async |rig| {
        let mut expected = rig.on_disk(4000, 6000);
        expected[90..5090].fill(0);
        rig.cache.write(DISK, 4090, &[0; 5000]).await.unwrap();
        let mut bytes = vec![0xff; 6000];
        rig.cache.read(DISK, 4000, &mut bytes).await.unwrap();
        assert_eq!(bytes, expected);
        rig.cache.sync().await.unwrap();
        assert_eq!(rig.on_disk(4000, 6000), expected);
    });
}

/// The sizes of the groups of read-ahead requests that went out at the same time.
fn bursts(rig: &Rig) -> Vec<usize> {
    let mut log = rig.disks.state().log.clone();
    log.retain(|request| request.urgency == Urgency::ReadAhead);
    log.chunk_by(|a, b| a.time == b.time)
        .map(<[_]>::len)
        .collect()
}

#[test]
fn sequential_reads_grow_the_window_to_its_limit() {
    run("read-ahead=256K", async |rig| {
        let mut file = File::existing(&rig.superblock(4096), 1, 1..=400);
        for position in (0..400 * 4096).step_by(1000) {
            file.read(position, 1000).await.unwrap();
            rig.sleep(2).await;
        }
        assert_eq!(bursts(&rig)[..7], [4, 6, 12, 24, 48, 32, 32]);
        let stats = rig.cache.stats();
        assert_eq!((stats.reads, stats.misses), (400, 1));
        assert_eq!((stats.read_ahead, stats.read_ahead_used), (399, 399));
    });
}

#[test]
fn random_reads_read_only_what_they_ask_for() {
    run("", async |rig| {
        let mut file = File::existing(&rig.superblock(4096), 1, 1..=400);
        for page in [300, 17, 120, 5] {
            file.read(page * 4096, 3 * 4096).await.unwrap();
        }
        assert_eq!(rig.cache.stats().reads, 12);
        assert_eq!(rig.milliseconds(), 4, "each call's pages go out together");
    });
}

#[test]
fn two_readers_of_a_device_each_get_a_window() {
    run("", async |rig| {
        for page in 0..500 {
            for start in [0, 10_000] {
                let position = (start + page) * 4096;
                rig.cache
                    .read(DISK, position, &mut [0; 4096])
                    .await
                    .unwrap();
            }
        }
        assert!(rig.cache.stats().misses <= 3, "{}", rig.cache.stats());
    });
}

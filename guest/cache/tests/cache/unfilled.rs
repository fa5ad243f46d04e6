//! A `dirty_page` that stops halfway leaves its file new blocks, and their page locked.

use headcrash_cache::LockedPage;

use crate::file::{File, Path, free_list};
use crate::rig::{Rig, cancel_at, run};

/// A file of three pages of holes. The first is filled with sevens and still locked, and a
/// cancelled call has given it blocks 100 and 101.
async fn half_allocated(rig: &Rig) -> (File, LockedPage) {
    let mut file = File::create(&rig.superblock(1024), 1, &free_list(100..200));
    file.truncate(3 * 4096).await.unwrap();
    file.inode.sleeps_on = Some(rig.runtime.clone());
    let mut page = file.space.read_page(&mut file.inode, 0).await.unwrap();
    page.fill(7);
    let dirtied = file.space.dirty_page(&mut file.inode, &mut page, 0..4096);
    assert_eq!(cancel_at(0, dirtied).await, None);
    assert_eq!(file.inode.blocks.len(), 2);
    (file, page)
}

async fn assert_first_page_is(rig: &Rig, file: &mut File, byte: u8) {
    for _ in ["from the cache", "from the disk"] {
        assert!(file.read(0, 4096).await.unwrap() == [byte; 4096]);
        file.space.fsync().await.unwrap();
        rig.cache.drop_caches();
    }
}

#[test]
fn its_caller_can_use_the_files_other_pages() {
    run("", async |rig| {
        let (mut file, page) = half_allocated(&rig).await;
        file.space.read_page(&mut file.inode, 1).await.unwrap();
        file.space.find_or_create_page(2).await.unwrap();
        for path in [Path::Cached, Path::Direct, Path::Dma] {
            assert_eq!(file.write_by(path, 5000, b"next").await, Ok(4));
            assert_eq!(file.read_by(path, 5000, 4).await.unwrap(), b"next");
        }
        file.truncate(6000).await.unwrap();
        drop(page);
        assert_first_page_is(&rig, &mut file, 0).await;
    });
}

#[test]
fn its_caller_can_try_again() {
    run("", async |rig| {
        let (mut file, mut page) = half_allocated(&rig).await;
        let dirtied = file.space.dirty_page(&mut file.inode, &mut page, 0..4096);
        dirtied.await.unwrap();
        drop(page);
        assert_first_page_is(&rig, &mut file, 7).await;
    });
}

#[test]
fn the_flushers_write_other_pages_meanwhile_and_zero_the_blocks_later() {
    run("", async |rig| {
        let (_file, page) = half_allocated(&rig).await;
        rig.dirty([1], 9).await;
        rig.sleep(60_000).await;
        assert_eq!(rig.on_disk(4096, 1), [9]);
        drop(page);
        rig.sleep(60_000).await;
        assert!(rig.on_disk(100 * 1024, 2048) == [0; 2048]);
    });
}

#[test]
fn no_kind_of_read_shows_what_the_blocks_held() {
    for path in [Path::Cached, Path::Direct, Path::Dma] {
        run("", async |rig| {
            let (mut file, page) = half_allocated(&rig).await;
            drop(page);
            assert!(file.read_by(path, 0, 4096).await.unwrap() == [0; 4096]);
        });
    }
}

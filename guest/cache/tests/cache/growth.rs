//! A pool that starts small, and gives memory back.

use crate::disk::pristine;
use crate::rig::{DISK, run};

const GROWING: &str = "cache-min=16K cache=400K write=delayed";

#[test]
fn the_pool_grows_on_demand_and_evicts_only_at_its_limit() {
    run(GROWING, async |rig| {
        assert_eq!(rig.cache.stats().pool_pages, 4);
        rig.touch(0..10).await;
        assert_eq!(rig.cache.stats().pool_pages, 20);
        rig.touch(10..103).await;
        let stats = rig.cache.stats();
        assert_eq!((stats.pool_pages, stats.evictions), (100, 3));
    });
}

#[test]
fn shrinking_keeps_the_latest_pages_wherever_they_lie() {
    run(&format!("{GROWING} policy=lru"), async |rig| {
        rig.touch(0..100).await;
        assert_eq!(rig.cache.free_more_memory(usize::MAX), 96);
        assert_eq!(rig.cached(0..100), [96, 97, 98, 99]);
        for block in 96..100 {
            let buffer = rig.cache.bread(DISK, block).await.unwrap();
            assert_eq!(buffer[0], pristine(block * 4096));
        }
        rig.touch(0..100).await;
        assert_eq!(rig.cache.stats().pool_pages, 100);
    });
}

#[test]
fn shrinking_loses_nothing_that_is_dirty_or_held() {
    run(GROWING, async |rig| {
        rig.dirty(0..90, 7).await;
        let held = rig.cache.bread(DISK, 50).await.unwrap();
        let mut freed = 0;
        // Each call starts some writes, and a later one frees those pages.
        for _ in 0..10 {
            freed += rig.cache.free_more_memory(usize::MAX);
            rig.sleep(10).await;
        }
        assert_eq!((freed, held[0]), (80, 7));
        drop(held);
        rig.cache.sync().await.unwrap();
        assert!((0..90).all(|block| rig.durable(block) == 7));
    });
}

#[test]
fn a_pool_of_fixed_size_gives_nothing_back() {
    run("buffers=100", async |rig| {
        rig.touch(0..100).await;
        assert_eq!(rig.cache.free_more_memory(50), 0);
        assert_eq!(rig.cache.stats().cached_pages, 100);
    });
}

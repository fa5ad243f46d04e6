//! Hits, which go past the pool's lock, and each CPU's `bh_lru`.

use headcrash_rt::Order;

use crate::rig::{DISK, run, run_on};

#[test]
fn each_hit_is_counted_for_the_cpu_that_made_it() {
    run_on(3, Order::Fifo, 1, "", async |rig| {
        rig.touch(0..20).await;
        let mut expected = [0; 3];
        // More than a gate can count.
        for (block, times) in (0..60).map(|n| (n % 20, 1)).chain([(5, 70_000)]) {
            rig.sleep(1).await;
            rig.touch(std::iter::repeat_n(block, times)).await;
            expected[rig.runtime.current_cpu()] += times as u64;
        }
        assert!(!expected.contains(&0));
        assert_eq!(rig.cache.hits_by_cpu(), expected);
        assert_eq!(rig.cache.stats().hits, 70_060);
    });
}

#[test]
fn a_page_in_another_cpus_bh_lru_is_evicted_last() {
    run_on(2, Order::Fifo, 1, "policy=lru buffers=3", async |rig| {
        rig.set_latency(0);
        let move_to = async |cpu| {
            while rig.runtime.current_cpu() != cpu {
                rig.sleep(1).await;
            }
        };
        move_to(0).await;
        rig.touch([0]).await;
        move_to(1).await;
        rig.touch(1..50).await;
        assert_eq!(rig.cached(0..50), [0, 48, 49]);

        let held = (
            rig.cache.bread(DISK, 48).await,
            rig.cache.bread(DISK, 49).await,
        );
        rig.touch([50]).await;
        assert!(rig.cached([0]).is_empty());
        drop(held);
    });
}

#[test]
fn a_buffer_from_a_hit_outlives_the_cache_and_its_executor() {
    let (buffer, expected) = run("", async |rig| {
        rig.touch([3]).await;
        let buffer = rig.cache.bread(DISK, 3).await.unwrap();
        (buffer, rig.on_disk(3 * 4096, 4096))
    });
    assert_eq!((buffer.block(), &*buffer), (3, &*expected));
}

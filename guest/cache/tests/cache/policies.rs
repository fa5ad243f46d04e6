//! Which page gives way.

use headcrash_rt::block::Op;

use crate::file::{File, free_list};
use crate::rig::{DISK, Rig, run};

#[test]
fn lru_evicts_what_was_released_longest_ago() {
    run("policy=lru buffers=3", async |rig| {
        let held = rig.cache.bread(DISK, 1).await.unwrap();
        rig.touch([2, 3, 2]).await;
        drop(held);
        rig.touch([4]).await;
        assert_eq!(rig.cached(1..5), [1, 2, 4]);
    });
}

#[test]
fn badness_takes_clean_then_locked_then_dirty() {
    run("profile=linux-0.11 block=4K buffers=4", async |rig| {
        rig.dirty([1], 7).await;
        rig.touch([3, 4]).await;
        rig.set_latency(100);
        rig.cache.getblk(DISK, 2).await.unwrap().bawrite();
        let take = async |block| rig.cache.getblk(DISK, block).await.unwrap();

        let _first = take(10).await;
        assert_eq!(rig.cached(3..5), [4], "the older clean one went");
        let _second = take(11).await;
        assert_eq!(rig.milliseconds(), 2);
        let _third = take(12).await;
        assert_eq!((rig.blocks(Op::Write), rig.milliseconds()), (vec![2], 102));
        let _fourth = take(13).await;
        assert_eq!(rig.blocks(Op::Write), [2, 1]);
    });
}

#[test]
fn badness_remembers_the_age_of_a_buffer_that_was_synced() {
    run("profile=linux-0.11 block=4K buffers=2", async |rig| {
        rig.dirty([1], 7).await;
        rig.touch([2]).await;
        rig.cache.sync().await.unwrap();
        rig.touch([3]).await;
        assert_eq!(rig.cached(1..4), [2, 3]);
    });
}

#[test]
fn two_list_protects_a_page_from_its_second_access() {
    run("profile=linux-2.6 buffers=6", async |rig| {
        rig.touch([1, 2, 1]).await;
        rig.touch(100..200).await;
        assert_eq!(rig.cached(1..3), [1]);
    });
}

/// Uses a working set of 600 pages, runs `intruder`, and counts what is left of the set.
fn survivors(words: &str, intruder: impl AsyncFnOnce(&Rig)) -> usize {
    run(&format!("buffers=1000 {words}"), async |rig| {
        rig.touch(10_000..12_000).await;
        for _ in 0..3 {
            rig.touch(0..600).await;
        }
        intruder(&rig).await;
        rig.cached(0..600).len()
    })
}

#[test]
fn a_large_file_read_once_spares_the_working_set() {
    for chunk in [700, 4096, 65_536] {
        let read = async |rig: &Rig| {
            let mut file = File::existing(&rig.superblock(1024), 1, 100_000..112_000);
            for position in (0..file.inode.size).step_by(chunk) {
                file.read(position, chunk).await.unwrap();
            }
            let stats = rig.cache.stats();
            assert_eq!((stats.read_ahead, stats.read_ahead_used), (2_999, 2_999));
        };
        assert_eq!(survivors("", read), 600);
        assert_eq!(survivors("policy=lru", read), 0);
    }
}

#[test]
fn a_large_file_written_once_spares_the_working_set() {
    for chunk in [700, 65_536] {
        let write = async |rig: &Rig| {
            let mut file = File::create(&rig.superblock(4096), 1, &free_list(20_000..24_000));
            for position in (0..12_000_000).step_by(chunk) {
                file.write(position, &vec![7; chunk]).await.unwrap();
            }
        };
        assert_eq!(survivors("", write), 600);
        assert_eq!(survivors("policy=lru", write), 0);
    }
}

#[test]
fn a_scan_in_small_blocks_is_no_reuse_of_their_page() {
    let scan = async |rig: &Rig| {
        let superblock = rig.superblock(1024);
        for block in 100_000..110_000 {
            superblock.sb_bread(block).await.unwrap();
        }
    };
    assert_eq!(survivors("", scan), 600);
    assert_eq!(survivors("policy=two-list", scan), 600);
}

fn miss_percent(policy: &str, trace: &[u64]) -> f64 {
    run(&format!("policy={policy} buffers=200"), async |rig| {
        rig.set_latency(0);
        rig.touch(trace.iter().copied()).await;
        100.0 * rig.cache.stats().misses as f64 / trace.len() as f64
    })
}

#[test]
fn the_default_beats_lru_on_loops_and_skew_and_follows_it_on_recency() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut gain = |block: fn(u64, &mut fastrand::Rng) -> u64| {
        let trace: Vec<u64> = (0..20_000).map(|n| block(n, &mut rng)).collect();
        miss_percent("lru", &trace) - miss_percent("default", &trace)
    };
    assert!(gain(|n, _| n % 300) > 55.0, "a loop");
    assert!(gain(|_, rng| rng.u64(..2048) >> rng.u32(..8)) > 3.0, "skew");
    assert!(
        gain(|n, rng| n / 10 + rng.u64(..150)) > -2.0,
        "a moving window"
    );
    assert!(gain(|n, _| (n % 1000).abs_diff(500)) > -2.0, "to and fro");
}

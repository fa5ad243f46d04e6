//! Many tasks on a pool of a few pages, against plain maps, while the disk fails at random.
//!
//! Any call may be cancelled, and two tasks never leave their blocks alone.

mod buffers;
mod caller;
mod files;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use headcrash_cache::{Stats, WritebackControl};
use headcrash_rt::Order;

use self::buffers::{SHARED_SECTORS, SIZES, Sectors, hog, use_buffers};
use self::caller::Caller;
use self::files::CheckedFile;
use crate::file::free_list;
use crate::rig::{DISK, PROFILES, Rig, run_on};

/// A request takes at most 1 ms, and a hog holds its block for at most 2.
const LONGEST_CALL: Duration = Duration::from_millis(300);

/// Syncs, and shakes the cache in every way that must lose nothing.
async fn disturb(mut me: Caller, steps: usize) {
    let Rig { cache, disks, .. } = me.rig.clone();
    let failed_buffers = || {
        let failed = &disks.state().failed_writes;
        failed
            .iter()
            .filter(|&&at| at < SHARED_SECTORS * 512)
            .count()
    };
    let mut reported = 0;
    for _ in 0..steps {
        me.pause(3_000).await;
        match me.rng.u8(..6) {
            0 | 1 => {
                let is_error_due = failed_buffers() > reported;
                if let Some(result) = me.attempt(cache.sync()).await {
                    assert!(result.is_err() || !is_error_due, "an error was lost");
                    reported = failed_buffers();
                }
            }
            2 => drop(
                me.attempt(cache.writeback(WritebackControl::default()))
                    .await,
            ),
            3 => cache.drop_caches(),
            4 => drop(cache.free_more_memory(me.rng.usize(..40))),
            // This takes blocks away from the files that have them.
            _ => {
                let position = me.rng.u64(..400_000);
                me.attempt(cache.read(DISK, position, &mut [0; 6_000]))
                    .await;
            }
        }
    }
}

/// Runs every kind of task at once, and checks what the disk holds after a last sync.
pub(crate) async fn scenario(rig: Rig, seed: u64, steps: usize, bound: Option<Duration>) -> Stats {
    let mut rng = Rng::with_seed(seed);
    let block_size = rng.choice(SIZES).unwrap();
    let first = SHARED_SECTORS * 512 / block_size as u64;
    let free = free_list((first..first + 2_000).filter(|_| rng.u8(..5) > 0));
    let model = Arc::new(Mutex::new(Sectors::default()));
    let (runtime, is_over) = (&rig.runtime, Arc::new(AtomicBool::new(false)));
    let mut me = Caller {
        rig: rig.clone(),
        rng,
        bound,
    };

    let hogs = [(); 2].map(|()| runtime.spawn(hog(me.fork(), model.clone(), is_over.clone())));
    let users = [(); 5].map(|()| runtime.spawn(use_buffers(me.fork(), model.clone(), steps)));
    let writers = [1, 2, 3].map(|number| {
        runtime.spawn(CheckedFile::new(me.fork(), block_size, number, &free).exercise(steps / 2))
    });
    runtime.spawn(disturb(me, steps / 3)).await;
    let mut files = Vec::new();
    for writer in writers {
        files.push(writer.await);
    }
    for user in users {
        user.await;
    }
    is_over.store(true, Ordering::Relaxed);
    for hog in hogs {
        hog.await;
    }

    rig.heal();
    // The first reports what failed before.
    let _ = rig.cache.sync().await;
    rig.cache.sync().await.unwrap();
    model.lock().unwrap().assert_durable(&rig);
    files.iter().for_each(|file| file.assert_durable(&rig));
    rig.sleep(20).await;
    rig.cache.stats()
}

/// `HEADCRASH_SEEDS` sets a longer run.
#[test]
fn nothing_is_lost_or_stale_and_no_task_starves() {
    let seeds = std::env::var("HEADCRASH_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut cases = [[0; 6]; PROFILES.len()];
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(!seed);
        let profile = seed as usize % PROFILES.len();
        let buffers = rng
            .choice(["1", "2", "3", "4", "6", "24", "40 cache-min=8K"])
            .unwrap();
        // Chance lets every waiter in at last, so only the kernel's own order shows starvation.
        let order = rng.choice([Order::Fifo, Order::Seeded(seed)]).unwrap();
        let cpus = rng.choice([1, 2, 5]).unwrap();
        let words = format!(
            "profile={} buffers={buffers} flush-interval=5ms dirty-expire=10ms",
            PROFILES[profile]
        );
        println!("seed {seed}: {words}, {order:?}, {cpus} CPUs");
        let stats = run_on(cpus, order, seed, &words, async |rig| {
            rig.disks.state().latency = 0..rng.choice([1, 3, 1_000]).unwrap();
            rig.disks.state().error_rate = rng.choice([0.0, 0.02, 0.15]).unwrap();
            rig.disks.state().drop_rate = 0.2;
            let stats = scenario(rig.clone(), seed, 100, Some(LONGEST_CALL)).await;
            rig.cache.drop_caches();
            assert_eq!(rig.cache.stats().cached_pages, 0, "a reference leaked");
            stats
        });
        let Stats {
            hits,
            busy_waits,
            evictions,
            dirty_victims,
            pool_waits,
            errors,
            ..
        } = stats;
        let seen = [
            hits,
            busy_waits,
            evictions,
            dirty_victims,
            pool_waits,
            errors,
        ];
        (cases[profile].iter_mut().zip(seen)).for_each(|(total, seen)| *total += seen);
    }
    for (profile, cases) in PROFILES.into_iter().zip(cases) {
        println!("{profile}: the five cases of getblk, and errors: {cases:?}");
        // Where buffers are written on release, no victim is dirty.
        let occurred = [true, true, true, profile != "minios", true, true];
        assert_eq!(cases.map(|count| count > 0), occurred);
    }
}

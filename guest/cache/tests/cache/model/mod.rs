//! Many tasks on a pool of a few pages, against plain maps, while the disk fails at random.
//!
//! Any call may be cancelled, and two tasks never leave their blocks alone.

mod buffers;
mod caller;
mod files;
mod pages;
mod removable;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use headcrash_cache::{OnLocked, Stats, WritebackControl};
use headcrash_rt::Order;

use self::buffers::{SHARED_SECTORS, SIZES, Sectors, hog, use_buffers};
use self::caller::{Caller, Coverage};
use self::files::CheckedFile;
use self::removable::Removable;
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
                let result = match me.rng.bool() {
                    true => me.attempt("sync", cache.sync()).await,
                    false => me.attempt("sync_dev", cache.sync_dev(DISK)).await,
                };
                if let Some(result) = result {
                    assert!(result.is_err() || !is_error_due, "an error was lost");
                    reported = failed_buffers();
                }
            }
            2 => {
                let choices = [OnLocked::Skip, OnLocked::Defer, OnLocked::Wait];
                let control = WritebackControl {
                    on_locked: me.rng.choice(choices).unwrap(),
                    non_blocking: me.rng.bool(),
                    ..WritebackControl::default()
                };
                me.attempt("writeback", cache.writeback(control)).await;
            }
            3 => cache.drop_caches(),
            4 => drop(cache.free_more_memory(me.rng.usize(..40))),
            // This takes blocks away from the files that have them.
            _ => {
                let position = me.rng.u64(..400_000);
                me.attempt("read", cache.read(DISK, position, &mut [0; 6_000]))
                    .await;
            }
        }
    }
}

/// Runs every kind of task at once, and checks what the disk holds after a last sync.
pub(crate) async fn scenario(
    rig: Rig,
    seed: u64,
    steps: usize,
    bound: Option<Duration>,
    coverage: Coverage,
) -> Stats {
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
        coverage,
    };

    let hogs = [(); 2].map(|()| runtime.spawn(hog(me.fork(), model.clone(), is_over.clone())));
    let users = [(); 5].map(|()| runtime.spawn(use_buffers(me.fork(), model.clone(), steps)));
    let superblock = rig.superblock(block_size);
    let writers = [Some(&free), Some(&free), Some(&free), None]
        .into_iter()
        .zip(1..);
    let writers = Vec::from_iter(writers.map(|(free, number)| {
        runtime.spawn(CheckedFile::new(me.fork(), &superblock, number, free).exercise(steps / 2))
    }));
    let removable = runtime.spawn(Removable::new(me.fork()).exercise(steps / 2));
    runtime.spawn(disturb(me, steps / 3)).await;
    let mut files = Vec::new();
    for writer in writers {
        files.push(writer.await);
    }
    let removable = removable.await;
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
    files.iter().for_each(CheckedFile::assert_durable);
    removable.assert_durable();
    rig.sleep(20).await;
    rig.cache.stats()
}

/// The names of the public calls that can sleep, in the source under `path`.
fn calls_that_sleep(path: &Path) -> Vec<String> {
    if let Ok(entries) = path.read_dir() {
        return Vec::from_iter(entries.flat_map(|entry| calls_that_sleep(&entry.unwrap().path())));
    }
    let source = std::fs::read_to_string(path).unwrap();
    let name = |line: &str| {
        let returns_future = line.contains("-> impl Future");
        let start = if returns_future {
            "pub fn "
        } else {
            "pub async fn "
        };
        let rest = line.trim_start().strip_prefix(start)?;
        rest.split(['(', '<']).next().map(String::from)
    };
    Vec::from_iter(source.lines().filter_map(name))
}

/// `HEADCRASH_SEEDS` sets a longer run.
#[test]
fn nothing_is_lost_or_stale_and_no_task_starves() {
    let seeds = std::env::var("HEADCRASH_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut cases = [[0; 6]; PROFILES.len()];
    let coverage = Coverage::default();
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
            let stats =
                scenario(rig.clone(), seed, 100, Some(LONGEST_CALL), coverage.clone()).await;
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
    let calls = calls_that_sleep(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"));
    let wanted = calls
        .iter()
        .flat_map(|name| [(name.as_str(), true), (name, false)]);
    let (wanted, covered) = (
        BTreeSet::from_iter(wanted),
        coverage.lock().unwrap().clone(),
    );
    let unmatched = Vec::from_iter(wanted.symmetric_difference(&covered));
    assert!(
        unmatched.is_empty(),
        "each call must both end and be cancelled: {unmatched:?}"
    );
}

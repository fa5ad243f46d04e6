//! A hit through `Cache::bread`, beside `quick_cache`'s `get`, on one thread and on two.
//!
//! `cargo bench -p headcrash-cache --bench hits`

use std::cell::Cell;
use std::hint::black_box;
use std::sync::Barrier;
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use headcrash_cache::{BlockSize, BlockingCache, Settings};
use headcrash_rt::Threads;
use headcrash_rt::block::{DeviceId, OneDisk, Request};

const DISK: DeviceId = DeviceId(0);
const BLOCKS: u64 = 500;
const HITS_A_ROUND: usize = 400_000;
const ROUNDS: usize = 25;

thread_local!(static CPU: Cell<usize> = const { Cell::new(0) });

struct Kernel {
    start: Instant,
    cpus: usize,
}

impl Threads for Kernel {
    type Thread = Thread;

    fn current(&self) -> Thread {
        thread::current()
    }

    fn sleep(&self, limit: Duration) {
        thread::park_timeout(limit);
    }

    fn wake(&self, thread: &Thread) {
        thread.unpark();
    }

    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn cpu_count(&self) -> usize {
        self.cpus
    }

    fn current_cpu(&self) -> usize {
        CPU.get()
    }
}

/// A page for each `n`, scattered over the disk.
fn scattered(n: u64) -> u64 {
    n.wrapping_mul(0x9e37_79b1) % (1 << 32)
}

/// Seconds for every thread to make a round of hits, each on its own list of blocks in turn.
#[inline(never)]
fn round(lists: &[Vec<u64>], hit: &(impl Fn(u64) -> u8 + Sync)) -> f64 {
    let ready = Barrier::new(lists.len());
    let work = |cpu, list: &Vec<u64>| {
        CPU.set(cpu);
        ready.wait();
        let start = Instant::now();
        for &block in list.iter().cycle().take(HITS_A_ROUND) {
            black_box(hit(black_box(block)));
        }
        (start, Instant::now())
    };
    let spans: Vec<_> = thread::scope(|scope| {
        let threads = lists.iter().enumerate();
        let threads = Vec::from_iter(threads.map(|(n, list)| scope.spawn(move || work(n, list))));
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    });
    let first_start = spans.iter().map(|span| span.0).min().unwrap();
    let last_end = spans.iter().map(|span| span.1).max().unwrap();
    (last_end - first_start).as_secs_f64()
}

/// How the blocks are dealt out: all to one thread; half to each of two, in two ways; all to both.
fn deals() -> [Vec<Vec<u64>>; 4] {
    let all = Vec::from_iter((0..BLOCKS).map(scattered));
    let halves = Vec::from_iter(all.chunks(all.len() / 2).map(Vec::from));
    let every_other = |first| Vec::from_iter(all.iter().copied().skip(first).step_by(2));
    let alternate = vec![every_other(0), every_other(1)];
    let mut shuffled = all.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    [vec![all.clone()], halves, alternate, vec![all, shuffled]]
}

type Subject<'a> = (&'a str, Box<dyn Fn(&[Vec<u64>]) -> f64>);

fn cache(cpus: usize, block_size: usize) -> BlockingCache<Kernel> {
    let settings = Settings {
        block_size: BlockSize::new(block_size).unwrap(),
        ..Settings::default()
    };
    let disk = OneDisk::new(1 << 35, |request: Request| request.complete(Ok(())));
    let start = Instant::now();
    BlockingCache::new(Kernel { start, cpus }, disk, settings).unwrap()
}

fn ours(name: &str, cpus: usize, block_size: usize) -> Subject<'_> {
    let cache = cache(cpus, block_size);
    let hit = move |block| cache.bread(DISK, block).unwrap()[..].len() as u8;
    (name, Box::new(move |lists| round(lists, &hit)))
}

/// Each thread has a cache to itself. That shows what this host's two cores can give at best.
fn unshared() -> Subject<'static> {
    let caches = [cache(2, 4096), cache(2, 4096)];
    let hit = move |block| caches[CPU.get()].bread(DISK, block).unwrap()[..].len() as u8;
    let name = "bread, a cache each";
    (name, Box::new(move |lists| round(lists, &hit)))
}

fn quick_cache() -> Subject<'static> {
    let cache = quick_cache::sync::Cache::new(Settings::default().pages);
    (0..BLOCKS).for_each(|n| cache.insert(scattered(n), 0_u8));
    let hit = move |block| cache.get(&block).unwrap();
    ("quick_cache", Box::new(move |lists| round(lists, &hit)))
}

fn main() {
    let subjects = [
        quick_cache(),
        ours("bread", 2, 4096),
        ours("bread, 1 KiB blocks", 2, 1024),
        ours("bread, CPUs not told apart", 1, 4096),
        unshared(),
    ];
    let deals = deals();
    // They take turns, and each ratio is of two rounds that are close in time. So a host whose
    // speed changes slows both alike.
    let mut samples = subjects.each_ref().map(|_| [const { Vec::new() }; 5]);
    for _ in 0..ROUNDS {
        for ((_, subject), [times, ratios, gains @ ..]) in subjects.iter().zip(&mut samples) {
            let (reference, alone) = (subjects[0].1(&deals[0]), subject(&deals[0]));
            times.push(alone * 1e9 / HITS_A_ROUND as f64);
            ratios.push(alone / reference);
            for (deal, gains) in deals[1..].iter().zip(gains) {
                gains.push(2.0 * alone / subject(deal));
            }
        }
    }
    println!(
        "{:28}{:>17}{:>36}",
        "", "one thread", "two threads, over one"
    );
    let titles = ["halves", "alternate", "all to both"].map(|title| format!("{title:>12}"));
    println!("{:28}{:>17}{}", "", "time of a hit", titles.concat());
    for ((name, _), samples) in subjects.iter().zip(samples) {
        let [time, ratio, gains @ ..] = samples.map(median);
        let time = format!("{time:.0} ns ({ratio:.2}x)");
        let gains = gains.map(|gain| format!("{gain:>11.2}x"));
        println!("{name:28}{time:>17}{}", gains.concat());
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

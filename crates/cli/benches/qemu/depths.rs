//! The fast paths against none, at each depth of the queue, on an idle and on a busy host.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::Result;

use crate::lab::{Lab, Vmm, Work};
use crate::samples::Samples;

const DEPTHS: [u64; 7] = [1, 2, 3, 4, 8, 16, 32];
const PAIRS: usize = 9;

pub(crate) fn report(lab: &mut Lab) -> Result<()> {
    let heads = String::from_iter(DEPTHS.map(|depth| format!(" {depth} |")));
    println!("\n| Depth |{heads}\n|{}", " --- |".repeat(DEPTHS.len() + 1));
    for (host, spinners) in [
        ("Idle host", 0),
        ("Busy host", thread::available_parallelism()?.get()),
    ] {
        let is_over = AtomicBool::new(false);
        let ratios = thread::scope(|scope| {
            for _ in 0..spinners {
                scope.spawn(|| {
                    while !is_over.load(Ordering::Relaxed) {
                        std::hint::spin_loop()
                    }
                });
            }
            let ratios = DEPTHS.map(|depth| ratio(lab, depth).map(|it| format!(" {it:.2}x |")));
            is_over.store(true, Ordering::Relaxed);
            ratios
        });
        println!(
            "| {host} |{}",
            ratios.into_iter().collect::<Result<String>>()?
        );
    }
    Ok(())
}

/// The host's speed drifts, so it compares neighbouring runs.
fn ratio(lab: &mut Lab, depth: u64) -> Result<f64> {
    let (work, mut ratios) = (Work::ncq("read", 8, depth, 6000), Samples::default());
    for _ in 0..PAIRS {
        let without = lab.run(Vmm::Headcrash(&["--no-fast-paths"]), work)?.0;
        ratios.add(without / lab.run(Vmm::Headcrash(&[]), work)?.0);
    }
    Ok(ratios.median())
}

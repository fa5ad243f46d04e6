//! The running guest takes each of the cache's paths, as its counters show.

use crate::support::{Sandbox, mke2fs};

/// Runs a workload, and checks that the number before each of `counters` is above zero.
fn reaches(sandbox: &Sandbox, disk: &str, workload: &str, counters: &[&str]) {
    let run = sandbox.headcrash(&format!("run --backend kvm --disk {disk} --append"));
    let console = run.arg(workload).passes().stdout;
    let lines: Vec<_> = console
        .lines()
        .filter(|line| line.starts_with("cache"))
        .collect();
    for counter in counters {
        let mut items = lines.iter().flat_map(|line| line.split([':', ',', ';']));
        let item = items.find(|item| item.ends_with(counter));
        let count = item.and_then(|item| item.split_whitespace().next()?.parse::<u64>().ok());
        assert!(count > Some(0), "{workload}: no {counter} in {lines:#?}");
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_verify_and_scan_reach_the_five_cases_of_getblk_and_the_dirty_limit() {
    let sandbox = Sandbox::new();
    let cases = ["evictions", "dirty victims", "no victim"];
    reaches(
        &sandbox,
        "size=8M",
        "verify profile=v6 buffers=2 size=256K",
        &cases,
    );
    // On a slow disk, tasks are sure to catch up with their reads and writes.
    let slow = "size=8M --fault delay,for=2ms";
    reaches(&sandbox, slow, "scan", &["hits", "busy", "read-ahead used"]);
    let waits = ["pages by flushers", "dirty limit"];
    reaches(&sandbox, slow, "verify buffers=32 size=1M", &waits);
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_flushers_grow_while_slow_disks_keep_them_busy_and_shrink_afterwards() {
    let slow = "size=8M --disk size=8M --disk size=8M --fault delay,for=20ms";
    reaches(
        &Sandbox::new(),
        slow,
        "verify buffers=64 size=512K flusher-patience=2ms",
        &["flushers added", "retired"],
    );
}

#[test]
#[ignore = "needs /dev/kvm and e2fsprogs"]
fn kvm_churn_reaches_the_timers_and_direct_io() {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext2 disk.img 8M");
    // With no background writes, only the periodic round gives the flushers pages.
    let timers = "flush-interval=5ms dirty-expire=5ms dirty-background=100 dirty-limit=100";
    let counters = [
        "bh_lru hits",
        "pages by flushers",
        "superblocks",
        "direct",
        "flushes",
    ];
    reaches(
        &sandbox,
        "disk.img",
        &format!("churn ops=80 pause=2ms {timers}"),
        &counters,
    );
}

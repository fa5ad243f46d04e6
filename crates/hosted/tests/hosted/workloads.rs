//! The built-in guest's command line, `verify`, `scan` and `bench`.

use headcrash_devices::Bus;
use headcrash_disk::{Disk, OpenOptions};

use crate::setup::{BUSES, MIB, Run, Setup, TRANSPORTS};

fn unreadable(run: &Run) -> Vec<u64> {
    let listed = run.console.split("unreadable LBA ").skip(1);
    listed
        .map(|rest| rest.split(' ').next().unwrap().parse().unwrap())
        .collect()
}

#[test]
fn a_mistake_in_the_command_line_is_named_before_any_disk_is_touched() {
    for (line, message) in [
        ("verfy", "unknown workload 'verfy'; did you mean 'verify'?"),
        ("format", "expected one of: verify, scan, "),
        (
            "verify task=3",
            "unknown setting 'task'; did you mean 'tasks'?",
        ),
        ("scan profle=v6", "did you mean 'profile'?"),
        ("verify now", "unexpected 'now'"),
        ("verify tasks=0", "tasks is 0: expected 1 to 256"),
        ("verify size=1.5X", "size=1.5X: expected a size"),
        ("scan irq=msix", "unknown irq 'msix'; did you mean 'msi'?"),
        ("scan timeout=5", "expected a time"),
        ("scan from=9 to=3", "from=9 is after to=3"),
        ("scan \"disk", "quote is not closed"),
        ("scan policy=fifo", "fifo"),
    ] {
        let refusal = headcrash_workloads::check(line).unwrap_err();
        let run = Setup::on(Bus::Ahci).run(line).exits(2).says(message);
        assert_eq!(
            (run.console, run.events),
            (format!("FAIL: {refusal}\n"), vec![])
        );
    }
}

#[test]
fn words_may_come_in_any_order_and_letter_case() {
    let line = " IRQ=msi  Size=\"16KiB\"\tVerify irq=INTx write_deadline=1s\r\n";
    Setup::on(Bus::Ahci)
        .run(line)
        .passes()
        .says("INTx")
        .says("16 KiB");
}

#[test]
fn the_workload_the_queue_and_the_cache_read_values_alike() {
    let line = "verify size=1.5M tasks=0x3 retries=0x10 timeout=2m30s write-deadline=500us \
                buffers=0x10 dirty-expire=500us flush-interval=1ns flusher-patience=1ns";
    let run = Setup::on(Bus::Ahci).run(line).passes();
    run.says("3 tasks wrote 1.5 MiB to 1 disk twice");
}

#[test]
fn only_an_empty_command_line_passes_without_disks() {
    Setup::default().run("").passes();
    Setup::default().run("verify").fails("needs a disk");
    Setup::on(Bus::Ide).run("verify disk=1").fails("no disk 1");
}

#[test]
fn the_default_workload_scans_and_writes_nothing() {
    let run = Setup::on(Bus::Ahci)
        .disk(Bus::Ide, MIB + 512)
        .run("")
        .passes();
    let moved = run.outcome.summary.disks.iter();
    let moved: Vec<_> = moved
        .map(|disk| (disk.sectors_read, disk.sectors_written))
        .collect();
    assert_eq!(moved, [(4096, 0), (2049, 0)]);
    run.says("\ncache: ").says("\nqueue: ");
}

#[test]
fn scan_lists_exactly_the_unreadable_sectors() {
    let rules = "unc,lba=0 unc,lba=1003 unc,lba=1006..1009 idnf,lba=2000 unc,lba=4096";
    for (bus, settings) in TRANSPORTS {
        for profile in ["default", "minios", "v6"] {
            let setup = Setup::default().disk(bus, 2 * MIB + 512).faults(rules);
            let run = setup.run(&format!("scan profile={profile} {settings}"));
            let run = run.fails("8 unreadable sectors");
            assert_eq!(
                unreadable(&run),
                [0, 1003, 1006, 1007, 1008, 1009, 2000, 4096]
            );
        }
    }
}

#[test]
fn scan_can_expect_unreadable_sectors() {
    let setup = || Setup::on(Bus::Ahci).disk(Bus::Ide, MIB).faults("unc,lba=7");
    setup().run("scan unreadable=2").passes().says("disk 1: ");
    setup().run("scan unreadable=1").fails("but expected 1");
}

#[test]
fn scan_takes_a_range_of_a_huge_disk_and_a_limit() {
    let setup = || {
        Setup::default()
            .disk(Bus::Ahci, 10 << 40)
            .faults("unc,lba=5000000000..")
    };
    let run = setup().run("scan from=4999999001 to=5000000001");
    assert_eq!(unreadable(&run), [5_000_000_000, 5_000_000_001]);
    let run = setup()
        .run("scan from=4999999999 limit=3")
        .fails("from=5000000003");
    assert_eq!(unreadable(&run).len(), 3);
    setup()
        .run("scan from=0xFFFFFFFFFF")
        .fails("past the last sector");
}

#[test]
fn a_slow_scan_shows_its_progress_and_a_lost_disk_ends_it() {
    let setup = Setup::default().disk(Bus::Ide, 10 << 40);
    let run = setup.faults("delay,for=1s unplug,nth=30").run("scan");
    let run = run
        .says("reading all 10 TiB")
        .says("TiB to go")
        .fails("disk 0 is gone");
    assert!(unreadable(&run).is_empty());
}

#[test]
fn verify_detects_a_silent_fault_in_any_one_command() {
    for bus in BUSES {
        for kind in [
            "bit-flip",
            "bit-flip,op=write",
            "lost-write",
            "misdirected-write",
        ] {
            for nth in 1.. {
                let setup = Setup::on(bus)
                    .seed(nth)
                    .faults(&format!("{kind},nth={nth}"));
                let run = setup.run("verify size=64K cache=1M");
                if run.outcome.summary.firings == [0] {
                    assert!(nth > 16, "{run}");
                    break;
                }
                run.fails("wrong data");
            }
        }
    }
}

#[test]
fn verify_detects_a_lost_write_or_flush_on_a_disk_that_it_has_written_before() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("disk.img");
    std::fs::File::create(&path).unwrap().set_len(MIB).unwrap();
    let setup = || {
        let disk = Disk::open(&path, &OpenOptions::default()).unwrap();
        Setup::default().drive(Bus::Ahci, disk)
    };
    setup().run("verify").passes();
    setup()
        .faults("lost-write")
        .run("verify")
        .fails("holds round 2, not 1");

    let cut = "power-cut,op=flush,nth=2,keep=none";
    setup()
        .faults(cut)
        .run("verify seed=1")
        .says("round 1 synced");
    setup().run("verify seed=1 synced=1").passes();
    setup()
        .run("verify seed=1 synced=2")
        .fails("holds round 1, not 2");

    let lying = setup().faults("ignore-flush").faults(cut);
    lying.run("verify seed=2").says("round 1 synced");
    setup().run("verify seed=2 synced=1").fails("wrong data");
}

#[test]
fn verify_takes_any_disk_profile_and_memory() {
    for sectors in [1, 15, 16, 17, 33, 2047] {
        for profile in ["default", "minios", "v6", "linux-0.11", "linux-2.6"] {
            let mut setup = Setup::default().disk(Bus::Ahci, sectors * 512);
            setup.config.memory = 4 * MIB;
            setup.run(&format!("verify profile={profile}")).passes();
        }
    }
}

#[test]
fn bench_writes_only_when_asked_and_sums_what_it_reads() {
    let run = Setup::on(Bus::Ahci).run("bench count=50").passes();
    let run = run.says("depth 32: 50 requests").says("cache hit");
    assert_eq!(run.outcome.summary.disks[0].sectors_written, 0);

    let mut disk = Disk::in_memory(2 * MIB);
    let issued = disk.log_clock().now();
    let ones = [1, 0, 0, 0, 0, 0, 0, 0].repeat(MIB as usize / 8);
    disk.write(0, &ones, headcrash_disk::Durability::Durable, issued)
        .unwrap();
    let run = Setup::default()
        .drive(Bus::Ahci, disk)
        .run("bench op=mixed depth=8 count=64");
    let run = run.passes().says("checksum 0x100\n");
    assert_eq!(run.outcome.summary.disks[0].sectors_written, 32 * 8);
}

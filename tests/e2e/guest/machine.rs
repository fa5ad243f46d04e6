//! The whole path under `headcrash run`.

use super::image::{HUGE, HUGE_GPT, Image, MBR};
use crate::support::Sandbox;

/// Every IDE place and three AHCI ports, out of bus order, with each kind of disk on each bus.
fn verify_everywhere(backend: &str, settings: &str) {
    let sandbox = Sandbox::new();
    let images = [
        ("ahci", Image::partitioned(&sandbox, "a.img", 32 << 20, MBR)),
        ("ide", Image::partitioned(&sandbox, "b.img", HUGE, HUGE_GPT)),
        ("ide", Image::partitioned(&sandbox, "c.img", 32 << 20, MBR)),
        (
            "ahci",
            Image::partitioned(&sandbox, "d.img", HUGE, HUGE_GPT),
        ),
        (
            "ide,sector=4096",
            Image::bare(&sandbox, "e.img", HUGE + 4096, 4096),
        ),
        (
            "ahci,sector=4096",
            Image::bare(&sandbox, "f.img", HUGE + 4096, 4096),
        ),
        ("ide", Image::bare(&sandbox, "g.img", HUGE + 1536, 512)),
    ];
    let mut run = sandbox.headcrash(&format!("run --strict --backend {backend}"));
    for (name, (bus, _)) in ('a'..).zip(&images) {
        run = run.words(&format!("--disk {name}.img,bus={bus}"));
    }
    run.args(["--append", &format!("verify size=64K {settings}")])
        .passes()
        .stdout_has("disk 2: IDE primary slave")
        .stdout_has("disk 6: IDE secondary slave")
        .stdout_has("7 disks with 14 partitions");
    for (disk, (_, image)) in (0..).zip(&images) {
        image.check(disk, 64 << 10, 2..=2).unwrap();
    }
}

#[test]
#[ignore = "needs KVM and sfdisk"]
fn kvm_verify_leaves_its_pattern_in_every_partition_on_both_buses() {
    verify_everywhere("kvm", "");
}

#[test]
#[ignore = "needs sfdisk"]
fn hosted_verify_leaves_the_same_pattern_under_every_profile() {
    for profile in ["default", "minios", "v6", "linux-0.11", "linux-2.6"] {
        verify_everywhere("hosted", &format!("profile={profile}"));
    }
}

#[test]
#[ignore = "needs KVM"]
fn kvm_verify_works_in_each_ahci_mode() {
    for (settings, mode) in [
        ("", "NCQ depth 32, MSI"),
        ("irq=intx tasks=64 cache=64K", "NCQ depth 32, INTx"),
        ("ncq=off", "DMA, MSI"),
    ] {
        let sandbox = Sandbox::new();
        let image = Image::bare(&sandbox, "a.img", 64 << 20, 512);
        let run = sandbox.headcrash("run --strict --backend kvm --disk a.img --append");
        run.arg(format!("verify {settings}"))
            .passes()
            .stdout_has(mode);
        image.check(0, 1 << 20, 2..=2).unwrap();
    }
}

/// Returns each CPU's hits.
fn verify_with_faults(backend: &str, cpus: usize, bus: &str, size: u64) -> Vec<u64> {
    let sandbox = Sandbox::new();
    let image = Image::bare(&sandbox, "a.img", 64 << 20, 512);
    let machine = format!("run --strict --backend {backend} --cpus {cpus} --disk a.img,bus={bus}");
    let run = sandbox.headcrash(&machine);
    let run = run
        .words(
            "--fault icrc,op=write,nth=3 --fault abrt,op=read,nth=5 --fault delay,for=2ms,every=9",
        )
        .args(["--append", &format!("verify size={size}")])
        .passes();
    run.never_says(" 0 retries");
    image.check(0, size, 2..=2).unwrap();
    let (_, rest) = run.stdout.split_once("cache hits by CPU: ").unwrap();
    let hits = rest.lines().next().unwrap().split(", ");
    let hits = Vec::from_iter(hits.map(|count| count.parse().unwrap()));
    assert_eq!(hits.len(), cpus);
    run.stdout_has(&format!("cache: {} hits", hits.iter().sum::<u64>()));
    hits
}

#[test]
#[ignore = "needs KVM"]
fn kvm_verify_survives_faults_on_several_cpus() {
    for cpus in [2, 4, 16] {
        let hits = verify_with_faults("kvm", cpus, "ahci", 2 << 20);
        assert!(hits[1..].iter().any(|&count| count > 0), "{hits:?}");
    }
    verify_with_faults("kvm", 4, "ide", 32 << 10);
}

#[test]
fn hosted_cpus_all_get_work_and_the_seed_repeats_it() {
    let hits = verify_with_faults("hosted", 4, "ahci", 1 << 20);
    assert!(!hits.contains(&0), "{hits:?}");
    assert_eq!(verify_with_faults("hosted", 4, "ahci", 1 << 20), hits);
}

#[test]
#[ignore = "needs KVM"]
fn kvm_scan_prints_the_bad_sector_and_no_other() {
    for bus in ["ide", "ahci"] {
        let words =
            format!("run --strict --backend kvm --disk size=1M,bus={bus} --fault unc,lba=1003");
        let console = Sandbox::new().headcrash(&words).exits(1).stdout;
        let listed: Vec<_> = console
            .lines()
            .filter(|line| line.contains("unreadable"))
            .collect();
        let expected = [
            "disk 0: unreadable LBA 1003 (media error)",
            "FAIL: 1 unreadable sector in 1 MiB on 1 disk",
        ];
        assert_eq!(listed, expected);
    }
}

#[test]
#[ignore = "needs sfdisk"]
fn verify_notices_a_flipped_bit_in_the_partition_table_before_it_writes() {
    let sandbox = Sandbox::new();
    Image::partitioned(&sandbox, "a.img", 32 << 20, MBR);
    for nth in 1..=6 {
        let run = sandbox.headcrash("run --backend hosted --disk a.img --append verify");
        run.words(&format!("--report r.json --fault bit-flip,nth={nth}"))
            .exits(1)
            .stdout_has("partition table");
        assert_eq!(sandbox.json("r.json")["disks"][0]["sectors_written"], 0);
    }
}

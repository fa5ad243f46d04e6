//! Every profile of the cache, on both buses and under every file system.

use super::image::Image;
use super::{add_crowd, add_links, noise, sample};
use crate::support::{Finished, Sandbox};

const PROFILES: [&str; 5] = ["default", "minios", "v6", "linux-0.11", "linux-2.6"];
const BLOCK_SIZES: [u32; 3] = [1024, 2048, 4096];

/// A bus, and the cache's size on it in KiB. The largest file is twice that.
type Bus = (&'static str, usize);
const AHCI: Bus = ("bus=ahci", 256);
/// Under some hypervisors every word written to the data port is an exit.
const IDE: Bus = ("bus=ide", 32);

fn copy_and_churn(block_size: u32, cache_kib: usize, run: impl Fn(&Image, &str) -> Finished) {
    let sandbox = sample((2 * cache_kib) << 10);
    add_links(&sandbox);
    let image = Image::ext2(&sandbox, 4, &format!("-b {block_size}"));
    run(&image, &format!("copy /src /dst cache={cache_kib}K"));
    image.holds("/dst", "tree/src");

    let sizes = format!("cache={cache_kib}K size={cache_kib}K");
    let churn = run(&image, &format!("churn ops=40 seed={block_size} {sizes}"));
    image.is_clean();
    image.check_churn(&churn.stdout).passes();
}

fn ext2_on_kvm((bus, cache_kib): Bus, first_block_size: usize) {
    let block_sizes = BLOCK_SIZES.into_iter().cycle().skip(first_block_size);
    for (profile, block_size) in PROFILES.into_iter().zip(block_sizes) {
        copy_and_churn(block_size, cache_kib, |image, workload| {
            let workload = format!("{workload} profile={profile}");
            image.on_kvm(bus, &workload).passes()
        });
    }
}

#[test]
#[ignore = "needs KVM and e2fsprogs"]
fn kvm_ext2_on_ahci() {
    ext2_on_kvm(AHCI, 0);
}

#[test]
#[ignore = "needs KVM and e2fsprogs"]
fn kvm_ext2_on_ide() {
    ext2_on_kvm(IDE, 1);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn every_profile_mounts_every_block_size() {
    for profile in PROFILES {
        for block_size in BLOCK_SIZES {
            copy_and_churn(block_size, 32, |image, workload| {
                let workload = format!("{workload} profile={profile}");
                image.hosted(&workload).passes()
            });
        }
    }
}

#[test]
#[ignore = "needs KVM, dosfstools and mtools"]
fn kvm_fat32_uncached_and_under_every_profile() {
    let cached = PROFILES.map(|profile| format!("fat-cache=on profile={profile}"));
    for (bus, cache_kib) in [AHCI, IDE] {
        let sandbox = sample((2 * cache_kib) << 10);
        for settings in cached.iter().map(String::as_str).chain([""]) {
            let image = Image::fat(&sandbox, 34, "-F 32");
            let copy = format!("copy /src /dst cache={cache_kib}K {settings}");
            image.on_kvm(bus, &copy).passes();
            image.holds("/dst", "tree/src");
        }
    }
}

#[test]
#[ignore = "needs KVM, e2fsprogs, dosfstools and mtools"]
fn kvm_directories_of_thousands_of_entries() {
    let sandbox = sample(0);
    add_crowd(&sandbox, 2000);
    let ext2 = || Image::ext2(&sandbox, 24, "");
    let fat = || Image::fat(&sandbox, 34, "-F 32");
    for make in [&ext2 as &dyn Fn() -> _, &fat] {
        let image = make();
        let copy = image.on_kvm("bus=ahci", "copy /src /dst fat-cache=on cache=1M");
        copy.passes().stdout_has("2007 files");
        image.holds("/dst", "tree/src");
    }
}

/// Counts commands, not time. docs/filesystems.md has the figures that it prints.
#[test]
#[ignore = "needs KVM and e2fsprogs"]
fn kvm_a_sequential_copy_takes_a_sixteenth_of_the_commands_of_minios() {
    let sandbox = Sandbox::new();
    sandbox.write("tree/file", noise(1, 64 << 20));
    let commands = |profile: &str| {
        let image = Image::ext2(&sandbox, 160, "-b 4096");
        let copy = image.on_kvm("bus=ahci", &format!("copy /file /copy profile={profile}"));
        copy.words("--report report.json").passes();
        image.holds("/copy", "tree/file");
        let report = sandbox.json("report.json");
        let counts = report["disks"][0]["commands"].as_object().unwrap();
        let total: u64 = counts.values().map(|count| count.as_u64().unwrap()).sum();
        println!("{profile}: {total} commands, {counts:?}");
        total
    };
    assert!(16 * commands("default") <= commands("minios"));
}

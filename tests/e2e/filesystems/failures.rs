//! Full disks, foreign features, damage, bad sectors and power cuts.

use super::image::{IMAGE, Image};
use super::{add_crowd, noise, sample};

const FULL: &str = "no space left on the file system";

#[test]
#[ignore = "needs e2fsprogs, dosfstools and mtools"]
fn a_full_disk_stays_clean_and_keeps_the_file_in_the_way() {
    let sandbox = sample(1200 << 10);
    let ext2 = |options| Image::ext2(&sandbox, 2, options);
    let fat = |options| Image::fat(&sandbox, 2, options);
    for (make, options, settings) in [
        (&ext2 as &dyn Fn(_) -> _, "-b 1024", ""),
        (&ext2, "-b 4096", "direct=on"),
        (&fat, "", ""),
        (&fat, "", "fat-cache=on"),
    ] {
        let image = make(options);
        for destination in ["/src/empty", "/src/a/b/513.bin"] {
            let copy = image.hosted(&format!("copy /src/large {destination} {settings}"));
            copy.exits(1).stdout_has(FULL);
            image.holds("/src", "tree/src");
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn running_out_of_inodes_leaves_it_clean() {
    let sandbox = sample(10);
    add_crowd(&sandbox, 60);
    let image = Image::ext2(&sandbox, 2, "-N 112");
    let copy = image.hosted("copy /src /dst").exits(1);
    copy.stdout_has("every inode is in use");
    image.holds("/src", "tree/src");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn churn_makes_room_on_a_full_disk() {
    let sandbox = sample(700 << 10);
    for (seed, options) in ["-b 1024", "-b 2048 -N 48", "-b 4096"].iter().enumerate() {
        let image = Image::ext2(&sandbox, 1, options);
        let churn = image
            .hosted(&format!("churn ops=1000 seed={seed}"))
            .passes();
        image.holds("/src", "tree/src");
        image.check_churn(&churn.stdout).passes();
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn unsupported_features_are_refused_by_name() {
    let sandbox = sample(10);
    for (options, name) in [
        ("-O has_journal", "feature: has_journal"),
        ("-O extent,huge_file", "features: extent, huge_file"),
        ("-O inline_data", "inline_data"),
        ("-O metadata_csum", "metadata_csum"),
        ("-O meta_bg,^resize_inode", "meta_bg"),
        ("-O flex_bg", "flex_bg"),
        ("-O sparse_super2", "sparse_super2"),
        ("-F -b 8192", "block size: 8 KiB"),
    ] {
        let image = Image::ext2(&sandbox, 4, options);
        image.refuses("copy /src /dst", name);
        image.refuses("churn", name);
    }
    let image = Image::ext2(&sandbox, 4, "");
    image.debugfs("feature FEATURE_I30");
    image.refuses("copy /src /dst", "unsupported ext2 feature: FEATURE_I30");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn damage_is_named() {
    let sandbox = sample(20_000);
    for (damage, message) in [
        ("ssv inodes_count 7", "inode count is impossible"),
        ("set_bg 0 inode_table 1", "misplaced bitmap or table"),
        ("clri <2>", "inode 2 is named but free"),
        ("clri /src/large", "is named but free"),
        ("sif /src/large block[1] 999999", "past the end"),
        ("sif /src/large block[IND] 2", "a system block"),
        ("sif /src/a size 5000000", "impossible size"),
        ("sif /src/a block[0] 0", "has a hole"),
        ("zap_block -f /src/a 0", "is broken in block 0"),
        ("ln /src /src/a/b/loop", "a directory has two names"),
        ("freeb 1 100", "is marked free"),
        ("freei /src/large", "in use but marked free"),
        ("ssv state 0", "run e2fsck"),
        ("ssv state 3", "run e2fsck"),
    ] {
        let image = Image::ext2(&sandbox, 4, "-b 1024");
        image.debugfs(damage);
        image.hosted("copy /src /dst").exits(1).stdout_has(message);
    }
    let image = Image::ext2(&sandbox, 4, "-b 1024");
    sandbox.write(IMAGE, sandbox.read_at(IMAGE, 0, 1 << 20));
    image.refuses("copy /src /dst", "it has 4096 blocks, its device 1024");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn an_unreadable_source_is_reported_and_leaves_it_clean() {
    let sandbox = sample(100_000);
    let image = Image::ext2(&sandbox, 4, "-b 4096");
    let mapped = image.debugfs("bmap /src/large 20").stdout;
    let lba = 8 * mapped.lines().last().unwrap().parse::<u64>().unwrap();
    let fault = format!("--fault unc,lba={lba},heal=false");
    let copy = image.hosted("copy /src /dst").words(&fault).exits(1);
    let message = format!("/src/large to /dst/large: I/O error: media error at LBA {lba}");
    copy.stdout_has(&message);
    image.holds("/src", "tree/src");
}

#[test]
#[ignore = "needs e2fsprogs, dosfstools and mtools"]
fn a_failed_write_or_flush_is_reported() {
    let sandbox = sample(100_000);
    for fault in [
        "op=write",
        "op=write,after=3",
        "op=flush",
        "op=flush,after=1",
    ] {
        let fails = |image: Image, settings: &str| {
            let copy = image.hosted(&format!("copy /src /dst {settings}"));
            let copy = copy.args(["--fault", &format!("abrt,{fault}")]);
            copy.exits(1).stdout_has("the drive aborted the command");
        };
        fails(Image::ext2(&sandbox, 4, ""), "");
        fails(Image::fat(&sandbox, 34, "-F 32"), "");
        fails(Image::fat(&sandbox, 34, "-F 32"), "fat-cache=on");
    }
}

/// The disk is nearly full and holds noise, so that a block is soon reused and never happens to be
/// zero. `minios` writes every change at once, which gives the cut the most to choose from.
#[test]
#[ignore = "needs e2fsprogs"]
fn fsynced_files_survive_torn_power_cuts() {
    let sandbox = sample(10);
    sandbox.write("tree/noise", noise(1, 700 << 10));
    for seed in 0..12 {
        let image = Image::ext2(&sandbox, 1, ["-b 1024", "-b 4096"][seed % 2]);
        image.debugfs("rm /noise");
        let profile = ["minios", "default", "v6"][seed % 3];
        let churn = image.hosted(&format!("churn ops=2000 seed={seed} profile={profile}"));
        let cut = format!("power-cut,torn,op=flush,after={}", 20 + 23 * seed);
        let churn = churn
            .words(&format!("--seed {seed} --fault {cut}"))
            .exits(3);
        image.refuses("churn", "run e2fsck");
        image.check_churn(&churn.stdout).passes();
        image.holds("/src", "tree/src");
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn the_check_notices_a_broken_promise() {
    let sandbox = sample(0);
    sandbox.write("tree/a", "123456789");
    sandbox.write("tree/longer", "123456789 and more");
    let image = Image::ext2(&sandbox, 1, "");
    for (console, status) in [
        ("fsync /a SUM\n", 0),
        ("fsync /a 9 1\n", 1),
        ("sync /absent SUM\n", 1),
        ("sync /absent SUM", 0),
        ("fsync /absent SUM\nchanging /absent\n", 0),
        ("fdatasync /longer SUM\n", 1),
        ("fsync /longer SUM\ngrowing /longer\n", 0),
        ("fsync /b SUM\nmoving /b /a\n", 0),
        ("fsync /a SUM\nmoving /a /b\n", 0),
        ("fsync /a SUM\nmoving /a /b\nmoved /a /b\n", 1),
    ] {
        let console = console.replace("SUM", "9 930766865");
        image.check_churn(&console).exits(status);
    }
}

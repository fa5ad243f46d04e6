//! What mke2fs, e2fsck and Linux may have put in an ext2.

use std::fs::File;

use super::image::{IMAGE, Image};
use super::{add_crowd, add_links, noise, sample};
use crate::support::Sandbox;

#[test]
#[ignore = "needs e2fsprogs"]
fn older_and_unusual_layouts_work() {
    let sandbox = sample(100 << 10);
    add_links(&sandbox);
    for options in [
        "-r 0",
        "-I 128",
        "-I 1024",
        "-O none -b 4096",
        "-g 256 -N 400 -O ^resize_inode",
        "-g 1024 -E stride=37",
    ] {
        let image = Image::ext2(&sandbox, 4, options);
        image.hosted("copy /src /dst").passes();
        let churn = image.hosted("churn ops=150").passes();
        image.holds("/dst", "tree/src");
        image.check_churn(&churn.stdout).passes();
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn a_hashed_directory_is_read_and_stays_valid_when_written() {
    let sandbox = sample(5000);
    // Names so long that the index has two levels.
    for number in 0..600 {
        sandbox.write(&format!("tree/src/crowd/{number:0240}"), "text");
    }
    let image = Image::ext2(&sandbox, 16, "-b 1024");
    image.e2fsck("-fyD").run();
    let index = image.debugfs("htree /src/crowd");
    index.stdout_has("Indirect levels: 1");

    image.hosted("copy /src /dst").passes();
    image.holds("/dst", "tree/src");
    let index = image.debugfs("htree /src/crowd");
    index.stdout_has("Indirect levels: 1");

    image.hosted("copy /dst/crowd /src").passes();
    image.hosted("copy /dst/large /src/crowd").passes();
    sandbox.write("tree/src/crowd/large", sandbox.read("tree/src/large"));
    image.holds("/src", "tree/src");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn holes_stay_holes_up_to_the_triple_indirect_blocks() {
    for block in [1024, 2048, 4096] {
        let sandbox = Sandbox::new();
        let pointers = block / 4;
        let indexes = [3, 13, 12 + pointers, 12 + pointers + pointers * pointers];
        let file = sandbox.write("tree/sparse", "");
        let size = (indexes[3] + 100) * block + 7;
        File::create(file).unwrap().set_len(size).unwrap();
        for index in indexes {
            sandbox.write_at("tree/sparse", index * block, &noise(index, block as usize));
        }
        let image = Image::ext2(&sandbox, 4, &format!("-b {block}"));
        image.hosted("copy /sparse /copy").passes();
        image.is_clean();

        let stat = image.debugfs("stat /copy");
        stat.stdout_has(&format!("Size: {size}\n"))
            .stdout_has("(TIND)")
            .stdout_has("TOTAL: 10\n");
        for index in indexes {
            let mapped = image.debugfs(&format!("bmap /copy {index}")).stdout;
            let on_disk: u64 = mapped.lines().last().unwrap().parse().unwrap();
            let bytes = sandbox.read_at(IMAGE, on_disk * block, block as usize);
            assert!(bytes == noise(index, block as usize), "block {index}");
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn owners_modes_times_and_devices_are_copied() {
    let sandbox = sample(10);
    let image = Image::ext2(&sandbox, 4, "");
    image.debugfs(
        "cd /src\nmknod pipe p\nmknod terminal c 4 64\nsif large uid 70000\nsif large gid 5\n\
         sif large mode 0104751\nsif large mtime @1000000000\nsif a mode 040700",
    );
    image.hosted("copy /src /dst").passes();
    image.is_clean();
    image
        .debugfs("cd /dst\nstat large\nstat a\nstat pipe\nstat terminal")
        .stdout_has("Mode:  04751")
        .stdout_has("User: 70000   Group:     5")
        .stdout_has("mtime: 0x3b9aca00")
        .stdout_has("Mode:  0700")
        .stdout_has("Type: FIFO")
        .stdout_has("number: 04:64");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn replacing_files_minds_their_other_names_and_extended_attributes() {
    let sandbox = sample(20_000);
    add_links(&sandbox);
    std::fs::hard_link(sandbox.path("tree/src/large"), sandbox.path("tree/twin")).unwrap();
    let image = Image::ext2(&sandbox, 4, "");
    let in_a_block = "v".repeat(500);
    let set = |path| format!("ea_set {path} user.big {in_a_block}\nea_set {path} user.small v\n");
    image.debugfs(
        &["/twin", "/src/a", "/src/a/b/1.bin", "/src/short"]
            .map(set)
            .concat(),
    );

    image.hosted("copy /src /dst").passes();
    image.hosted("copy /dst/. /src").passes();
    image.holds("/src", "tree/src");
    image.holds("/twin", "tree/twin");
    for path in ["/twin", "/src/a"] {
        let attributes = image.debugfs(&format!("ea_list {path}"));
        attributes.stdout_has("user.big").stdout_has("user.small");
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn direct_io_bypasses_the_cache() {
    let sandbox = sample(3 << 20);
    add_crowd(&sandbox, 10);
    let image = Image::ext2(&sandbox, 16, "");
    let copy = image.hosted("copy /src /dst direct=on cache=1M").passes();
    copy.stdout_has(" 0 evictions");
    image.holds("/dst", "tree/src");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn small_blocks_work_on_large_sectors() {
    let sandbox = sample(50_000);
    let image = Image::ext2(&sandbox, 4, "-b 1024");
    for workload in ["copy /src /dst", "churn"] {
        let run = format!("run --backend hosted --disk {IMAGE},sector=4kn --append");
        sandbox.headcrash(&run).arg(workload).passes();
    }
    image.holds("/dst", "tree/src");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn churn_repeats_with_its_seed_and_keeps_earlier_runs() {
    let sandbox = sample(10);
    let image = Image::ext2(&sandbox, 8, "");
    let fresh = sandbox.read(IMAGE);
    let run = |workload: &str| {
        sandbox.write(IMAGE, &fresh);
        (image.hosted(workload).passes().stdout, sandbox.read(IMAGE))
    };
    let (other, first) = (run("churn seed=2"), run("churn seed=1 pause=1s"));
    assert!(other != first && run("churn seed=1 pause=1s") == first);

    let second = image.hosted("churn").passes();
    second.stdout_has("in /churn-2");
    image.check_churn(&(first.0 + &second.stdout)).passes();
}

#[test]
#[ignore = "needs e2fsprogs"]
fn times_are_kept_over_the_inodes_whole_range() {
    let sandbox = sample(10);
    let large = [
        ("large", "20500607080910", "0x1d6f3455"),
        ("a", "24460101000000", "0x00000007"),
        ("a/b", "19650101000000", "0xee6b27fc"),
        ("empty", "21500101000000", "0x00000001"),
    ];
    let small = [("large", "19020101000000", ""), ("a", "20380119031407", "")];
    for (options, times) in [("-I 256", &large[..]), ("-I 128", &small)] {
        let image = Image::ext2(&sandbox, 4, options);
        for (name, time, extra) in times {
            image.debugfs(&format!("sif /src/{name} mtime {time}"));
            if !extra.is_empty() {
                image.debugfs(&format!("sif /src/{name} mtime_extra {extra}"));
            }
        }
        // The second copy replaces files, and changes directories that have those times.
        for _ in 0..2 {
            image.hosted("copy /src/. /dst").passes();
            for (name, time, _) in times {
                let [source, copy] =
                    ["src", "dst"].map(|it| time_of(&image, "mtime", &format!("/{it}/{name}")));
                assert!(source.ends_with(&time[..4]), "{source}");
                assert_eq!(copy, source);
            }
        }
        image.is_clean();
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn a_time_never_wraps() {
    let sandbox = sample(10);
    // Changes take the superblock's time, which here is in 2050.
    for (options, year) in [("-I 128", "2038"), ("-I 256", "2050")] {
        let image = Image::ext2(&sandbox, 4, options);
        sandbox.write_at(IMAGE, 1024 + 48, &2_540_000_000_u32.to_le_bytes());
        image.hosted("copy /src/large /src/a").passes();
        for (field, path) in [
            ("mtime", "/src/a"),
            ("ctime", "/src/a/large"),
            ("atime", "/src/a/large"),
        ] {
            let time = time_of(&image, field, path);
            assert!(time.ends_with(year), "{time}");
        }
    }
    let image = Image::ext2(&sandbox, 4, "-I 256");
    image.debugfs("sif /src/a mtime 20500101000000\nsif /src/empty extra_isize 0");
    let failed = image.hosted("copy /src/a/. /src/empty").exits(1);
    failed.stdout_has("the inode cannot hold this time");
    image.is_clean();
}

/// The line in which debugfs shows one of an inode's times: its bits, and then the date.
fn time_of(image: &Image, field: &str, path: &str) -> String {
    let shown = image.debugfs(&format!("stat {path}")).stdout;
    let line = shown.lines().find(|line| line.trim().starts_with(field));
    line.unwrap().into()
}

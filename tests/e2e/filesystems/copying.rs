//! Where `copy` puts things, on either file system.

use super::image::{IMAGE, Image};
use super::{add_links, sample};
use crate::support::Sandbox;

/// Runs `test` on ext2 and on FAT32.
fn on_both(sandbox: &Sandbox, test: impl Fn(&Image)) {
    test(&Image::ext2(sandbox, 4, ""));
    test(&Image::fat(sandbox, 34, "-F 32"));
}

#[test]
#[ignore = "needs e2fsprogs, dosfstools and mtools"]
fn destinations_are_those_of_cp() {
    let sandbox = sample(20_000);
    on_both(&sandbox, |image| {
        for (arguments, copy, original) in [
            ("src/large new", "/new", "large"),
            ("/src/a/b/513.bin /new", "/new", "a/b/513.bin"),
            ("/src/large /", "/large", "large"),
            ("/src/a/ /tree/", "/tree", "a"),
            ("/src/a /tree", "/tree/a", "a"),
            ("/src/a /tree", "/tree/a", "a"),
            ("/src/a/. /tree/a", "/tree/a", "a"),
            (
                "/src/a/b/../../large \"/with space\"",
                "/with space",
                "large",
            ),
        ] {
            image.hosted(&format!("copy {arguments}")).passes();
            image.holds(copy, &format!("tree/src/{original}"));
        }
    });
}

#[test]
#[ignore = "needs e2fsprogs, dosfstools and mtools"]
fn mistakes_are_named_and_change_nothing() {
    let sandbox = sample(10);
    on_both(&sandbox, |image| {
        for (arguments, message) in [
            ("/absent /dst", "/absent: no such file or directory"),
            ("/src /absent/dst", "no such file or directory"),
            ("/src/large/x /dst", "not a directory"),
            ("/src/a /src/large", "not a directory"),
            ("/src/large /absent/", "not a directory"),
            ("/src/large /src/./large", "the same file"),
            ("/src /", "the same file"),
            ("/src /src/a/inner", "into itself"),
            ("/ /dst", "into itself"),
            ("/src /dst partition=1", "no partition 1"),
        ] {
            image.refuses(&format!("copy {arguments}"), message);
        }
    });
}

#[test]
fn a_disk_without_a_file_system_is_named() {
    let sandbox = Sandbox::new();
    for workload in ["copy /a /b", "churn"] {
        let run = sandbox.headcrash("run --backend hosted --disk size=1M --append");
        let failed = run.arg(workload).exits(1);
        failed.stdout_has("disk 0 has no ext2 or FAT file system");
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn links_in_the_arguments_are_followed() {
    let sandbox = sample(10);
    add_links(&sandbox);
    let image = Image::ext2(&sandbox, 4, "");
    image.hosted("copy /src/short /dst").passes();
    image.holds("/dst", "tree/src/a/b");
    image.hosted("copy /src/large /src/short").passes();
    image.holds("/src/a/b/large", "tree/src/large");
}

#[test]
#[ignore = "needs e2fsprogs, dosfstools, mtools and sfdisk"]
fn the_first_partition_with_the_source_is_used() {
    const FAT: (u64, usize) = (1 << 20, 34 << 20);
    const EXT2: (u64, usize) = (36 << 20, 4 << 20);
    let sandbox = sample(20_000);
    sandbox.write("tree/only-on-ext2", "text");
    for (label, second) in [("gpt", ""), ("dos", "35M,5M,E\n")] {
        sandbox.image("parts.img", 42 << 20);
        let table = format!("label: {label}\n1M,34M\n{second}36M,4M\n");
        let sfdisk = sandbox.tool("sfdisk", "fdisk").arg("parts.img");
        sfdisk.stdin(table).passes();
        let fat = Image::fat(&sandbox, 34, "-F 32");
        sandbox.write_at("parts.img", FAT.0, &sandbox.read(IMAGE));
        let ext2 = Image::ext2(&sandbox, 4, "");
        sandbox.write_at("parts.img", EXT2.0, &sandbox.read(IMAGE));

        let number = if label == "gpt" { 2 } else { 5 };
        let chosen = format!("copy /src /chosen partition={number}");
        for workload in [
            "copy /src /dst",
            "copy /only-on-ext2 /dst",
            &chosen,
            "churn",
        ] {
            let run = sandbox.headcrash("run --backend hosted --disk parts.img --append");
            run.arg(workload).passes();
        }
        sandbox.write(IMAGE, sandbox.read_at("parts.img", FAT.0, FAT.1));
        fat.holds("/dst", "tree/src");
        sandbox.write(IMAGE, sandbox.read_at("parts.img", EXT2.0, EXT2.1));
        ext2.holds("/dst", "tree/only-on-ext2");
        ext2.holds("/chosen", "tree/src");
    }
}

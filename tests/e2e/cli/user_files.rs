//! No default destroys a user's file, shows it to others, or lets its name act on a terminal.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use super::kernel::Kernel;
use super::{hosted, shell};
use crate::support::{Sandbox, mke2fs, qemu_img};

const GUEST: &str = "--backend hosted --disk size=64K --append verify";

#[test]
#[ignore = "needs e2fsprogs, dosfstools and sfdisk"]
fn verify_and_bench_destroy_a_file_system_only_on_the_users_word() {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext4 ext4.img 8M");
    let make = "mkfs.fat -C fat.img 8192 && truncate -s 8M table.img blank.img &&
                printf 'start=2048,size=2048\\nstart=4096\\n' | sfdisk -q table.img &&
                cp table.img inside.img && mke2fs -q -F -E offset=2097152 inside.img 4M";
    shell(&sandbox, make).passes();
    for (image, workload, said) in [
        ("ext4.img", "verify", "ext4 file system on ext4.img"),
        ("ext4.img", "bench op=write", "ext4 file system"),
        ("fat.img", "bench op=mixed", "a FAT file system"),
        ("fat.img", "verify", "a FAT file system"),
        ("table.img", "bench op=write", "a partition table"),
        ("inside.img", "verify", "file system in partition 2"),
    ] {
        let before = sandbox.read(image);
        let run = |disk: &str, line: &str| {
            hosted(&sandbox, "--disk blank.img --disk").args([disk, "--append", line])
        };
        let refused = run(image, workload).exits(2);
        refused.stderr_has(said).stderr_has("overwrite=on");
        assert!(sandbox.read("blank.img").iter().all(|&byte| byte == 0));
        run(&format!("{image},snapshot"), workload).passes();
        run(image, &format!("{workload} disk=0")).passes();
        assert!(sandbox.read(image) == before, "{image}: {workload}");

        sandbox.write("copy.img", &before);
        run("copy.img", &format!("{workload} overwrite=on")).passes();
        assert!(sandbox.read("copy.img") != before);
        sandbox.image("blank.img", 8 << 20);
    }

    // Disks are numbered in the order given, whatever their buses.
    let before = sandbox.read("ext4.img");
    let mixed = "--disk ext4.img --disk blank.img,bus=ide --append";
    hosted(&sandbox, mixed).arg("verify disk=1").passes();
    hosted(&sandbox, mixed).arg("verify disk=0").exits(2);
    hosted(&sandbox, mixed).arg("bench op=read").passes();
    assert!(sandbox.read("ext4.img") == before);

    // Empty partitions, and what an earlier run wrote, are no loss.
    for _ in 0..2 {
        hosted(
            &sandbox,
            "--disk table.img --disk blank.img --append verify",
        )
        .passes();
    }
}

#[test]
#[ignore = "needs e2fsprogs and qemu-img"]
fn no_output_replaces_a_disk_image_or_a_program() {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext2 fs.img 1M");
    qemu_img(&sandbox, "create -q -f qcow2 a.qcow2 1M");
    sandbox.image("zeros.img", 1 << 20);
    sandbox.write("script", "#!/bin/sh\n");
    sandbox.write("locked", [b'x'; 4096]);
    let mut holder = hosted(&sandbox, "--disk size=1T --disk locked,snapshot").spawn();
    holder.wait_for("disk 1");
    hosted(&sandbox, "--disk size=64K --record w.log --trace t.jsonl").passes();
    for (file, said) in [
        ("fs.img", "ext4 file system"),
        ("a.qcow2", "a qcow2 image"),
        ("zeros.img", "a raw disk image"),
        ("script", "a program"),
        ("locked", "in use"),
    ] {
        let before = sandbox.read(file);
        for words in [
            format!("run {GUEST} --record"),
            format!("run {GUEST} --trace"),
            format!("run {GUEST} --report"),
            format!("sweep {GUEST} --junit"),
            format!("audit {GUEST} --html"),
            "crash --log w.log --disk size=64K --state 0 --output".into(),
            "view t.jsonl --output".into(),
            "guest --output".into(),
        ] {
            let refused = sandbox.headcrash(&words).arg(file).exits(2);
            refused.stderr_has("would overwrite").stderr_has(said);
        }
        assert!(sandbox.read(file) == before, "{file}");
    }
}

#[test]
fn no_output_replaces_typed_input_or_a_file_of_the_check() {
    let sandbox = Sandbox::new();
    sandbox.write("c.txt", "ls\n");
    sandbox.write("check.sh", "exit 0\n");
    let typed = hosted(&sandbox, "--input-file c.txt --report c.txt");
    typed.exits(2).stderr_has("the input c.txt");
    for (subcommand, check) in [
        ("crash", "./check.sh {}"),
        ("sweep", "sh 'check.sh' {}"),
        ("audit", "true;sh<check.sh"),
    ] {
        let command = sandbox.headcrash(subcommand).words(GUEST);
        let refused = command.args(["--trace", "check.sh", "--check", check]);
        refused.exits(2).stderr_has("would overwrite the input");
    }
    assert_eq!(sandbox.text("c.txt"), "ls\n");
    assert_eq!(sandbox.text("check.sh"), "exit 0\n");
}

#[test]
fn each_output_replaces_its_own_earlier_one_and_view_keeps_an_audits_page() {
    let sandbox = Sandbox::new();
    for _ in 0..2 {
        let outputs = "--record w.log --trace t.jsonl --report r.json";
        sandbox
            .headcrash("run")
            .words(GUEST)
            .words(outputs)
            .passes();
        sandbox.headcrash("view t.jsonl").passes();
        sandbox.headcrash("guest --output guest.bin").passes();
    }
    let audit = sandbox.headcrash("audit --only unchanged --trace a.jsonl --html a.html");
    audit.words(GUEST).passes();
    let page = sandbox.read("a.html");
    let view = sandbox.headcrash("view a.jsonl").exits(2);
    view.stderr_has("a.html").stderr_has("--output");
    assert!(sandbox.read("a.html") == page);
}

#[test]
fn copies_of_an_images_data_are_as_private_as_the_image() {
    let sandbox = Sandbox::new();
    let set_mode =
        |name, mode| fs::set_permissions(sandbox.path(name), Permissions::from_mode(mode));
    sandbox.image("a.img", 64 << 10);
    sandbox.write("old.log", "");
    set_mode("old.log", 0o666).unwrap();
    for mode in [0o644, 0o640, 0o600] {
        set_mode("a.img", mode).unwrap();
        let script = "umask 022; rm -f new.log state.img
            run='headcrash run --backend hosted --disk a.img,snapshot --append scan --record'
            $run new.log && $run old.log &&
            headcrash crash --log new.log --disk a.img --state 0 --output state.img";
        shell(&sandbox, script).passes();
        for name in ["new.log", "old.log", "state.img"] {
            let found = fs::metadata(sandbox.path(name)).unwrap().mode();
            assert_eq!(found & 0o777, mode, "{name}");
        }
    }
}

#[test]
fn a_command_that_ends_without_a_result_leaves_no_earlier_one() {
    let sandbox = Sandbox::new();
    for (words, files) in [
        (
            "audit --only unchanged --report r --junit j --html=h",
            "r j h",
        ),
        ("sweep --kinds abrt,op=flush --report r --junit j", "r j"),
        (
            "crash --check true<{} --max-states 1 --report r --junit j",
            "r j",
        ),
        ("run --report r", "r"),
    ] {
        let command = || sandbox.headcrash(words).words(GUEST);
        let left = || {
            files
                .split(' ')
                .filter(|name| sandbox.path(name).exists())
                .count()
        };
        for mistake in ["--disk absent.img", "--no-such-option"] {
            command().passes();
            command().arg("--help").passes();
            assert_eq!(left(), files.split(' ').count());
            command().words(mistake).exits(2);
            assert_eq!(left(), 0, "{words} {mistake}");
        }
    }

    let audit = "audit --only unchanged --report r --junit j --html h";
    sandbox.headcrash(audit).words(GUEST).passes();
    let endless = sandbox.headcrash(audit).words(GUEST).arg("--check");
    let mut running = endless.arg("touch begun; sleep 600").spawn();
    running.wait_until("the clean run", |_| sandbox.path("begun").exists());
    running.signal(libc::SIGKILL);
    running.wait();
    assert!(
        ["r", "j", "h"]
            .iter()
            .all(|name| !sandbox.path(name).exists())
    );
}

#[test]
fn control_characters_in_a_files_name_are_spelt_out() {
    let sandbox = Sandbox::new();
    let name = "a\x1b[2J\nforged line";
    sandbox.image(&format!("{name}.img"), 64 << 10);
    sandbox.write(&format!("{name}.toml"), "[[fault]]\nkind = \"unc\"\n");
    sandbox.write("silent.sh", r#"! grep -q synced "$HEADCRASH_CONSOLE""#);
    Kernel::default().exit(0).save(&sandbox);
    for (words, ending) in [
        ("run --backend hosted --fault unc --disk", ".img"),
        ("run --backend hosted --disk", ".absent"),
        ("run --backend hosted --disk size=64K --faults", ".toml"),
        ("run --kernel", ".img"),
        ("run --kernel kernel.bin --symbols", ".toml"),
        ("run --backend hosted --report", "/r.json"),
        ("run --memory", ""),
        ("run", ""),
        ("view", ".img"),
        ("cachesim --blocks 1", ".toml"),
        ("crash --check true<{} --disk size=64K --log", ".img"),
        (
            "crash --backend hosted --append verify --max-states 20 --check true<{};sh<silent.sh --disk",
            ".img",
        ),
        (
            "sweep --backend hosted --kinds unc --fail-on-error --disk",
            ".img",
        ),
    ] {
        let command = sandbox.headcrash(words).arg(format!("{name}{ending}"));
        let finished = command.run();
        finished.never_says("\x1b").never_says("\nforged");
        let said = [&finished.stdout, &finished.stderr];
        assert!(
            said.iter().any(|text| text.contains("forged")),
            "{finished}"
        );
    }
}

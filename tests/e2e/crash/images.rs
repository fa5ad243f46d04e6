//! Images through real runs: qcow2, and a host that kills Headcrash, fills up or fails.

use std::fs::File;

use super::copier::{self, COPIER};
use crate::support::{HEADCRASH, Sandbox, mke2fs, qemu_img};

const HOST_ERROR: &str = "host error on disk 0, not an injected fault";

/// Asserts that the guest was given an ATA error that no rule caused.
#[track_caller]
fn assert_uninjected_error(sandbox: &Sandbox, op: &str) {
    let trace = sandbox.json_lines("t.jsonl");
    let failed = trace.iter().find(|event| event["result"] == "error");
    let failed = failed.expect("no command failed");
    assert_eq!(failed["op"], op);
    assert_eq!(failed["status"].as_u64().unwrap() & 1, 1, "{failed}");
    assert_eq!(failed["faults"], serde_json::json!([]));
    assert!(trace.iter().any(|event| event["event"] == "host-error"));
}

#[test]
#[ignore = "needs KVM, cc and qemu-img"]
fn kvm_every_flushed_write_is_in_the_image_after_sigkill() {
    let sandbox = copier::sandbox();
    sandbox.write("base.img", sandbox.read("disk.img"));
    let create = "create -f qcow2 -o cluster_size=512 -b base.img -F raw disk.qcow2";
    qemu_img(&sandbox, create);
    for image in ["disk.img", "disk.qcow2"] {
        let run = format!("run --kernel copier.elf --append stay --disk {image},bus=ide");
        let mut running = sandbox.headcrash(&run).spawn();
        running.wait_for("staying");
        running.signal(libc::SIGKILL);
        running.wait().has_status(-libc::SIGKILL);
    }
    assert!(sandbox.read_at("disk.img", 8 * 512, 2048) == sandbox.read_at("base.img", 0, 2048));
    assert_eq!(sandbox.read_at("disk.img", 16 * 512, 8), b"complete");
    assert_eq!(sandbox.read_at("disk.img", 17 * 512, 8), [0; 8]);
    qemu_img(&sandbox, "check disk.qcow2");
    qemu_img(&sandbox, "compare disk.qcow2 disk.img");
}

#[test]
#[ignore = "needs KVM, e2fsprogs and qemu-img"]
fn kvm_a_run_on_a_qcow2_chain_equals_one_on_a_raw_image() {
    let sandbox = Sandbox::new();
    let numbers = (0..200_000).map(|number| format!("{number}\n"));
    sandbox.write("tree/numbers", String::from_iter(numbers));
    mke2fs(&sandbox, "-t ext2 -d tree disk.img 8M");
    qemu_img(&sandbox, "convert -c -O qcow2 disk.img base.qcow2");
    qemu_img(&sandbox, "create -f qcow2 -b base.qcow2 -F qcow2 top.qcow2");
    let base = sandbox.read("base.qcow2");
    for image in ["disk.img", "top.qcow2"] {
        let run = sandbox.headcrash("run --backend kvm --disk").arg(image);
        run.args(["--append", "copy /numbers /copy"]).passes();
    }
    qemu_img(&sandbox, "check top.qcow2");
    qemu_img(&sandbox, "compare top.qcow2 disk.img");
    assert!(sandbox.read("base.qcow2") == base);
    let debugfs = sandbox.tool("debugfs", "e2fsprogs");
    let copy = debugfs.args(["-R", "cat /copy", "disk.img"]).passes();
    assert!(copy.stdout == sandbox.text("tree/numbers"));
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_write_that_the_host_refuses_fails_the_flush_and_spares_earlier_ones() {
    let sandbox = copier::sandbox();
    // The limit, in sectors, lies between the copy and its mark.
    let shell = sandbox.program("sh");
    let limited = shell.args(["-c", r#"ulimit -f 12; exec "$@""#, "sh", HEADCRASH]);
    limited
        .arg("run")
        .words(COPIER)
        .exits(2)
        .stdout_has("FAIL: cannot flush")
        .stderr_has(HOST_ERROR)
        .stderr_has("File too large");
    assert!(sandbox.read_at("disk.img", 8 * 512, 2048) == sandbox.read_at("disk.img", 0, 2048));
}

#[test]
#[ignore = "needs unshare, the right to make namespaces, and qemu-img"]
fn unshare_a_full_host_disk_is_an_ata_error_and_is_told_from_a_fault() {
    let script = r#"mount -t tmpfs -o size=512k none small && cp "$1" small &&
        exec "$0" run --backend hosted --disk "small/$1" --append verify --trace t.jsonl"#;
    let sandbox = Sandbox::new();
    std::fs::create_dir(sandbox.path("small")).unwrap();
    sandbox.image("disk.img", 4 << 20);
    qemu_img(&sandbox, "create -f qcow2 disk.qcow2 4M");
    for image in ["disk.img", "disk.qcow2"] {
        let unshare = sandbox.tool("unshare", "util-linux");
        let run = unshare.words("--map-root-user --mount sh -c");
        run.args([script, HEADCRASH, image])
            .exits(2)
            .stdout_has("FAIL")
            .stderr_has(HOST_ERROR)
            .stderr_has("No space left");
        assert_uninjected_error(&sandbox, "flush");
    }
}

#[test]
#[ignore = "needs qemu-img"]
fn a_read_that_the_host_cannot_serve_is_an_ata_error_and_is_told_from_a_fault() {
    const CLUSTER: u64 = 64 << 10;
    let sandbox = Sandbox::new();
    sandbox.write("disk.img", [1; CLUSTER as usize]);
    qemu_img(&sandbox, "convert -c -O qcow2 disk.img disk.qcow2");
    // The compressed data starts the last cluster. No deflate block has this type.
    let image = File::open(sandbox.path("disk.qcow2")).unwrap();
    let data = (image.metadata().unwrap().len() - 1) / CLUSTER * CLUSTER;
    sandbox.write_at("disk.qcow2", data, &[0xff; 8]);

    let run = "run --backend hosted --disk disk.qcow2 --trace t.jsonl";
    let run = sandbox.headcrash(run).exits(1);
    run.stdout_has("unreadable").stderr_has(HOST_ERROR);
    assert_uninjected_error(&sandbox, "read");
}

/// The rig's working folder is on 9p, where `flock` becomes a lock on the whole range.
#[test]
#[ignore = "needs the nested rig"]
fn rig_an_image_on_9p_is_locked_only_by_a_writer() {
    let sandbox = Sandbox::new();
    sandbox.image("disk.img", 64 << 10);
    let script = r#"
        guest() { "$HEADCRASH" "$@" --backend hosted --append 'verify size=16K'; }
        guest sweep --disk disk.img --kinds icrc
        guest crash --disk disk.img --check 'test -s {}' --max-states 5
        guest run --disk disk.img
        guest run --disk disk.img,snapshot --disk disk.img,snapshot
        for second in disk.img disk.img,snapshot; do
            guest run --disk disk.img --disk $second 2>&1 | grep -c locked
        done
        flock disk.img "$HEADCRASH" sweep --disk disk.img 2>&1 | grep -c locked
    "#;
    let said = crate::rig::script(&sandbox, script)
        .env("HEADCRASH_RIG", "nested")
        .passes();
    said.stdout_has("PASS: a sample of 5 states")
        .stdout_has("\n1\n1\n1\n");
}

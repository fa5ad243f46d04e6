//! `headcrash crash` on a small guest with a planted bug.

use std::fs;

use super::copier::{self, COPIER, COPY_IS_RIGHT};
use crate::support::{pasted, qemu_img};

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_correct_guest_passes_every_state_and_leaves_nothing_behind() {
    let sandbox = copier::sandbox();
    let before = sandbox.read("disk.img");
    let files = || fs::read_dir(sandbox.root()).unwrap().count();
    let files_before = files();
    let crash = sandbox
        .headcrash("crash --read-only-check")
        .words(COPIER)
        .args(["--check", COPY_IS_RIGHT]);
    // Any of the four copied sectors, or all of them and the mark.
    crash
        .env("TMPDIR", sandbox.root())
        .passes()
        .stdout_has("exhaustive, all 17 distinct states");
    assert!(sandbox.read("disk.img") == before);
    assert_eq!(files(), files_before);
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_missing_barrier_is_shrunk_to_one_write_and_its_command_gives_the_image() {
    let sandbox = copier::sandbox();
    let crash = sandbox
        .headcrash("crash --append no-barrier --report r.json --junit r.xml")
        .words(COPIER);
    let finished = crash.args(["--check", COPY_IS_RIGHT]).exits(1);
    finished
        .stdout_has("loses 1 write\n")
        .stdout_has("last flush: none yet")
        .stdout_has("differ");
    finished.stdout_has("FAIL: 15 of 32 states failed");
    let junit = sandbox.text("r.xml");
    assert!(junit.contains(r#"tests="32" skipped="0" failures="15""#));

    let failure = &sandbox.json("r.json")["failures"][0];
    pasted(&sandbox, &failure["command"]).passes();
    let mut expected = sandbox.read("disk.img");
    expected.copy_within(..2048, 8 * 512);
    expected[16 * 512..][..8].copy_from_slice(b"complete");
    expected[failure["lost"][0]["lba"].as_u64().unwrap() as usize * 512..][..512].fill(0);
    assert!(sandbox.read("failure1.img") == expected);
}

#[test]
#[ignore = "needs KVM, cc and qemu-img"]
fn kvm_a_log_is_explored_apart_and_only_on_its_own_base() {
    let sandbox = copier::sandbox();
    qemu_img(&sandbox, "convert -O qcow2 disk.img base.qcow2");
    sandbox
        .headcrash("run --record run.log")
        .words(COPIER)
        .passes();
    let crash = |words| {
        sandbox
            .headcrash("crash")
            .words(words)
            .args(["--check", COPY_IS_RIGHT])
    };
    crash("--log run.log --disk base.qcow2 --shard 2/2")
        .passes()
        .stdout_has("PASS: 8 states");
    crash("--log run.log --disk disk.img")
        .exits(2)
        .stderr_has("not the base image");
    crash("--log run.log --disk base.qcow2 --report run.log")
        .exits(2)
        .stderr_has("would overwrite");
    crash("--log copier.elf --disk base.qcow2")
        .exits(2)
        .stderr_has("not a write log");
    sandbox.write("short.log", &sandbox.read("run.log")[..1000]);
    crash("--log short.log --disk base.qcow2")
        .exits(2)
        .stderr_has("truncated");
    let overwrite = "crash --log run.log --disk base.qcow2 --state 7 --output base.qcow2";
    sandbox
        .headcrash(overwrite)
        .exits(2)
        .stderr_has("would overwrite");
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_guest_that_fails_while_recorded_is_no_pass() {
    let sandbox = copier::sandbox();
    let crash = sandbox
        .headcrash("crash --fault abrt,op=flush --record run.log")
        .words(COPIER);
    let of_log = sandbox.headcrash("crash --log run.log --disk disk.img");
    for crash in [crash, of_log] {
        (crash.args(["--check", "true {}", "--report", "r.json"]))
            .exits(1)
            .stdout_has("the recorded run ended with status 1");
        let report = sandbox.json("r.json");
        assert_eq!(report["passed"], false);
        assert_eq!(report["failed_run_status"], 1);
    }
}

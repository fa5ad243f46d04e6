//! The built-in guest's ext2 under `crash` and `sweep`, judged by e2fsprogs.

use std::os::unix::fs::symlink;

use crate::support::{Cmd, Sandbox, mke2fs, pasted, project_path};

/// What the guest claims must be so: after a pass, the file system is clean and the copy is right.
const CHECK_COPY: &str = r#"PATH=$PATH:/usr/sbin:/sbin
e2fsck -fn {} && debugfs -R "rdump /dst $TMPDIR" {} && diff -r tree/src "$TMPDIR/dst""#;

fn crash_churn(sandbox: &Sandbox, words: &str) -> Cmd {
    let crash = sandbox.headcrash("crash --disk disk.img --report r.json");
    let crash = crash.args(["--append", "churn ops=40 files=6 size=16K"]);
    crash.args(["--check", "./check-churn {}"]).words(words)
}

fn churn_sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    mke2fs(&sandbox, "-t ext2 disk.img 1M");
    let check = project_path("examples/check-churn");
    symlink(check, sandbox.path("check-churn")).unwrap();
    sandbox
}

fn copy_sandbox() -> Sandbox {
    let sandbox = Sandbox::new();
    let numbers = (0..8000).map(|number| format!("{number}\n"));
    sandbox.write("tree/src/numbers", String::from_iter(numbers));
    sandbox.write("tree/src/folder/small", "small\n");
    mke2fs(&sandbox, "-t ext2 -d tree disk.img 1M");
    sandbox
}

fn sweep_copy(sandbox: &Sandbox, words: &str) -> Cmd {
    let sweep = sandbox.headcrash("sweep --strict --report r.json");
    let sweep = sweep.args(["--append", "copy /src /dst"]);
    sweep.args(["--check", CHECK_COPY]).words(words)
}

#[test]
#[ignore = "needs KVM and e2fsprogs"]
fn kvm_churn_keeps_every_fsynced_file_in_every_explored_state() {
    let sandbox = churn_sandbox();
    crash_churn(&sandbox, "--backend kvm --max-states 200")
        .passes()
        .stdout_has("\nfsync /churn/")
        .stdout_has("PASS: a sample of 200 states");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn churn_is_caught_on_a_drive_that_ignores_flushes() {
    let sandbox = churn_sandbox();
    let words = "--backend hosted --fault ignore-flush --max-states 5";
    crash_churn(&sandbox, words)
        .exits(1)
        .stdout_has("had been synced");

    let failure = &sandbox.json("r.json")["failures"][0];
    assert_eq!(failure["minimal"], true);
    pasted(&sandbox, &failure["command"]).passes();
    assert_eq!(sandbox.text("failure1-console.txt"), failure["console"]);
    let check = sandbox.program(sandbox.path("check-churn"));
    let check = check.words("failure1.img failure1-console.txt");
    check.exits(1).stdout_has("had been synced");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn churn_is_held_to_a_promise_that_it_later_withdraws() {
    let sandbox = churn_sandbox();
    let crash = sandbox.headcrash("crash --backend hosted --disk disk.img --report r.json");
    let crash = crash.args(["--append", "churn ops=8 files=1 size=2K seed=7"]);
    let crash = crash.words("--fault ignore-flush --max-states 2");
    crash.args(["--check", "./check-churn {}"]).exits(1);

    let failure = &sandbox.json("r.json")["failures"][0];
    assert!(failure["state"].as_str().unwrap().contains('@'));
    pasted(&sandbox, &failure["command"]).passes();
    let check = sandbox.program(sandbox.path("check-churn"));
    let check = check.words("failure1.img failure1-console.txt");
    check.exits(1).stdout_has("had been synced");
}

#[test]
#[ignore = "needs KVM and e2fsprogs"]
fn kvm_copy_recovers_from_an_error_at_any_transfer_and_reports_a_failed_flush() {
    let sandbox = copy_sandbox();
    sweep_copy(&sandbox, "--backend kvm --disk disk.img").passes();
    let report = sandbox.json("r.json");
    assert!(report["outcomes"]["passed"].as_u64() > Some(30));
    for run in report["runs"].as_array().unwrap() {
        let is_of_flush = run["fault"].as_str().unwrap().contains("op=flush");
        assert_eq!(run["outcome"] == "reported-error", is_of_flush, "{run}");
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn verify_and_copy_swallow_no_error_and_no_loss_of_the_cache() {
    let sandbox = copy_sandbox();
    let kinds = "unc,op=any,abrt,icrc,device-fault,hang,cache-loss";
    for bus in ["ahci", "ide"] {
        for workload in ["verify size=64K", "copy /src /dst"] {
            let words = format!("--backend hosted --disk disk.img,bus={bus} --kinds {kinds}");
            let sweep = sandbox
                .headcrash("sweep --strict --report r.json")
                .words(&words);
            sweep.args(["--append", workload]).passes();
            let outcomes = &sandbox.json("r.json")["outcomes"];
            let outcomes = Vec::from_iter(outcomes.as_object().unwrap().keys());
            assert_eq!(outcomes, ["passed", "reported-error"], "{bus} {workload}");
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn copy_never_hangs_crashes_or_hides_a_loss_when_its_retries_run_out() {
    let sandbox = copy_sandbox();
    for (bus, kinds) in [("ahci", "abrt,hang"), ("ide", "device-fault,lost-irq")] {
        let words = format!("--backend hosted --disk disk.img,bus={bus} --kinds {kinds} --burst 8");
        sweep_copy(&sandbox, &words).passes();
        assert!(sandbox.json("r.json")["outcomes"]["reported-error"].as_u64() > Some(0));
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn shards_of_a_sweep_make_up_the_whole_and_find_a_drive_that_loses_writes() {
    let sandbox = copy_sandbox();
    let results = |shard| {
        let words = "--backend hosted --disk disk.img --kinds lost-write --shard";
        sweep_copy(&sandbox, words).arg(shard).run();
        let report = sandbox.json("r.json");
        let runs = report["runs"].as_array().unwrap().iter();
        Vec::from_iter(runs.map(|run| format!("{} {}", run["fault"], run["outcome"])))
    };
    let (mut whole, mut parts) = (results("1/1"), ["1/2", "2/2"].map(results).concat());
    whole.sort();
    parts.sort();
    assert_eq!(parts, whole);
    assert!(whole.iter().any(|run| run.contains("failed-check")));
}

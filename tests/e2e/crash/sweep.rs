//! `headcrash sweep` on a small guest with planted bugs.

use serde_json::{Value, json};

use super::copier::{self, COPIER, COPY_IS_RIGHT};
use crate::support::{Sandbox, pasted};

fn sweep(sandbox: &Sandbox, words: &str, status: i32) -> Value {
    let sweep = sandbox
        .headcrash("sweep --report r.json --junit r.xml")
        .words(COPIER)
        .words(words);
    sweep.args(["--check", COPY_IS_RIGHT]).exits(status);
    sandbox.json("r.json")
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_a_correct_guest_reports_every_error_and_that_is_no_failure() {
    let sandbox = copier::sandbox();
    let before = sandbox.read("disk.img");
    // Of four reads, five writes and two flushes: unc strikes 4, abrt 11, and icrc 9.
    let report = sweep(&sandbox, "--trace clean.jsonl", 0);
    assert_eq!(report["outcomes"], json!({"reported-error": 24}));
    assert!(sandbox.json_lines("clean.jsonl").len() > 11);
    pasted(&sandbox, &report["runs"][0]["command"])
        .exits(1)
        .stdout_has("FAIL: cannot read");
    assert!(sandbox.read("disk.img") == before);

    sweep(&sandbox, "--kinds unc --fail-on-error", 1);
    let junit = sandbox.text("r.xml");
    assert!(junit.contains(r#"tests="5" skipped="0" failures="4""#));
    assert_eq!(
        sweep(&sandbox, "--kinds power-cut,op=flush", 0)["outcomes"],
        json!({"power-cut": 2})
    );
    assert_eq!(
        sweep(&sandbox, "--only unc,nth=1 --only unc,nth=99", 5)["outcomes"],
        json!({"not-reached": 1, "reported-error": 1})
    );
    let nothing = |words| sandbox.headcrash("sweep").words(COPIER).words(words);
    nothing("--only unc,nth=99")
        .exits(2)
        .stderr_has("never struck");
    nothing("--kinds power-cut")
        .exits(5)
        .stdout_has("give --check");
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_planted_bugs_are_found_and_their_commands_repeat_them() {
    let sandbox = copier::sandbox();
    let report = sweep(
        &sandbox,
        "--kinds abrt --append stale-buffer,flush-panic",
        1,
    );
    assert_eq!(
        report["outcomes"],
        json!({"failed-check": 4, "reported-error": 5, "crashed": 2})
    );
    pasted(&sandbox, &report["runs"][3]["command"])
        .exits(1)
        .stdout_has("1 run failed --check");
    pasted(&sandbox, &report["runs"][10]["command"]).exits(4);
    let said = report["runs"][10]["run"]["output"].as_str().unwrap();
    assert!(said.contains("triple fault") && !said.contains("to repeat"));

    let report = sweep(
        &sandbox,
        "--kinds abrt,op=write --append endless-wait --timeout 3s --shard 1/5",
        1,
    );
    assert_eq!(report["outcomes"], json!({"hung": 1}));
}

#[test]
#[ignore = "needs KVM and cc"]
fn kvm_nothing_is_swept_unless_the_clean_run_passes() {
    let sandbox = copier::sandbox();
    let sweep = |words| sandbox.headcrash("sweep").words(COPIER).words(words);
    sweep("--fault unc,lba=2")
        .exits(1)
        .stdout_has("without a fault reported an error");
    sweep("--check")
        .arg("cmp {} disk.img")
        .exits(1)
        .stdout_has("without a fault failed --check");
    sweep("--check false")
        .exits(2)
        .stderr_has("it can judge nothing");
    sweep("--check no-such-checker")
        .exits(2)
        .stderr_has("no-such-checker");
    sweep("--kinds abrt,op=trim")
        .exits(2)
        .stderr_has("no command");
    sweep("--kinds link-drop").exits(2).stderr_has("link-drop");
    sweep("--kinds icrx").exits(2).stderr_has("icrc");
}

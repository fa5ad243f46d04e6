//! Files that each release wrote still open, and their reports keep every key.

use serde_json::Value;

use crate::support::{Sandbox, project_path, shell};

const GUEST: &str = "--backend hosted --disk size=8K --append verify";

/// A sandbox in which `old` has the files of that release.
fn sandbox(release: u32) -> Sandbox {
    let sandbox = Sandbox::new();
    let fixtures = project_path(&format!("tests/fixtures/release-{release}"));
    std::os::unix::fs::symlink(fixtures, sandbox.path("old")).unwrap();
    sandbox
}

/// Every key of `old` is in `new`, with a value of the same type.
#[track_caller]
fn assert_keeps_shape(old: &Value, new: &Value, path: &str) {
    assert_eq!(
        std::mem::discriminant(old),
        std::mem::discriminant(new),
        "{path}"
    );
    // It has a key only for each class of command that the guest has used.
    if path.ends_with(".commands") && old.is_object() {
        return assert_keeps_shape(&old["read"], &new["read"], &format!("{path}.read"));
    }
    for (key, value) in old.as_object().into_iter().flatten() {
        let kept = new
            .get(key)
            .unwrap_or_else(|| panic!("{path}.{key} is gone"));
        assert_keeps_shape(value, kept, &format!("{path}.{key}"));
    }
    if let Some(first) = old.get(0) {
        assert_keeps_shape(first, &new[0], &format!("{path}[0]"));
    }
}

#[track_caller]
fn assert_like_released(sandbox: &Sandbox, name: &str) {
    let (old, new) = (sandbox.json(&format!("old/{name}")), sandbox.json(name));
    assert_eq!(
        (&old["format"], &old["version"]),
        (&new["format"], &new["version"])
    );
    assert_keeps_shape(&old, &new, name);
}

#[test]
fn a_plan_and_its_seed_strike_as_they_did() {
    let sandbox = sandbox(1);
    let run = sandbox.headcrash("run --faults old/plan.toml --seed 3 --report run.json");
    run.words(GUEST).passes();
    assert_like_released(&sandbox, "run.json");
    assert_eq!(
        sandbox.json("run.json")["rules"],
        sandbox.json("old/run.json")["rules"]
    );
}

#[test]
fn a_trace_is_drawn() {
    let sandbox = sandbox(1);
    let view = sandbox.headcrash("view old/trace.jsonl -o -").passes();
    view.stdout_has("WRITE_FPDMA_QUEUED")
        .never_says("has no end");
}

#[test]
fn a_write_log_has_the_states_that_it_had() {
    // The second has the records that version 2 added for failed writes and for a lost cache.
    for (release, disk, zeros) in [(1, "size=8K", 512), (2, "size=16K", 8192)] {
        let sandbox = sandbox(release);
        assert_eq!(
            sandbox.read_at("old/writes.log", 8, 4),
            release.to_le_bytes()
        );
        let crash = sandbox.headcrash("crash --no-torn --log old/writes.log --report crash.json");
        let check = format!("cmp -s -n {zeros} {{}} /dev/zero");
        crash.args(["--disk", disk, "--check", &check]).exits(1);
        assert_like_released(&sandbox, "crash.json");
        assert_eq!(
            sandbox.json("crash.json")["states"],
            sandbox.json("old/crash.json")["states"]
        );
    }
}

#[test]
fn the_command_in_an_audit_report_finds_its_problem_again() {
    let sandbox = sandbox(2);
    let problem = &sandbox.json("old/audit.json")["problems"][0];
    let command = problem["command"].as_str().unwrap();
    shell(&sandbox, &format!("{command} --report audit.json")).exits(1);
    assert_like_released(&sandbox, "audit.json");
    assert_eq!(
        sandbox.json("audit.json")["problems"][0]["name"],
        problem["name"]
    );
}

#[test]
fn sweep_and_cachesim_report_as_they_did() {
    let sandbox = sandbox(1);
    sandbox
        .headcrash("sweep --kinds abrt --report sweep.json")
        .words(GUEST)
        .passes();
    assert_like_released(&sandbox, "sweep.json");
    let replay = sandbox
        .headcrash("cachesim - --blocks 2 --json")
        .stdin("1\n2\n1\n3\n");
    sandbox.write("cachesim.json", replay.passes().stdout);
    assert_like_released(&sandbox, "cachesim.json");
}

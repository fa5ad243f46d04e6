//! Checkpoints, skipped idle time and the proof that a guest is stuck change no result.

mod checkpoints;
mod clock;
mod quirks;

use serde_json::Value;

const NO_SHORTCUTS: &str = "--no-checkpoints --no-skip-idle";

fn runs(report: &Value) -> &[Value] {
    report["runs"].as_array().unwrap()
}

/// Each fault, with its outcome and its findings' names.
fn results(report: &Value) -> Vec<String> {
    let describe = |run: &Value| {
        let findings = run["findings"].as_array().unwrap().iter();
        let findings = Vec::from_iter(findings.map(|finding| &finding["mistake"]));
        format!("{} {} {findings:?}", run["fault"], run["outcome"])
    };
    runs(report).iter().map(describe).collect()
}

/// Checks that two sweeps agree, and that only the first took shortcuts, none of which misled it.
#[track_caller]
fn agree(quick: &Value, plain: &Value) {
    assert_eq!(results(quick), results(plain));
    assert!(
        runs(quick).iter().any(|run| run["from_checkpoint"] == true),
        "{quick}"
    );
    assert!(
        runs(quick).iter().all(|run| run["unconfirmed"].is_null()),
        "{quick}"
    );
    let is_plain = |run: &Value| run["from_checkpoint"] == false && run["skipped_ms"] == 0;
    assert!(runs(plain).iter().all(is_plain), "{plain}");
}

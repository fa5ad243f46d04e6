//! `headcrash audit`, and the quirks that it tries.

mod built_in;
mod flaws;
mod output;
mod plan;

use serde_json::Value;

use crate::support::{Cmd, Sandbox};

/// Each problem's name, with its symptom after a space.
fn problems(report: &Value) -> Vec<String> {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let problems = report["problems"].as_array().unwrap().iter();
    problems
        .map(|it| format!("{} {}", text(&it["name"]), text(&it["symptom"])))
        .collect()
}

/// With a budget that no loaded host can use up.
fn audit(sandbox: &Sandbox, words: &str) -> Cmd {
    let command = sandbox.headcrash("audit --budget 9m --report audit.json");
    command
        .words(words)
        .limit(std::time::Duration::from_secs(600))
}

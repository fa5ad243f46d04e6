//! `verify` under random plans and quirks, on one CPU or several.
//!
//! `SOAK_SEEDS=A..B` chooses other seeds for the hosted runs. A failure shows its command.

mod scenario;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::{panic, thread};

use serde_json::Value;

use self::scenario::{CORRUPTING, Scenario, Theme, VERIFY_BYTES};
use crate::support::{Finished, Sandbox};

/// How many runs of each theme ended with each exit status.
type Tally = BTreeMap<(Theme, i32), u64>;

const POWER_CUT: i32 = 3;
/// A slow disk that fails every write takes hours of simulated time to give up on.
const HOSTED: &str = "--backend hosted --timeout 10h";

#[test]
fn hosted_runs_never_hang_and_keep_what_was_synced() {
    let seeds = std::env::var("SOAK_SEEDS").unwrap_or("0..300".into());
    let (first, end) = seeds.split_once("..").expect("SOAK_SEEDS=A..B");
    let seeds: Vec<u64> = (first.parse().unwrap()..end.parse().unwrap()).collect();
    let tally = soak(&seeds, 2, HOSTED);
    for status in [0, 1, POWER_CUT] {
        assert!(tally.keys().any(|ending| ending.1 == status), "{tally:?}");
    }
}

/// Waiting takes real time here, so this takes the scenarios that wait for a few seconds at most.
#[test]
#[ignore = "needs KVM"]
fn kvm_runs_never_hang_and_keep_what_was_synced() {
    let is_short = |&seed: &u64| run(seed, HOSTED).2["elapsed_ns"].as_u64() < Some(5_000_000_000);
    let seeds: Vec<u64> = (0..).filter(is_short).take(20).collect();
    let tally = soak(&seeds, 4, "--backend kvm --timeout 170s");
    assert!(tally.len() > 4, "{tally:?}");
}

/// Runs every seed, even after one has failed.
fn soak(seeds: &[u64], threads: usize, options: &str) -> Tally {
    let (tally, failed) = (Mutex::new(Tally::new()), Mutex::new(Vec::new()));
    let count = |&seed: &u64| match panic::catch_unwind(|| run(seed, options)) {
        Ok((theme, status, _)) => *tally.lock().unwrap().entry((theme, status)).or_default() += 1,
        Err(_) => failed.lock().unwrap().push(seed),
    };
    thread::scope(|scope| {
        for share in seeds.chunks(seeds.len().div_ceil(threads)) {
            scope.spawn(|| share.iter().for_each(count));
        }
    });
    let (tally, failed) = (tally.into_inner().unwrap(), failed.into_inner().unwrap());
    println!("{tally:?}");
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    tally
}

/// Returns the scenario's theme, the exit status and the report.
fn run(seed: u64, options: &str) -> (Theme, i32, Value) {
    let sandbox = Sandbox::new();
    let scenario = Scenario::new(&sandbox, seed);
    let finished = sandbox
        .headcrash("run --report report.json --trace trace.jsonl")
        .words(options)
        .args(&scenario.options)
        .args(["--append", &scenario.command_line])
        .run();
    let ended_well = matches!(finished.status, 0 | 1 | POWER_CUT);
    assert!(ended_well, "seed {seed}: {finished}");
    let report = sandbox.json("report.json");
    if let Err(broken) = judge(&sandbox, &scenario, &finished, &report) {
        panic!("seed {seed}: {broken}\n{finished}");
    }
    (scenario.theme, finished.status, report)
}

fn judge(
    sandbox: &Sandbox,
    scenario: &Scenario,
    run: &Finished,
    report: &Value,
) -> Result<(), String> {
    let require = |holds: bool, promise: &str| holds.then_some(()).ok_or(promise.to_owned());
    let fired = |kinds: &[&str]| {
        let mut rules = report["rules"].as_array().unwrap().iter();
        rules.any(|rule| {
            let text = rule["rule"].as_str().unwrap();
            rule["firings"] != 0 && kinds.iter().any(|kind| text.starts_with(kind))
        })
    };
    let (corrupted, lied) = (fired(&CORRUPTING), fired(&["ignore-flush"]));
    let last_line = run.stdout.lines().last().unwrap_or_default();
    let detected = last_line.contains("wrong data");

    let verdict = ["PASS: ", "FAIL: "].get(run.status.unsigned_abs() as usize);
    require(
        verdict.is_none_or(|word| last_line.starts_with(word)),
        "no verdict",
    )?;
    require(corrupted || !detected, "wrong data, and no error")?;
    match scenario.theme {
        // Only a flush that the drive failed cannot be made good.
        Theme::Passing if last_line.contains("cannot sync") => {
            let trace = sandbox.json_lines("trace.jsonl");
            let failed = |event: &Value| event["op"] == "flush" && event["result"] == "error";
            require(trace.iter().any(failed), "passing faults failed a sync")?;
        }
        Theme::Passing => require(run.status == 0, "passing faults were not survived")?,
        Theme::Silent if !scenario.rewrites_sectors => {
            require(detected == corrupted, "a silent fault went unnoticed")?;
        }
        _ => {}
    }

    // A drive that fails or ignores its flush leaves the driver no way to power off cleanly.
    let excused =
        |finding: &Value| finding["mistake"] == "unflushed-power-off" && (run.status == 1 || lied);
    let findings = report["findings"].as_array().unwrap();
    require(findings.iter().all(excused), "the drivers made a mistake")?;

    let synced = (1..=2).rfind(|round| run.stdout.contains(&format!("round {round} synced")));
    if let Some(round) = synced
        && (run.status == 0 || !corrupted && !lied)
    {
        for (disk, image) in (0..).zip(&scenario.images) {
            image.check(disk, VERIFY_BYTES, round..=2)?;
        }
    }
    Ok(())
}

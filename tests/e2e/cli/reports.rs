//! The summary, `--report` and `--trace`.

use serde_json::{Value, json};

use super::{hosted, shell};
use crate::support::{Sandbox, project_path};

const FAULTY_SCAN: &str = "--disk size=1M --fault unc,lba=1003 --fault abrt,op=trim";

#[test]
fn the_summary_and_the_report_list_each_rules_firings() {
    let sandbox = Sandbox::new();
    let run = hosted(&sandbox, FAULTY_SCAN).words("--seed 5 --report r.json");
    let run = run.exits(1);
    let report = sandbox.json("r.json");
    for (key, value) in [
        ("format", json!("headcrash-run")),
        ("version", json!(1)),
        ("status", json!("failed")),
        ("exit_status", json!(1)),
        ("ending", json!("exit")),
        ("exit_code", json!(1)),
        ("backend", json!("hosted")),
        ("seed", json!(5)),
    ] {
        assert_eq!(report[key], value, "{key}");
    }
    let firings = report["rules"][0]["firings"].as_u64().unwrap();
    assert!(firings > 0 && report["disks"][0]["errors"] == firings);
    let idle = json!({"rule": "abrt,op=trim", "firings": 0});
    assert_eq!(report["rules"][1], idle);
    run.stderr_has(&format!("fault unc,lba=1003 fired {firings} time"))
        .stderr_has("warning: fault abrt,op=trim never fired");
}

#[test]
fn the_trace_has_every_command_and_console_line() {
    let sandbox = Sandbox::new();
    let run = hosted(&sandbox, FAULTY_SCAN).words("--trace t.jsonl --report r.json");
    let run = run.exits(1);
    let trace = sandbox.json_lines("t.jsonl");
    let having = |key: &str, value: &str| -> Vec<&Value> {
        trace.iter().filter(|line| line[key] == value).collect()
    };
    assert_eq!(trace[0]["format"], "headcrash-trace");
    assert_eq!(trace[0]["version"], 1);
    assert_eq!(trace.last().unwrap()["status"], "failed");

    let console = having("event", "console").into_iter();
    let console = console.map(|line| line["text"].as_str().unwrap());
    assert!(console.eq(run.stdout.lines()));
    let reads = &sandbox.json("r.json")["disks"][0]["commands"]["read"];
    assert_eq!(*reads, having("op", "read").len());
    let failed = having("result", "error")[0];
    assert_eq!(failed["error_lba"], 1003);
    assert_eq!(failed["faults"], json!([{"rule": 0, "kind": "unc"}]));
}

#[test]
fn a_report_on_standard_output_has_it_to_itself() {
    let run = hosted(&Sandbox::new(), "--disk size=1M --report -").passes();
    let report: Value = serde_json::from_str(&run.stdout).unwrap();
    assert_eq!(report["status"], "passed");
    run.stderr_has("PASS");
}

#[test]
fn the_printed_command_repeats_a_failure_exactly() {
    let sandbox = Sandbox::new();
    let image = "it's a,disk.img";
    sandbox.image(image, 4 << 20);
    let words = "--append verify --seed 77 --fault icrc,prob=0.1 --fault power-cut,op=flush,torn";
    let first = hosted(&sandbox, words).args(["--disk", "it's a,,disk.img"]);
    let first = first.exits(3);
    let left_by_first = sandbox.read(image);
    assert!(left_by_first.iter().any(|&byte| byte != 0));

    sandbox.image(image, 4 << 20);
    let (_, command) = first.stderr.split_once("to repeat: ").unwrap();
    let second = shell(&sandbox, command).exits(3);
    assert_eq!((first.stdout, first.stderr), (second.stdout, second.stderr));
    assert!(sandbox.read(image) == left_by_first);
}

#[test]
fn the_example_plans_do_what_they_say() {
    let sandbox = Sandbox::new();
    for (plan, workload, status, said) in [
        ("dying-disk", "scan", 1, "unc,heal=false,lba=2000 fired"),
        ("bad-cable", "verify", 0, "icrc,nth=2 fired"),
        ("lying-cache", "verify", 3, ": 0 kept"),
    ] {
        let plan = project_path(&format!("images/plans/{plan}.toml"));
        for disk in ["size=8M", "size=8M,bus=ide"] {
            let run = hosted(&sandbox, "--strict --faults").arg(&plan);
            let run = run.args(["--disk", disk, "--append", workload]);
            run.exits(status).stderr_has(said);
        }
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_the_written_guest_boots_as_any_kernel() {
    let sandbox = Sandbox::new();
    sandbox.headcrash("guest -o guest.bin").passes();
    let run = sandbox.headcrash("run --kernel guest.bin --disk size=1M --report r.json");
    run.passes().stdout_has("PASS");
    let report = sandbox.json("r.json");
    assert_eq!(report["backend"], "kvm");
    assert!(report["exits"]["port"].as_u64().unwrap() > 0);
}

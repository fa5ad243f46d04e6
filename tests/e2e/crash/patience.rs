//! A slow guest, or a stopped host, is no hang.

use std::time::Duration;

use serde_json::json;

use crate::support::Sandbox;

#[test]
fn a_guest_that_is_only_slow_gets_more_time_unless_a_timeout_is_given() {
    let sandbox = Sandbox::new();
    let headcrash = |words: &str| {
        let command = sandbox.headcrash(words);
        command
            .words("--backend hosted --disk size=1M --report r.json")
            .args(["--append", "verify size=16K tasks=1 timeout=30s"])
    };
    headcrash("run").passes();
    // Only a retry brings this write about, so the clean run is quick.
    let writes = &sandbox.json("r.json")["disks"][0]["commands"]["write"];
    let extra = writes.as_u64().unwrap() + 1;
    let sweep =
        format!("sweep --only icrc,op=write,nth=1 --fault delay,for=20s,op=write,nth={extra}");

    headcrash(&sweep).passes();
    let command = &sandbox.json("r.json")["runs"][0]["command"];
    assert!(
        command.as_str().unwrap().ends_with("--timeout 41s"),
        "{command}"
    );
    headcrash(&sweep).words("--timeout 10s").exits(1);
    assert_eq!(sandbox.json("r.json")["outcomes"], json!({"hung": 1}));
}

#[test]
#[ignore = "needs KVM"]
fn kvm_a_stop_of_the_process_fails_no_run_and_no_check() {
    let sandbox = Sandbox::new();
    let sweep = "sweep --disk size=4M --append verify --max-runs 24 --jobs 8 --timeout 2s --check-timeout 2s";
    let check = "echo >>checks; test -s {}";
    let mut running = sandbox.headcrash(sweep).args(["--check", check]).spawn();
    running.wait_until("the first trial's check", |_| {
        std::fs::read(sandbox.path("checks")).is_ok_and(|lines| lines.len() > 1)
    });
    running.signal(libc::SIGSTOP);
    std::thread::sleep(Duration::from_secs(4));
    running.signal(libc::SIGCONT);
    running
        .wait()
        .has_status(0)
        .stdout_has("PASS: a sample of 24 runs");
}

//! What `crash` and `sweep` share: shards, jobs, timeouts, signals and mistakes.

use std::fs;

use crate::support::{Cmd, Sandbox};

/// `subcommand` on a guest that writes, and that needs nothing installed.
fn verify(sandbox: &Sandbox, subcommand: &str) -> Cmd {
    let guest = "--backend hosted --disk size=256K --append verify";
    sandbox.headcrash(subcommand).words(guest)
}

fn is_running(pid: &str) -> bool {
    let stat = fs::read_to_string(format!("/proc/{}/stat", pid.trim()));
    stat.is_ok_and(|stat| !stat.contains(") Z "))
}

#[test]
fn shards_and_jobs_change_nothing_about_which_states_are_checked() {
    let sandbox = Sandbox::new();
    verify(&sandbox, "run --record run.log").passes();
    let digests = |words: &str| {
        let crash = "crash --log run.log --disk size=256K --torn --max-states 40 --seed 5";
        let crash = sandbox.headcrash(crash).words("--check true --report -");
        let report = crash.words(words).passes().stdout;
        let report: serde_json::Value = serde_json::from_str(&report).unwrap();
        let states = report["states"].as_array().unwrap().iter();
        Vec::from_iter(states.map(|state| state["digest"].to_string()))
    };
    let mut whole = digests("--jobs 1");
    let shards = ["--shard 1/3", "--shard 2/3 --jobs 4", "--shard 3/3"];
    let mut parts = shards.map(digests).concat();
    whole.sort();
    whole.dedup();
    parts.sort();
    assert_eq!(whole.len(), 40);
    assert_eq!(parts, whole);
}

#[test]
fn a_check_that_takes_too_long_fails() {
    let sandbox = Sandbox::new();
    for subcommand in ["crash --max-states 1", "sweep"] {
        let command = verify(&sandbox, subcommand).words("--check-timeout 50ms --check");
        let finished = command.arg("sleep 600").exits(1);
        finished.stdout_has("the check timed out");
    }
}

#[test]
fn an_interruption_prints_what_was_found_and_leaves_no_files_or_processes() {
    // The first check passes, the second fails, and the third never ends.
    let check = "mkdir 1 && exit; mkdir 2 && echo broken && exit 1
                 mktemp; echo $$ > new; mv new pid; exec sleep 600";
    for (subcommand, found) in [
        ("crash", "INTERRUPTED: 1 of 2 states failed"),
        ("sweep --check-errors", "INTERRUPTED: 1 of 1 run failed"),
    ] {
        let sandbox = Sandbox::new();
        let temporary = sandbox.path("tmp");
        fs::create_dir(&temporary).unwrap();
        let command = verify(&sandbox, subcommand).words("--jobs 1 --report r.json --check");
        let mut running = command.arg(check).env("TMPDIR", &temporary).spawn();
        running.wait_until("the third check", |_| sandbox.path("pid").exists());
        running.signal(libc::SIGINT);
        let finished = running.wait();
        finished.has_status(130);
        finished.stdout_has(found).stdout_has("| broken");
        assert_eq!(sandbox.json("r.json")["interrupted"], true);
        assert_eq!(fs::read_dir(temporary).unwrap().count(), 0);
        assert!(!is_running(&sandbox.text("pid")));
    }
}

#[test]
fn a_guest_does_not_outlive_a_command_that_is_killed() {
    let sandbox = Sandbox::new();
    let endless = "crash --backend hosted --disk size=1T --check true --trace t.jsonl";
    let command = sandbox.headcrash(endless).env("TMPDIR", sandbox.root());
    let mut running = command.spawn();
    running.wait_until("the guest", |_| sandbox.path("t.jsonl").exists());
    // The guest is a part of the command's own process, so it cannot be left behind.
    running.has_no_children();
    running.signal(libc::SIGKILL);
    running.wait().has_status(-libc::SIGKILL);
}

#[test]
fn the_clean_runs_warnings_reach_the_user() {
    let sandbox = Sandbox::new();
    let sweep = verify(&sandbox, "sweep --kinds abrt,op=flush --fault abrt,op=trim");
    sweep.passes().stderr_has("abrt,op=trim never fired");
}

#[test]
fn mistakes_are_named_before_any_guest_runs() {
    let sandbox = Sandbox::new();
    sandbox.image("a.img", 1 << 20);
    for (words, message) in [
        ("crash --check true", "--disk"),
        ("crash --disk a.img", "--check"),
        ("crash --disk b.img --check true", "b.img does not exist"),
        ("crash --disk a.img --check (", "the check cannot be run"),
        ("crash --disk a.img --check true --record -", "needs a file"),
        ("sweep --disk a.img --junit a.img", "would overwrite"),
        ("sweep --disk a.img --report no/r.json", "cannot create"),
        ("sweep --disk a.img --shard 0/2", "from 1 to N"),
        ("sweep --disk a.img --kinds unc,nth=2", "leave out 'nth'"),
    ] {
        sandbox.headcrash(words).exits(2).stderr_has(message);
    }
}

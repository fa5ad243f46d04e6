//! What `crash` and `sweep` share: shards, jobs, timeouts, signals and mistakes.

use std::fs;
use std::time::{Duration, Instant};

use crate::support::{Cmd, Sandbox, shell};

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
        let crash = "crash --log run.log --disk size=256K --max-states 40 --seed 5";
        let crash = sandbox
            .headcrash(crash)
            .args(["--check", "true {}", "--report", "-"]);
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
        let finished = command.arg("sleep 600 < {}").exits(1);
        finished.stdout_has("the check timed out");
    }
}

#[test]
fn an_interruption_prints_what_was_found_and_leaves_no_files_or_processes() {
    // The first check passes, the second fails, and the third never ends.
    let check = "mkdir 1 && exit; mkdir 2 && echo broken && exit 1
                 mktemp; echo $$ > new; mv new pid; exec sleep 600 < {}";
    for (subcommand, found) in [
        ("crash", "INTERRUPTED: 1 of a sample of 2 states failed"),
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

/// Leaves its session, its parent and its environment, and writes its id to the file `escaped`.
const ESCAPE: &str = "(env -i setsid sh -c 'echo $$ > new; mv new escaped; exec sleep 600' &)
                      until [ -e escaped ]; do sleep 0.01; done";

#[test]
fn nothing_outlives_a_command_that_is_killed() {
    for subcommand in ["crash", "sweep", "audit"] {
        let sandbox = Sandbox::new();
        let temporary = sandbox.path("tmp");
        fs::create_dir(&temporary).unwrap();
        let check = format!("mktemp; {ESCAPE}; echo $$ > new; mv new pid; exec sleep 600 < {{}}");
        let command = verify(&sandbox, subcommand).args(["--jobs", "1", "--check", &check]);
        let mut running = command.env("TMPDIR", &temporary).spawn();
        running.wait_until("the check", |_| sandbox.path("pid").exists());
        running.signal(libc::SIGKILL);
        running.wait().has_status(-libc::SIGKILL);

        let deadline = Instant::now() + Duration::from_secs(120);
        while fs::read_dir(&temporary).unwrap().count() > 0
            || ["pid", "escaped"]
                .iter()
                .any(|name| is_running(&sandbox.text(name)))
        {
            assert!(Instant::now() < deadline, "{subcommand} left something");
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

#[test]
fn a_process_that_leaves_its_checks_session_ends_with_that_check() {
    let sandbox = Sandbox::new();
    // Each later check waits for the death of what the first one started.
    let check = format!(
        "true {{}}; mkdir first 2>/dev/null && {{ {ESCAPE}; exit; }}
         while grep -qs '^State:.[^Z]' /proc/$(cat escaped)/status; do sleep 0.01; done"
    );
    let crash = verify(&sandbox, "crash --max-states 2 --jobs 1");
    crash.args(["--check", &check]).passes();
    assert!(!is_running(&sandbox.text("escaped")));
}

#[test]
fn a_check_that_fails_whatever_the_disks_hold_is_the_users_mistake() {
    let sandbox = Sandbox::new();
    for subcommand in ["crash --max-states 5", "sweep", "audit"] {
        let check = "no-such-fsck -fy {}; test $? -le 1";
        let refused = verify(&sandbox, subcommand)
            .args(["--check", check])
            .exits(2);
        refused
            .stderr_has("untouched disks too")
            .stderr_has("no-such-fsck");
    }
}

#[test]
fn an_audits_budget_holds_against_a_check_that_never_ends() {
    let sandbox = Sandbox::new();
    let audit =
        |check| verify(&sandbox, "audit --budget 1s --check-timeout 1h").args(["--check", check]);
    audit("sleep 600 < {}").exits(2).stderr_has("--budget");
    audit("mkdir first || sleep 600 < {}")
        .exits(2)
        .stderr_has("--budget");
}

#[test]
fn many_jobs_fit_under_a_low_soft_limit_on_open_files() {
    let sweep = "ulimit -Sn 32; headcrash sweep --backend hosted --disk size=256K --append verify";
    let sweep = format!("{sweep} --jobs 16 --kinds icrc --max-runs 16 --check 'sleep 0.2 < {{}}'");
    shell(&Sandbox::new(), &sweep).passes();
}

#[test]
#[ignore = "needs unshare, and the right to make namespaces"]
fn unshare_a_full_tmpdir_is_named() {
    let sandbox = Sandbox::new();
    fs::create_dir(sandbox.path("tmp")).unwrap();
    for size in ["4k", "64k", "600k"] {
        for words in [
            "crash --check 'true {}'",
            "sweep --check 'true {}'",
            "audit --check 'true {}'",
        ] {
            let script = format!(
                "unshare -rm sh -c \"mount -t tmpfs -o size={size} none tmp && TMPDIR=$PWD/tmp \
                 headcrash {words} --backend hosted --disk size=4M --append verify\""
            );
            shell(&sandbox, &script).exits(2).stderr_has("$TMPDIR");
        }
    }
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

#[test]
fn a_check_that_is_not_aimed_at_the_state_never_runs() {
    let sandbox = Sandbox::new();
    sandbox.image("my fs.img", 1 << 20);
    sandbox.image("b.img", 1 << 20);
    for (check, message) in [
        ("true", "--check 'e2fsck -fy {}'"),
        ("test -s $HEADCRASH_CONSOLE", "names no disk"),
        ("true {2}", "names no disk"),
        ("true 'my fs.img'", "write {} for"),
        ("cmp - \"$PWD/my fs.img\"", "disk 0 of the run"),
        ("dd of=./b.img", "write {1} for"),
        ("sh -c 'true b.img@@1M'", "disk 1 of the run"),
    ] {
        let crash = sandbox.headcrash("crash --backend hosted --append verify");
        let crash = crash.args(["--disk", "my fs.img", "--disk", "b.img", "--check"]);
        let refused = crash.arg(format!("touch ran; {check}")).exits(2);
        refused.stderr_has(message).never_says("PASS");
        assert!(!sandbox.path("ran").exists());
    }
}

#[test]
fn a_guest_that_wrote_nothing_tests_nothing_unless_it_failed() {
    let sandbox = Sandbox::new();
    let crash = |words| {
        let crash = sandbox.headcrash("crash --disk size=64K").words(words);
        crash.args(["--check", "true {}"])
    };
    let nothing = crash("--backend hosted --append scan").exits(2);
    nothing.stderr_has("the guest wrote nothing");
    crash("--backend hosted --append scan --fault abrt,op=read --record run.log").exits(1);
    let of_log = crash("--log run.log").exits(1);
    of_log.stderr_has("the recorded run ended with status 1: ");
}

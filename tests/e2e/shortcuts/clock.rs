use serde_json::json;

use crate::boot::sandbox_with;
use crate::rig;
use crate::support::Sandbox;

const SLEEPER: &str = "run --kernel sleeper.elf --disk size=1M,bus=ide --skip-idle";

/// Checks that each of the guest's sleeps of ten seconds was skipped, and took that long by the
/// first `clocks` of the HPET, kvmclock and the TSC.
#[track_caller]
fn check_sleeps(sandbox: &Sandbox, console: &str, sleeps: u64, clocks: usize) {
    assert_eq!(console.lines().count() as u64, sleeps, "{console}");
    for line in console.lines() {
        let times = Vec::from_iter(
            line.split(' ')
                .skip(1)
                .map(|time| time.parse::<u64>().unwrap()),
        );
        // A busy host can make a sleep longer, or come between two readings.
        let is_right = |time: &u64| (9_500..15_000).contains(time) && time.abs_diff(times[0]) < 500;
        assert!(times[..clocks].iter().all(is_right), "{console}");
    }
    let report = sandbox.json("r.json");
    assert!(
        report["skipped_ns"].as_u64() > Some(sleeps * 5_000_000_000),
        "{report}"
    );
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_the_clock_jumps_to_each_timer_and_says_if_the_tsc_stays_behind() {
    let sandbox = sandbox_with(&["sleeper.elf"]);
    let run = sandbox
        .headcrash(SLEEPER)
        .words("--append sleep --report r.json")
        .passes();
    let is_warned = run.stderr.contains("cannot move rdtsc");
    check_sleeps(&sandbox, &run.stdout, 5, if is_warned { 2 } else { 3 });
    assert_eq!(is_warned, headcrash_vmm::is_pvm());
}

#[test]
#[ignore = "needs the nested rig"]
fn rig_every_clock_follows_a_jump_and_only_an_endless_loop_is_stuck() {
    let sandbox = sandbox_with(&["sleeper.elf"]);
    let script = format!(
        "$HEADCRASH {SLEEPER} --append 'sleep deadline' --report r.json
         $HEADCRASH {SLEEPER} --append spin
         $HEADCRASH {SLEEPER} --append panic || test $? = 124"
    );
    let run = rig::script(&sandbox, &script).passes();
    run.stderr_has("in a loop that nothing can end")
        .never_says("rdtsc");
    check_sleeps(&sandbox, &run.stdout, 6, 3);
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_only_an_endless_loop_is_stuck() {
    let sandbox = sandbox_with(&["sleeper.elf"]);
    let run = |words| sandbox.headcrash(SLEEPER).words(words);
    run("--append spin").passes();
    run("--append panic")
        .exits(124)
        .stderr_has("in a loop that nothing can end");
    run("--append panic --no-skip-idle --timeout 300ms")
        .exits(124)
        .stderr_has("did not end");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_several_cpus_are_stuck_once_all_are_parked() {
    let sandbox = sandbox_with(&["partner.elf"]);
    let run = sandbox.headcrash("run --kernel partner.elf --disk size=1M,bus=ide --cpus 4");
    run.words("--append spin --skip-idle --timeout 1h")
        .exits(124)
        .stderr_has("in a loop that nothing can end")
        .stderr_has("CPU 2 was running with interrupts off");
}

/// On PVM, this guest sits a skipped delay out, and never sees a skipped timeout.
#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_guest_that_tells_the_time_by_the_tsc_is_judged_as_in_real_time() {
    let sandbox = sandbox_with(&["sleeper.elf"]);
    let guest = "--kernel sleeper.elf --append read --disk size=1M,bus=ide --report r.json";
    let sweep = "sweep --kinds delay,for=2s,hang --max-runs 6 --timeout 5s";
    sandbox.headcrash(sweep).words(guest).exits(1);
    assert_eq!(
        sandbox.json("r.json")["outcomes"],
        json!({"failed": 3, "reported-error": 3})
    );

    let audit = "audit --only delay,for=3s,op=read,nth=2 --only hang,op=read,nth=2";
    sandbox.headcrash(audit).words(guest).exits(1);
    let problems = &sandbox.json("r.json")["problems"];
    assert_eq!(problems.as_array().unwrap().len(), 1, "{problems}");
    assert_eq!(problems[0]["name"], "spin-up");
}

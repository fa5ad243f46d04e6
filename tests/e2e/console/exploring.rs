use super::{sandbox, shell};

const SWEEP: &str = "--kinds unc --crash-on panic: --report sweep.json";

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_sweep_types_in_every_run_and_each_failure_repeats() {
    let sandbox = sandbox();
    for (words, piped) in [
        ("--prompt $ --input read --input read", ""),
        ("--prompt $", "read\nread\n"),
        ("", "read\nread\npoweroff\n"),
        (
            "--prompt $ --input read --input read --append keyboard --keyboard --screen",
            "",
        ),
    ] {
        let sweep = shell(&sandbox, "sweep", SWEEP).words("--start-at mounted");
        let sweep = sweep.words(words).stdin(piped).exits(1);
        let report = sandbox.json("sweep.json");
        let runs = report["runs"].as_array().unwrap();
        assert_eq!(runs.len(), 2, "{sweep}");
        assert!(
            runs.iter().all(|run| run["outcome"] == "crashed"),
            "{sweep}"
        );

        let repeat = sandbox
            .program("sh")
            .arg("-c")
            .arg(runs[1]["command"].as_str().unwrap());
        repeat.exits(4).stdout_has("sector one\n$ read\npanic");
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_crash_states_begin_at_the_start_text() {
    let sandbox = sandbox();
    let crash = |words| {
        let inputs = "--prompt $ --input write --input saved --input write";
        let check = "dd if={} skip=2 count=1 | grep -q '[.]'";
        shell(&sandbox, "crash", inputs)
            .words(words)
            .arg("--check")
            .arg(check)
    };
    crash("").exits(1);
    crash("--start-at <saved>").passes();
    crash("--start-at absent")
        .exits(1)
        .stderr_has("never showed \"absent\"");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_panic_in_a_reboot_fails_its_state_however_the_boot_would_pass() {
    let sandbox = sandbox();
    let crash = |words| {
        let workload = "--prompt $ --input write --reboot --report crash.json";
        shell(&sandbox, "crash", workload).words(words)
    };
    crash("--reboot-input read").passes();
    for words in [
        "--reboot-input die",
        "--reboot-input die --reboot-expect request",
    ] {
        crash(words).exits(1).stdout_has("panic: on request");
        let report = sandbox.json("crash.json");
        assert_eq!(report["failures"][0]["check"]["exit"]["reboot"], 4);
    }
}

use super::{sandbox, shell};

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_panic_never_passes() {
    let sandbox = sandbox();
    for (words, status) in [
        ("--input read --fault unc,lba=1 --crash-on panic:", 4),
        ("--input read --fault unc,lba=1 --fail-on panic:", 1),
        ("--input read --fault unc,lba=1 --prompt $", 124),
        ("--input die --crash-on panic:", 4),
        ("--input die --prompt $", 1),
        ("--input read --expect sector --fail-on one", 1),
        ("--input poweroff --prompt $ --crash-on panic:", 0),
    ] {
        shell(&sandbox, "run", words).exits(status);
    }
    let unjudged = shell(&sandbox, "run", "--input die").passes();
    unjudged.stderr_has("warning:").stderr_has("--crash-on");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_guest_that_can_never_wake_ends_without_a_timeout() {
    let sandbox = sandbox();
    shell(&sandbox, "run", "--input hang")
        .exits(124)
        .stderr_has("can never wake");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_timeout_names_the_polled_register_and_the_last_command() {
    let sandbox = sandbox();
    for fast_paths in ["", "--no-fast-paths"] {
        let run = shell(
            &sandbox,
            "run",
            "--input read --fault hang,lba=1 --timeout 2s",
        );
        let run = run.words(fast_paths).exits(124);
        run.stderr_has("polling")
            .stderr_has("Status")
            .stderr_has("READ_SECTORS");
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_rules_count_from_the_start_text() {
    let sandbox = sandbox();
    let run = |words| {
        shell(&sandbox, "run", words)
            .words("--input read --fault unc,nth=1 --crash-on panic")
            .exits(4)
    };
    run("").never_says("$ read");
    run("--start-at mounted").stdout_has("mounted\n$ read\npanic");
}

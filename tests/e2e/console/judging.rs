use std::time::Duration;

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
    let run = shell(&sandbox, "run", "--input die").exits(4);
    run.stderr_has("\"panic: on request\"");
    shell(&sandbox, "run", "--append keyboard --keyboard --input die").exits(4);
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_only_an_exit_code_or_an_expected_text_outranks_a_panic() {
    let sandbox = sandbox();
    sandbox.write_at("disk.img", 0, b"Kernel PANIC: no root\n");
    for words in ["--prompt $", "--input poweroff"] {
        let run = shell(&sandbox, "run", words).exits(4);
        run.stderr_has("\"Kernel PANIC: no root\"");
    }
    for words in [
        "--expect mounted",
        "--input debug-exit --exit-port 0x501 --success-code 16",
    ] {
        let run = shell(&sandbox, "run", words).passes();
        run.stderr_has("warning:").stderr_has("--crash-on");
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_the_time_for_which_the_process_is_stopped_is_not_the_guests() {
    let sandbox = sandbox();
    for (fault, status) in [("delay,lba=1,for=500ms", 0), ("hang,lba=1", 124)] {
        let words = "--prompt $ --input read --timeout 2s --fault";
        let mut run = shell(&sandbox, "run", words).arg(fault).spawn();
        run.wait_for("$ read");
        run.signal(libc::SIGSTOP);
        std::thread::sleep(Duration::from_millis(2500));
        run.signal(libc::SIGCONT);
        run.wait().has_status(status);
    }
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
        run.stderr_has("cause: the guest polls Status")
            .stderr_has("the drive never ends READ_SECTORS");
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

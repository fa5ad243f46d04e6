//! How a run ends, and what makes it pass.

use super::hosted;
use super::kernel::Kernel;
use crate::support::Sandbox;

#[test]
fn the_demo_fits_a_screen_and_finds_the_bad_sector() {
    let demo = Sandbox::new().headcrash("demo --backend hosted").passes();
    demo.stdout_has("PASS").stdout_has("hits");
    let mut own_words = demo
        .stdout
        .lines()
        .filter(|line| !line.contains("headcrash"));
    assert!(
        own_words.any(|line| line.starts_with("disk 0") && line.contains("1003")),
        "{demo}"
    );
    let lines: Vec<_> = demo.stdout.lines().chain(demo.stderr.lines()).collect();
    assert!(lines.len() <= 35, "{demo}");
    assert!(
        lines
            .iter()
            .all(|line| line.contains("$ ") || line.len() <= 120),
        "{demo}"
    );
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_the_demo_runs_on_kvm_where_it_can() {
    let demo = Sandbox::new().headcrash("demo").passes();
    demo.stdout_has("PASS").never_says("hosted");
}

#[test]
fn with_no_options_the_built_in_guest_verifies_scratch_disks() {
    let run = hosted(&Sandbox::new(), "").passes();
    run.stdout_has("PASS").stderr_has("disk 1");
}

#[test]
fn a_given_disk_is_not_written_unless_a_workload_says_so() {
    let sandbox = Sandbox::new();
    sandbox.write("a.img", vec![7; 1 << 20]);
    hosted(&sandbox, "--disk a.img").passes();
    assert!(sandbox.read("a.img") == vec![7; 1 << 20]);
}

#[test]
fn each_ending_has_its_status() {
    let sandbox = Sandbox::new();
    for (words, status, said) in [
        ("--fault unc,lba=9", 1, "exited with code 1"),
        ("--fault unc,lba=9 --success-code 1", 0, "passed"),
        ("--fault power-cut,nth=1", 3, "lost power"),
        ("--fault hang --timeout 20ms", 124, "timed out"),
        ("--expect PASS", 0, "the console showed \"PASS\""),
        ("--expect absent", 1, "never showed \"absent\""),
        ("--fault unc,lba=9 --expect FAIL", 0, "passed"),
    ] {
        let run = hosted(&sandbox, "--disk size=1M")
            .words(words)
            .exits(status);
        run.stderr_has(said);
        assert_eq!(run.stderr.contains("to repeat: "), status != 0, "{run}");
        assert!(!run.stdout.contains("headcrash: "), "{run}");
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_a_kernels_code_is_held_against_the_success_code() {
    let sandbox = Sandbox::new();
    let exit = |code| Kernel::default().print("hi").exit(code);
    assert_eq!(exit(0).run(&sandbox, "").passes().stdout, "hi");
    exit(16).run(&sandbox, "").exits(1).stderr_has("code 16");
    exit(16).run(&sandbox, "--success-code 0x10").passes();
    exit(0).run(&sandbox, "--success-code 0x10").exits(1);

    let reboot = || Kernel::default().out(0x64, 0xfe);
    reboot().run(&sandbox, "").passes().stderr_has("reboot");
    reboot().run(&sandbox, "--success-code 0x10").exits(1);
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_expected_text_ends_a_guest_that_would_not_end() {
    let sandbox = Sandbox::new();
    let login = || Kernel::default().print("login:");
    login().run(&sandbox, "--expect login:").passes();
    let run = login().run(&sandbox, "--expect $ --timeout 100ms");
    run.exits(124).stderr_has("never showed");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_the_screen_is_shown_on_request_and_after_a_silent_failure() {
    let sandbox = Sandbox::new();
    let drawn = || Kernel::default().draw("no root");
    drawn()
        .exit(0)
        .run(&sandbox, "")
        .passes()
        .never_says("no root");
    let asked = drawn().exit(1).run(&sandbox, "--screen --expect root");
    assert_eq!(asked.passes().stdout, "no root\n");
    let silent = drawn().crash().run(&sandbox, "").exits(4);
    silent.stderr_has("| no root");
    let talkative = drawn().print("hi").exit(1).run(&sandbox, "");
    talkative.exits(1).stderr_has("| no root");
    let repeated = drawn().print("no root").exit(1).run(&sandbox, "");
    repeated.exits(1).never_says("| no root");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_a_mistake_is_printed_once_and_fails_only_a_strict_run() {
    let sandbox = Sandbox::new();
    let run = |words: &str| {
        let careless = Kernel::default().read_data_unasked().read_data_unasked();
        let kernel = careless.print("went on").exit(0);
        kernel.run(&sandbox, "--disk size=1M,bus=ide").words(words)
    };
    let lenient = run("--report r.json").passes();
    assert_eq!(lenient.stderr.matches("warning:").count(), 1, "{lenient}");
    let finding = &sandbox.json("r.json")["findings"][0];
    assert_eq!(finding["count"], 2);

    let name = finding["mistake"].as_str().unwrap();
    let strict = run("--strict").exits(1);
    strict.stdout_has("went on").stderr_has(name);
    run("--strict --allow").arg(name).passes().never_says(name);
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_words_after_two_dashes_are_a_kernel_and_its_command_line() {
    let sandbox = Sandbox::new();
    let kernel = Kernel::default().print_command_line().exit(0);
    kernel.save(&sandbox);
    let run = sandbox.headcrash("run --append quiet -- kernel.bin --exact a_test");
    run.passes().stdout_has("quiet --exact a_test");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_standard_input_reaches_the_guest() {
    let sandbox = Sandbox::new();
    let run = Kernel::default().echo().echo().exit(0).run(&sandbox, "");
    assert_eq!(run.stdin("ok").passes().stdout, "ok");
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_a_failing_guest_that_missed_its_disk_is_told_of_the_other_bus() {
    let sandbox = Sandbox::new();
    let run = |words| Kernel::default().exit(1).run(&sandbox, words).exits(1);
    run("--disk size=1M").stderr_has("needs `,bus=ide`");
    run("--disk size=1M,bus=ide").never_says("needs `,bus=ide`");
}

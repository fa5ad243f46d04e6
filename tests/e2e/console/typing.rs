use super::{sandbox, shell};

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_inputs_files_and_waits_are_taken_in_order() {
    let sandbox = sandbox();
    sandbox.write("lines", "\u{FEFF}two\r\nth\\x72ee\r\n");
    let words = "--input one --wait <one> --input-file lines --input \\146our --prompt $";
    let console = shell(&sandbox, "run", words).passes().stdout;
    let typed = ["one", "two", "three", "four"].map(|word| format!("$ {word}\n<{word}>\n"));
    assert_eq!(console, format!("booted\nmounted\n{}$ ", typed.concat()));
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_each_console_takes_input() {
    let sandbox = sandbox();
    for words in [
        "--append com2 --com2 console --com2 log",
        "--append keyboard --keyboard --screen",
    ] {
        let run = shell(&sandbox, "run", words).words("--prompt $ --input Hi --input read");
        run.passes().stdout_has("<Hi>\n").stdout_has("sector one\n");
    }
    assert!(sandbox.text("log").contains("<Hi>"));
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_piped_lines_wait_for_the_prompt() {
    let sandbox = sandbox();
    let run = shell(&sandbox, "run", "--prompt $").stdin("one\r\nread");
    run.passes().stdout_has("<one>\n$ read\nsector one\n$");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_the_echo_of_an_input_matches_no_text() {
    let sandbox = sandbox();
    for console in ["", "--append keyboard --keyboard --screen"] {
        // The shell prints a word that it does not know, but not one that makes it hang.
        for (words, status) in [
            ("--input goodhang --expect good", 124),
            ("--input good --expect good", 0),
            ("--input goodhang --wait good --expect <b> --input b", 124),
            ("--prompt $ --input badread --fail-on bad --crash-on ad", 0),
            ("--prompt $ --input bad --fail-on bad", 1),
        ] {
            shell(&sandbox, "run", words).words(console).exits(status);
        }
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_the_prompt_inside_a_line_of_output_is_no_prompt() {
    let sandbox = sandbox();
    sandbox.write_at("disk.img", 0, b"it costs $ 5\n");
    let run = shell(&sandbox, "run", "--prompt $").passes();
    assert!(run.stdout.ends_with("mounted\n$ "), "{}", run.stdout);
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_what_never_happened_is_named() {
    let sandbox = sandbox();
    for (words, status, complaint) in [
        ("--input hang --input lost", 124, "'lost'"),
        ("--input poweroff --input lost", 1, "'lost'"),
        (
            "--input poweroff --wait login: --input root",
            1,
            "never showed \"login:\"",
        ),
        (
            "--input poweroff --start-at login:",
            1,
            "never showed \"login:\"",
        ),
        ("--prompt # --input read --timeout 1s", 124, "\"#\""),
        (
            "--append keyboard --input read --timeout 1s",
            124,
            "--keyboard",
        ),
        ("--append com2 --input read --timeout 1s", 124, "--com2"),
    ] {
        shell(&sandbox, "run", words)
            .exits(status)
            .stderr_has(complaint);
    }
}

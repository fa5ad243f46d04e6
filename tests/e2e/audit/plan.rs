//! Which trials an audit plans.

use serde_json::Value;

use super::audit;
use crate::boot::sandbox_with;
use crate::support::Sandbox;

/// The name of each trial that the last audit made.
fn names(sandbox: &Sandbox) -> Vec<String> {
    let report = sandbox.json("audit.json");
    let trials = report["trials"].as_array().unwrap().iter();
    let mut names = Vec::from_iter(trials.map(|it| it["name"].as_str().unwrap().to_owned()));
    names.sort();
    names
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_longer_workload_gets_the_same_trials() {
    let sandbox = crate::corpus::sandbox_with_corpus();
    let [short, long] = ["ahci copy exit", "ahci copy exit ten-times"].map(|words| {
        let command = audit(
            &sandbox,
            "--kernel corpus.elf --memory 16M --disk corpus.img",
        );
        command
            .words("--allow spin-up --append")
            .arg(words)
            .passes();
        (
            sandbox.json("audit.json")["clean"]["commands"].as_u64(),
            names(&sandbox),
        )
    });
    assert!(long.0 > short.0);
    assert_eq!(short.1, long.1);
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_only_the_quirks_that_the_guest_can_notice_are_planned() {
    let sandbox = sandbox_with(&["reader.bin"]);
    sandbox.write_at("reader.bin", (1 << 20) - 1, &[0]);
    // SeaBIOS uses both controllers. The guest has an IDE driver, and reads single sectors.
    let command = audit(
        &sandbox,
        "--boot disk --disk reader.bin,bus=ide --disk size=1M",
    );
    command
        .words("--only quirks --allow native-ide,stale-status")
        .passes();
    let report = sandbox.json("audit.json");
    let trials = report["trials"].as_array().unwrap().iter();
    let tried = Vec::from_iter(trials.flat_map(|it| it["trial"].as_str().unwrap().split('+')));
    for (quirk, is_visible) in [
        ("slow-sectors", true),
        ("ide-address", true),
        ("huge-disk", true),
        ("slow-link", false),
        ("dma32", false),
        ("no-ncq", false),
        ("4kn", false),
        ("no-drdy", false),
        ("phantom-slave", false),
    ] {
        assert_eq!(tried.contains(&quirk), is_visible, "{quirk}: {tried:?}");
    }
}

#[test]
fn classes_choose_and_waive_trials() {
    let sandbox = Sandbox::new();
    let kinds = |options: &str| {
        let command = audit(&sandbox, "--backend hosted --disk size=1M --append");
        command.arg("verify size=16K").words(options).passes();
        let mut names = names(&sandbox);
        names.dedup();
        names.join(" ")
    };
    assert_eq!(
        kinds("--only read-error --only no-msi"),
        "no-msi read-error"
    );
    assert_eq!(
        kinds("--only slow-commands --allow spin-up"),
        "slow-command"
    );
    assert_eq!(
        kinds("--allow errors,quirks,slow-commands"),
        "stray-interrupt unchanged"
    );

    // A quirk that cannot show alone gets what it needs.
    kinds("--only dma32 --only tfes-only --jobs 1");
    let trials = &sandbox.json("audit.json")["trials"];
    let text = |trial: &Value| trial["trial"].as_str().unwrap().to_owned();
    assert_eq!(text(&trials[0]), "high-ram+dma32");
    assert!(text(&trials[1]).starts_with("tfes-only+unc,"));
}

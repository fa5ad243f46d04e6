//! A driver that is sound, and the same with one flaw at a time.

use super::{audit, problems};
use crate::boot::sandbox_with;
use crate::support::pasted;

const IDE: &str = "--kernel careful.elf --memory 16M --disk size=1M,bus=ide";
const AHCI: &str = "--kernel careful.elf --memory 16M --disk size=1M";

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_sound_driver_has_no_problem() {
    let sandbox = sandbox_with(&["careful.elf"]);
    audit(&sandbox, IDE)
        .words("--disk size=1M --jobs 4")
        .passes()
        .stdout_has("PASS: no problem");
    for area in sandbox.json("audit.json")["coverage"].as_array().unwrap() {
        assert!(
            area["tried"] == area["planned"] && area["tried"] != 0,
            "{area}"
        );
    }
}

/// The flaw is the audit's only problem, and has this among its causes. Its command shows it, and
/// its waiver hides it.
fn finds(machine: &str, flaw: &str, expected: &str, cause: &str) {
    let sandbox = sandbox_with(&["careful.elf"]);
    // A spin-up takes seconds, and only one flaw is about that.
    let quick = if flaw == "impatient" {
        ""
    } else {
        "--allow spin-up"
    };
    let flawed = || {
        audit(&sandbox, machine)
            .args(["--append", flaw])
            .words(quick)
    };
    let text = flawed().exits(1).stdout;
    let report = sandbox.json("audit.json");
    assert_eq!(problems(&report), [expected], "{flaw}: {text}");
    let problem = &report["problems"][0];
    let mut causes = problem["causes"].as_array().unwrap().iter();
    assert!(
        causes.any(|it| it.as_str().unwrap().contains(cause)),
        "{text}"
    );
    assert_eq!(problem["repeats"], true, "{text}");
    let status = if expected.ends_with("crashed") { 4 } else { 1 };
    pasted(&sandbox, &problem["command"]).exits(status);
    let waiver = text
        .lines()
        .find_map(|line| line.trim().strip_prefix("Waive:"));
    flawed().words(waiver.unwrap()).passes();
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_flaw_that_one_quirk_shows_is_blamed_on_that_quirk() {
    finds(
        IDE,
        "one-wait",
        "slow-sectors broke-protocol",
        "data-without-drq",
    );
    finds(
        IDE,
        "always-lba48",
        "no-lba48 failed",
        "unsupported-command",
    );
    finds(AHCI, "32-bit-size", "huge-disk failed", "huge-disk");
    finds(AHCI, "any-signature", "empty-cdrom failed", "empty-cdrom");
    finds(AHCI, "trusts-ram", "dirty-ram failed", "dirty-ram");
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_guest_that_passes_without_its_disk_has_not_passed() {
    finds(
        IDE,
        "legacy-ports needs-no-disk",
        "native-ide failed",
        "native-ide",
    );
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_mix_is_cut_down_to_the_quirks_that_matter() {
    let sandbox = sandbox_with(&["careful.elf"]);
    let mix = "no-msi+dma32+other-irq+slow-link+bios-handoff+no-ncq+ports-running+dirty-ram";
    audit(&sandbox, AHCI)
        .args(["--append", "trio", "--only", mix])
        .exits(1);
    let causes = [
        "dma32",
        "bios-handoff",
        "ports-running",
        "rebase-while-running",
    ];
    assert_eq!(
        sandbox.json("audit.json")["problems"][0]["causes"],
        serde_json::json!(causes)
    );
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_errors_that_a_guest_hides_or_dies_of_are_problems() {
    finds(IDE, "panics", "read-error crashed", "op=read");
    finds(IDE, "drops-write", "write-error swallowed", "op=write");
    finds(AHCI, "stale-buffer", "read-error wrong-output", "op=read");
    finds(
        AHCI,
        "flushes-again",
        "lost-cache trusted-flush",
        "cache-loss,",
    );
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_mistake_of_the_clean_run_is_one_problem_and_hides_no_other() {
    finds(
        AHCI,
        "fis-length",
        "fis-length broke-protocol",
        "fis-length",
    );
    let sandbox = sandbox_with(&["careful.elf"]);
    let both = audit(&sandbox, AHCI).args(["--append", "fis-length always-lba48"]);
    both.words("--only no-lba48 --only dma32").exits(1);
    let report = sandbox.json("audit.json");
    assert_eq!(
        problems(&report),
        ["fis-length broke-protocol", "no-lba48 failed"]
    );
    pasted(&sandbox, &report["problems"][1]["command"])
        .exits(1)
        .never_says("warning: fis-length");
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_a_short_timeout_is_a_problem() {
    finds(IDE, "impatient", "spin-up failed", "delay,for=3s");
}

#[test]
#[ignore = "needs /dev/kvm and gcc"]
fn kvm_crash_states_are_tried_with_a_reboot_or_a_check() {
    let sandbox = sandbox_with(&["driver.elf"]);
    sandbox.image("disk.img", 1 << 20);
    let known = headcrash_explore::Waiver::all()
        .into_iter()
        .map(|it| it.name());
    let others = Vec::from_iter(known.filter(|name| !["crash-states", "power-cut"].contains(name)));
    let commit = |words: &str, check: &[&str]| {
        let command = audit(&sandbox, "--kernel driver.elf --disk disk.img --allow");
        command
            .arg(others.join(","))
            .args(["--append", words])
            .args(check)
    };
    commit("commit", &[])
        .passes()
        .stdout_has("disk 0 and never flushes");
    let has_data = |lba: u32| format!("[ $(od -An -tx2 -j{} -N2 {{}}) = da7a ]", lba * 512);
    let check = format!("! {} || {}", has_data(3), has_data(1));
    for check in [
        &["--reboot", "--reboot-append", "verify"][..],
        &["--check", &check],
    ] {
        commit("commit", check)
            .exits(1)
            .stdout_has("never flushes")
            .stdout_has("Send FLUSH CACHE");
        let report = sandbox.json("audit.json");
        assert_eq!(problems(&report), ["crash-states failed-check"]);
        pasted(&sandbox, &report["problems"][0]["command"]).exits(1);
        commit("commit barrier", check)
            .passes()
            .stdout_has("crash states");
    }
    // This check wants the other order, which no flush brings about.
    let check = format!("! {} || {}", has_data(1), has_data(3));
    commit("commit barrier", &["--check", &check])
        .exits(1)
        .stdout_has("the order is at fault")
        .never_says("Send FLUSH CACHE");
}

#[test]
#[ignore = "needs /dev/kvm, gcc and SeaBIOS"]
fn kvm_seabios_boots_under_every_quirk_and_no_fault_strikes_it() {
    let sandbox = sandbox_with(&["sector.bin"]);
    sandbox.write_at("sector.bin", 512, b"from the disk");
    let quirks = Vec::from_iter(headcrash_devices::Quirk::ALL.iter().map(|it| it.name()));
    for (bus, rivals) in [
        ("ide", ["floating-ff", "large-disk", "huge-disk"]),
        ("ahci", ["floating-7f", "no-lba48", "large-disk"]),
    ] {
        let mix = Vec::from_iter(quirks.iter().copied().filter(|it| !rivals.contains(it)));
        let machine = format!("--boot disk --disk sector.bin,snapshot,bus={bus}");
        let run = sandbox.headcrash("run --strict --quirk").arg(mix.join(","));
        run.words(&machine).passes().stdout_has("from the disk");
    }
    let only_faults =
        audit(&sandbox, "--boot disk --disk sector.bin --allow").arg(quirks.join(","));
    only_faults
        .exits(2)
        .stderr_has("own drivers gave no command");
}

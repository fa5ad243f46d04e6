//! `cargo test` audits a driver crate, which `headcrash-boot` boots.

use std::fs;

use super::{guide, shell};
use crate::support::{Sandbox, project_path};

const PAGE: &str = "docs/driver-crates.md";
/// The files that the page shows whole.
const SHOWN: [&str; 4] = [
    "audit/.cargo/config.toml",
    "audit/Cargo.toml",
    "audit/build.rs",
    "audit/tests/disk.rs",
];
/// What a kernel must cope with before it calls a driver.
const BOARDS: [&str; 3] = [
    "dirty-ram,high-ram,pci-disabled,no-msi",
    "behind-bridge,native-ide,other-irq,shared-irq,other-vendor",
    "chipset-address,empty-hba,ide-address,other-bars",
];

fn example_file(name: &str) -> String {
    fs::read_to_string(project_path("examples/driver-crate").join(name)).unwrap()
}

/// A copy of the example, with the versions of the project's lock file.
fn example() -> Sandbox {
    let sandbox = Sandbox::new();
    let project = project_path("").canonicalize().unwrap();
    for name in SHOWN.into_iter().chain(["Cargo.toml", "src/lib.rs"]) {
        let text = example_file(name).replace("../../..", project.to_str().unwrap());
        sandbox.write(name, text);
    }
    fs::copy(project.join("Cargo.lock"), sandbox.path("audit/Cargo.lock")).unwrap();
    sandbox
}

#[test]
fn the_page_shows_the_examples_files() {
    let page = fs::read_to_string(project_path(PAGE)).unwrap();
    for name in SHOWN {
        assert!(page.contains(&example_file(name)), "{name}");
    }
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_the_page_shows_what_its_commands_print() {
    guide::follow(&example(), PAGE);
}

#[test]
#[ignore = "needs /dev/kvm"]
fn kvm_a_test_gets_what_a_driver_needs_and_fails_plainly() {
    let sandbox = example();
    sandbox.write(
        "audit/tests/disk.rs",
        include_str!("driver_crates/probe.rs"),
    );
    let build = "cd audit && cargo test --no-run --target-dir target &&
        find target/debug/deps -name 'disk-*' -executable -exec cp {} ../probe ';'";
    shell(&sandbox, build).passes();
    let probe = |options: &str, mode: &str| {
        let disks = "--disk size=1M --disk size=1M,bus=ide";
        sandbox.headcrash(&format!("{options} {disks} -- probe {mode}"))
    };

    for board in BOARDS {
        let run = probe(
            &format!("run --strict --timeout 60s --quirk {board}"),
            "devices",
        );
        run.passes()
            .stdout_has("AHCI: 2048 sectors\nIDE: 2048 sectors");
    }
    probe("run --timeout 60s", "time").passes();
    probe("run", "error")
        .exits(1)
        .stdout_has("Error: \"no luck\"")
        .never_says("headcrash_boot");
    for (mode, message) in [
        ("panic", "1 is not 2"),
        ("file", "needs an operating system"),
        ("overflow", "page fault"),
    ] {
        let run = probe("run", mode).exits(1);
        run.stdout_has(message).stderr_has("code 101");
    }
    let fault = probe("run", "privileged").exits(1);
    fault
        .stdout_has("exception 13")
        .stderr_has(" in disk::main at");
    let hang = probe("run --skip-idle --timeout 20s", "hang").exits(124);
    hang.stderr_has(" in disk::halt_for_ever at");

    // The commands that run a guest many times take a kernel after `--` too.
    let audit = probe("audit --only abrt,disk=1,op=identify", "devices").exits(1);
    let mut lines = audit.stdout.lines();
    let repeat = lines.find_map(|line| line.trim().strip_prefix("Repeat:"));
    let repeated = shell(&sandbox, repeat.unwrap().trim()).exits(4);
    repeated.stdout_has("IDENTIFY failed");
    let sweep = probe("sweep --only abrt,disk=1,op=identify", "devices");
    sweep.exits(1).stdout_has("--append devices");
    let crash = probe("crash --reboot", "devices");
    crash.exits(2).stderr_has("the guest wrote nothing");
}

use super::sandbox_with;
use crate::support::Sandbox;

const RUN: &str = "run --bios /usr/share/seabios/bios.bin --strict";

/// Boots with a bootable disk on each bus, and expects the first.
fn boots_first_disk(first: &str, second: &str) {
    let sandbox = sandbox_with(&["sector.bin"]);
    for bus in [first, second] {
        // Far less than a cylinder, as a first boot sector's image is.
        sandbox.write(bus, sandbox.read("sector.bin"));
        sandbox.write_at(bus, 512, format!("from {bus}, keys ?? end").as_bytes());
    }
    sandbox
        .headcrash(RUN)
        .words(&format!(
            "--disk {first},bus={first} --disk {second},bus={second}"
        ))
        .stdin("ok")
        .passes()
        .stdout_has(&format!("from {first}, keys ok end"))
        .never_says("\x1B");
}

#[test]
#[ignore = "needs KVM, gcc and SeaBIOS"]
fn kvm_seabios_boots_a_sector_from_ahci() {
    boots_first_disk("ahci", "ide");
}

#[test]
#[ignore = "needs KVM, gcc and SeaBIOS"]
fn kvm_seabios_boots_a_sector_from_ide() {
    boots_first_disk("ide", "ahci");
}

#[test]
#[ignore = "needs KVM and SeaBIOS"]
fn kvm_a_disk_with_no_boot_sector_fails_the_run() {
    let sandbox = Sandbox::new();
    let run = sandbox.headcrash(RUN).words("--disk size=1M");
    run.exits(4).stderr_has("the BIOS found nothing to boot");
}

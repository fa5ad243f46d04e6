//! The unchanged image on QEMU's devices.

use super::image::{HUGE, HUGE_GPT, Image, MBR};
use crate::support::{Cmd, Finished, Sandbox};

/// `isa-debug-exit` turns the guest's code into twice that, plus one.
const PASSED: i32 = 1;
const FAILED: i32 = 3;

/// Writes the image to `guest.bin`, but does not load it.
fn machine(sandbox: &Sandbox, options: &str) -> Cmd {
    sandbox.headcrash("guest -o guest.bin").passes();
    sandbox
        .tool("qemu-system-x86_64", "qemu-system-x86")
        .words(options)
        .words("-display none -nic none -serial stdio -no-reboot")
        .words("-device isa-debug-exit,iobase=0xf4,iosize=4")
}

fn qemu(sandbox: &Sandbox, options: &str, command_line: &str) -> Cmd {
    machine(sandbox, options).args(["-kernel", "guest.bin", "-append", command_line])
}

fn drive(file: &str, id: &str, place: &str) -> String {
    format!(
        "-drive file={file},format=raw,if=none,id={id},rerror=report -device ide-hd,drive={id},bus={place}"
    )
}

/// The primary master is missing, and QEMU adds an optical drive as the secondary master.
fn verify_on(accelerator: &str, size: u64, settings: &str) -> Finished {
    let sandbox = Sandbox::new();
    let images = [
        Image::partitioned(&sandbox, "a.img", HUGE, HUGE_GPT),
        Image::partitioned(&sandbox, "b.img", 32 << 20, MBR),
        Image::bare(&sandbox, "c.img", HUGE + 512, 512),
    ];
    let machine = format!("-M pc -accel {accelerator} -device ich9-ahci,id=ahci,addr=0x11");
    let run = qemu(
        &sandbox,
        &machine,
        &format!("verify size={size} {settings}"),
    )
    .words(&drive("a.img", "a", "ide.0,unit=1"))
    .words(&drive("b.img", "b", "ahci.1"))
    .words(&drive("c.img", "c", "ahci.5"))
    .exits(PASSED);
    run.stdout_has("disk 0: IDE primary slave")
        .stdout_has("disk 2: AHCI port 5")
        .stdout_has(" 0 errors")
        .stdout_has("PASS: ");
    for (disk, image) in (0..).zip(images) {
        image.check(disk, size, 2..=2).unwrap();
    }
    run
}

#[test]
#[ignore = "needs QEMU and sfdisk"]
fn verify_passes_on_qemus_software_cpu() {
    verify_on("tcg", 512 << 10, "");
    verify_on("tcg", 64 << 10, "irq=intx ncq=off");
}

#[test]
#[ignore = "needs QEMU and sfdisk"]
fn verify_runs_on_all_of_qemus_cpus() {
    // Three cores a socket leave a gap in the APIC IDs.
    let run = verify_on("tcg -smp 6,sockets=2,cores=3", 64 << 10, "");
    let (_, hits) = run.stdout.split_once("hits by CPU: ").unwrap();
    assert_eq!(hits.lines().next().unwrap().split(", ").count(), 6);
}

#[test]
#[ignore = "needs KVM, QEMU and sfdisk"]
fn kvm_verify_passes_on_qemu() {
    verify_on("kvm", 16 << 10, "");
}

#[test]
#[ignore = "needs QEMU"]
fn disks_are_found_on_q35_and_behind_a_bridge() {
    let sandbox = Sandbox::new();
    let images = ["a.img", "b.img"].map(|name| Image::bare(&sandbox, name, 8 << 20, 512));
    qemu(&sandbox, "-M q35 -accel tcg", "verify lba48=off irq=intx")
        .words("-device pcie-pci-bridge,id=bridge -device ich9-ahci,id=far,bus=bridge,addr=2")
        .words(&drive("a.img", "a", "ide.0"))
        .words(&drive("b.img", "b", "far.0"))
        .exits(PASSED);
    for (disk, image) in (0..).zip(images) {
        image.check(disk, 1 << 20, 2..=2).unwrap();
    }
}

/// Unlike other loaders, GRUB does not put the kernel's name before its arguments.
#[test]
#[ignore = "needs QEMU and GRUB"]
fn the_first_word_is_the_workload_under_grub_too() {
    let sandbox = Sandbox::new();
    let qemu = machine(&sandbox, "-M pc -accel tcg");
    let sectors = sandbox.read("guest.bin").len().div_ceil(512);
    let commands = format!("multiboot (hd1)0+{sectors} bench count=1\nboot\n");
    sandbox.write("grub.cfg", commands);
    let grub = sandbox.tool("grub-mkimage", "grub-common");
    grub.words("-O i386-pc -p (hd0)/ -c grub.cfg -o core.img biosdisk multiboot boot")
        .passes();
    let boot_sector = std::fs::read("/usr/lib/grub/i386-pc/boot.img").unwrap();
    sandbox.image("a.img", 1 << 20);
    sandbox.write_at(
        "a.img",
        0,
        &[boot_sector, sandbox.read("core.img")].concat(),
    );
    qemu.words("-drive file=a.img,format=raw -drive file=guest.bin,format=raw")
        .exits(PASSED)
        .stdout_has("PASS: measured 2 disks");
}

/// QEMU reports a plain abort, and has no log 10h.
#[test]
#[ignore = "needs QEMU"]
fn the_drivers_recover_from_qemus_own_errors() {
    let sandbox = Sandbox::new();
    let rule = "[inject-error]\nevent = \"read_aio\"\nerrno = \"5\"\nsector = \"1003\"\n";
    sandbox.write("rule.conf", rule);
    sandbox.image("a.img", 1 << 20);
    sandbox.image("b.img", 1 << 20);
    qemu(
        &sandbox,
        "-M pc -accel tcg -device ich9-ahci,id=ahci",
        "scan",
    )
    .words(&drive("blkdebug:rule.conf:a.img", "a", "ide.0"))
    .words(&drive("blkdebug:rule.conf:b.img", "b", "ahci.0"))
    .exits(FAILED)
    .stdout_has("disk 0: unreadable LBA 1003")
    .stdout_has("disk 1: unreadable LBA 1003")
    .stdout_has("FAIL: 2 unreadable sectors");
}

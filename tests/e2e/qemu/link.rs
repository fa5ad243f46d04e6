use std::os::unix::fs::symlink;

use crate::support::{Cmd, HEADCRASH, Sandbox};

const MACHINE: &str =
    "-kernel shell.elf -hda disk.img -display none -serial stdio -no-reboot -device isa-debug-exit";

fn link(sandbox: &Sandbox, options: &str) -> Cmd {
    let link = sandbox.path("qemu-system-i386");
    if !link.exists() {
        symlink(HEADCRASH, &link).unwrap();
    }
    sandbox.program(link).env("HEADCRASH_OPTIONS", options)
}

#[test]
fn it_answers_and_refuses_as_qemu_does() {
    let sandbox = Sandbox::new();
    link(&sandbox, "")
        .arg("--version")
        .passes()
        .stdout_has("QEMU emulator version")
        .stdout_has("Headcrash");
    link(&sandbox, "sweep")
        .arg("-help")
        .passes()
        .stdout_has("\n-hda VALUE\n");
    link(&sandbox, "")
        .arg("-bogus")
        .exits(1)
        .stderr_has("-bogus");
    link(&sandbox, "").words("-hda missing").exits(1);
    link(&sandbox, "--strikt").exits(1).stderr_has("--strict");
    link(&sandbox, "--expect 'open")
        .exits(1)
        .stderr_has("HEADCRASH_OPTIONS");
}

#[test]
#[ignore = "needs KVM, gcc and QEMU"]
fn kvm_endings_have_the_statuses_that_qemu_gives() {
    let sandbox = crate::boot::sandbox_with(&["multiboot.elf"]);
    let flags = "-kernel multiboot.elf -display none -no-reboot -device isa-debug-exit,iobase=0xf4,iosize=4 -append";
    // QEMU runs on for a moment after a power-off or a reboot.
    for ending in ["pass", "fail", "poweroff halt", "reboot halt", "triple"] {
        let qemu = sandbox.tool("qemu-system-x86_64", "qemu-system-x86");
        let status = qemu
            .words("-nic none")
            .words(flags)
            .arg(ending)
            .run()
            .status;
        link(&sandbox, "").words(flags).arg(ending).exits(status);
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_our_options_come_from_the_environment() {
    let sandbox = crate::console::sandbox();
    let run = |options| link(&sandbox, options).words(MACHINE);
    run("--input debug-exit")
        .exits(33)
        .never_says("passed after");
    run("--input die --fail-on 'panic: on'").exits(2);
    run("sweep --kinds unc --prompt '$ ' --input read --crash-on panic").exits(1);
    run("audit --only unc,nth=1 --prompt '$ ' --input read")
        .exits(1)
        .stdout_has("from read_sector at ");

    run("--input read --fault unc,lba=1 --crash-on panic --report run.json").exits(4);
    let report = sandbox.json("run.json");
    let repeat = sandbox
        .program("sh")
        .arg("-c")
        .arg(report["command"].as_str().unwrap());
    repeat.exits(4).stdout_has("panic: disk error");
}

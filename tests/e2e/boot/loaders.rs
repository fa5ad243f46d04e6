use super::sandbox_with;
use crate::support::{Finished, Sandbox};

const LOW_RAM: &str = "ram 0 size 9fc00\nram 100000 size ff00000\n";

fn boot(kernel: &str) -> Finished {
    let sandbox = sandbox_with(&[kernel]);
    sandbox.write("first", "first file");
    sandbox.write("second", "second file");
    let run = sandbox.headcrash("run --initrd first --kernel").arg(kernel);
    run.args(["--module", "second a=1", "--append", "one two"])
        .passes()
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_multiboot_as_elf32_elf64_and_by_address_fields() {
    for kernel in ["multiboot.elf", "multiboot64.elf", "multiboot.bin"] {
        boot(kernel)
            .stdout_has("multiboot 2badb002 upper 3fc00\nloader headcrash\n")
            .stdout_has(LOW_RAM)
            .stdout_has("module first size a: first file\n")
            .stdout_has("module second a=1 size b: second file\n")
            .stdout_has(&format!("command line [{kernel} one two]\n"));
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_a_kernel_that_calls_the_bios_is_refused_and_goes_on() {
    boot("bios-call.bin");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_pvh() {
    boot("pvh.elf")
        .stdout_has("pvh 336ec578 rsdp 20445352\n")
        .stdout_has(LOW_RAM)
        .stdout_has("module second a=1 size b: second file\n")
        .stdout_has("command line [one two]\n");
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_plain_elf64_runs_where_it_was_linked() {
    for (kernel, address) in [
        ("plain.elf", "100000"),
        ("higher-half.elf", "ffffffff80100000"),
    ] {
        boot(kernel)
            .stdout_has(&format!("plain, running at {address}\n"))
            .stdout_has(LOW_RAM)
            .stdout_has("module - size 17: first file..second file\n")
            .stdout_has("command line [one two]\n");
    }
}

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_ram_beyond_3_gib_lies_above_4_gib() {
    sandbox_with(&["multiboot.elf"])
        .headcrash("run --kernel multiboot.elf --memory 5G")
        .passes()
        .stdout_has("ram 100000 size bff00000\nram 100000000 size 80000000\n");
}

#[test]
fn a_file_that_is_no_kernel_is_refused_by_name() {
    let sandbox = Sandbox::new();
    sandbox.write("notes.txt", "not a kernel\n");
    sandbox.write("disk.img", [&[0; 510][..], b"\x55\xAA"].concat());
    for (words, advice) in [
        ("--kernel notes.txt", "notes.txt: it is not a kernel"),
        ("--kernel disk.img", "give it to --disk, with --boot disk"),
        (
            "--bios notes.txt --disk disk.img",
            "notes.txt: it is not a BIOS",
        ),
    ] {
        sandbox
            .headcrash("run")
            .words(words)
            .exits(2)
            .stderr_has(advice);
    }
}

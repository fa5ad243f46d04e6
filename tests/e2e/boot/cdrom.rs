use super::sandbox_with;
use crate::rig;

#[test]
#[ignore = "needs KVM, gcc, xorriso and SeaBIOS"]
fn kvm_seabios_boots_a_cd_on_each_bus() {
    let sandbox = sandbox_with(&["disc.iso"]);
    for drive in ["disc.iso", "disc.iso,bus=ahci,port=3"] {
        let run = sandbox
            .headcrash("run --strict --disk size=1M --cdrom")
            .arg(drive);
        run.passes().stdout_has("HEADCRASH_DISC");
    }
    let run = sandbox.headcrash("run --cdrom disc.iso --fault unc,lba=16");
    run.exits(1).stderr_has("exited with code 1");
    let run = sandbox.headcrash("run --boot disk --disk disc.iso");
    run.exits(2).stderr_has("--cdrom");
}

#[test]
#[ignore = "needs the nested rig, gcc, xorriso and GRUB"]
fn rig_a_grub_image_of_a_multiboot_2_kernel_boots_as_a_cd_and_as_a_disk() {
    let sandbox = sandbox_with(&["grub.iso"]);
    let script = r#"
        run() { "$HEADCRASH" run --timeout 200s --strict --prompt '$ ' --input devices "$@"; }
        run --cdrom grub.iso
        run --boot disk --disk grub.iso,readonly --quirk tfes-only
        run --cdrom grub.iso --input die >/dev/null 2>said || test $? = 1
        grep -q 'never returned' said
        grep -q 'from from_multiboot at .*shell.c' said
    "#;
    let console = rig::script(&sandbox, script).passes().stdout;
    for text in ["booted by Multiboot 2\n", "the HPET counts\nMCFG agrees\n"] {
        assert_eq!(console.matches(text).count(), 2, "{console}");
    }
}

use super::{PRELUDE, Steps, WRONG_MODEL};
use crate::rig::{self, Linux};
use crate::support::Sandbox;

const MIB: usize = 1 << 20;

#[test]
#[ignore = "needs the nested rig"]
fn rig_linux_uses_healthy_disks() {
    let sandbox = crate::boot::sandbox_with(&["disc.iso"]);
    for name in ["sda", "sdc", "sdd", "sde"] {
        sandbox.image(name, 16 << 20);
    }
    sandbox.write("sdb", vec![0xA5; 16 * MIB]);
    let script = [PRELUDE, include_str!("healthy.sh")].concat();
    let run = rig::headcrash(&sandbox, "run --memory 512M --strict")
        .words("--disk sda --disk sdb,sector=512e,model=Spinner,serial=S123 --disk sdc,sector=4kn")
        .words("--disk sdd,bus=ide --disk sde,bus=ide")
        .words("--cdrom disc.iso --cdrom disc.iso,bus=ahci")
        .words("--fault unc,disk=5,lba=100 --fault unc,disk=6,lba=100")
        .args(Linux::WithTools.options(&sandbox, &script))
        .passes();
    let steps = Steps::of(&run.stdout);

    finds_the_disks_without_a_warning(&steps);
    for image in ["sda", "sdc", "sdd"] {
        host_agrees_with_ext4(&sandbox, image);
    }
    steps.shows(
        "fio",
        &["err= 0", "iodepth=32", "issued rwts: total=1024,1024"],
    );
    let around_the_discard = [vec![0xA5; 512], vec![0; MIB], vec![0xA5; 512]].concat();
    assert!(sandbox.read_at("sdb", MIB as u64 - 512, MIB + 1024) == around_the_discard);
    tools_see_a_complete_drive(&steps);
    for drive in ["sr0", "sr1"] {
        let phrases = ["from the disc", "Medium Error", "Unrecovered read error"];
        steps.shows(&format!("cd {drive}"), &phrases);
    }
}

fn finds_the_disks_without_a_warning(steps: &Steps) {
    steps.shows(
        "probe",
        &[
            "Console: colour VGA+ 80x25",
            "32 slots 6 ports",
            "LBA48 NCQ (depth 32)",
            "ata1.00: configured for UDMA/133",
            "[sdb] 4096-byte physical blocks",
            "[sdc] 4096 4096-byte logical blocks",
            "ata7: PATA max MWDMA2 cmd 0x1f0 ctl 0x3f6 bmdma 0xc000",
            "PCI-MSI",
            "hpet0: 3 comparators, 64-bit",
            "PCI: MMCONFIG at [mem 0xc0000000-0xcfffffff] reserved",
        ],
    );
    steps.lacks(
        "no warnings",
        &[
            "ata", "ahci", "sd ", "sr ", "ACPI", "hpet", "HPET", "MCFG", "MMCONFIG", "ECAM",
            "Firmware", "WARNING",
        ],
    );
}

fn host_agrees_with_ext4(sandbox: &Sandbox, image: &str) {
    sandbox
        .tool("e2fsck", "e2fsprogs")
        .args(["-fn", image])
        .passes();
    let folder = sandbox.path(&format!("{image}.files"));
    std::fs::create_dir(&folder).unwrap();
    let extract = format!("rdump / {image}.files");
    sandbox
        .tool("debugfs", "e2fsprogs")
        .args(["-R", &extract, image])
        .passes();
    let check = sandbox.tool("md5sum", "coreutils").words("-c sums");
    check
        .with(|command| command.current_dir(folder))
        .passes()
        .stdout_has("files/random: OK");
}

fn tools_see_a_complete_drive(steps: &Steps) {
    const MD5_OF_A_ZERO_SECTOR: &str = "bf619eac0cdf3f68d496ea9344137e8b";
    steps.shows(
        "hdparm sdb",
        &[
            "Model Number: Spinner",
            "Serial Number: S123",
            "Queue depth: 32",
            "TRIM supported",
        ],
    );
    steps.shows("hdparm sde", &["*mdma2"]);
    for disk in ["sdb", "sde"] {
        let step = |name| format!("{name} {disk}");
        steps.shows(&step("hdparm"), &["* Write cache", "Checksum: correct"]);
        steps.shows(
            &step("bad sector"),
            &["{ UNC }", &format!("dev {disk}, sector 808")],
        );
        steps.lacks(&step("bad sector"), &WRONG_MODEL);
        steps.shows(
            &step("smartctl"),
            &["test result: PASSED", "Current_Pending_Sector"],
        );
        steps.lacks(&step("smartctl"), &["failed", "Warning", "invalid"]);
        steps.shows(&step("repair"), &[MD5_OF_A_ZERO_SECTOR]);
    }
}

//! Two boots have every legal quirk between them.

use headcrash_devices::Quirk;

use super::{PRELUDE, Steps};
use crate::rig::{self, Linux};
use crate::support::Sandbox;

const NEW_BOARD: &str = "floating-ff,slow-link,slow-engines,out-of-order,sparse-ports,ahci-disabled,\
    bios-handoff,staggered-spin-up,latched-is,chipset-address,behind-bridge,native-ide,other-irq,\
    shared-irq,empty-cdrom,dirty-ram,large-disk,huge-disk,few-slots,shallow-queue,\
    slow-hba-reset,unit-attention,no-drdy,pci-disabled,high-lists,basic-hba,no-msi,other-vendor,\
    empty-hba,ide-address,failed-probe,no-fua,no-trim,low-udma,512e,4kn";
const OLD_BOARD: &str = "floating-7f,stale-status,tfes-only,dma32,ports-running,pending-irq,msi32,\
    slow-sectors,no-lba48,no-ncq,slow-ready,slow-drq,nien-set,slave-selected,free-handoff,\
    partial-link,no-sncq,one-slot,other-bars,small-multiple,volatile-settings,high-ram,\
    busy-noise,short-trim";

fn boot(quirks: &str, edit_options: fn(String) -> String) -> Steps {
    let sandbox = Sandbox::new();
    let script = [PRELUDE, include_str!("quirks.sh")].concat();
    let run = rig::headcrash(&sandbox, "run --strict --report run.json --quirk")
        .arg(quirks)
        .words("--disk size=16M --disk size=16M,bus=ide --symbols")
        .arg(Linux::module(&sandbox, "drivers/ata/libahci.ko"))
        .arg("--symbols")
        .arg(Linux::module(&sandbox, "drivers/ata/libata.ko"))
        .args(Linux::Small.options(&sandbox, &script).map(edit_options))
        .run();
    run.stderr_has("the guest powered off");
    let steps = Steps::of(&run.stdout);
    let complaints = ["ata", "ahci", "sd ", "pci", "ACPI", "irq", "WARNING"];
    steps.lacks("no warnings", &complaints);
    // libata hands out tags 0 to 31, whatever CAP.NCS and the drive say.
    for finding in sandbox.json("run.json")["findings"].as_array().unwrap() {
        let name = finding["mistake"].as_str().unwrap();
        assert!(name.ends_with("-beyond-limit"), "{finding}");
        let functions = [0, 1].map(|index| &finding["backtrace"][index]["function"]);
        assert_eq!(functions, ["ahci_qc_issue", "ata_qc_issue"], "{finding}");
    }
    let findings = &sandbox.json("run.json")["findings"];
    assert!(findings[0].is_object() || !quirks.contains("few-slots"));
    steps
}

#[test]
fn the_two_boards_have_every_legal_quirk() {
    for quirk in Quirk::ALL.iter().filter(|quirk| quirk.is_legal()) {
        let mut names = NEW_BOARD.split(',').chain(OLD_BOARD.split(','));
        assert!(names.any(|name| name == quirk.name()), "{quirk}");
    }
}

#[test]
#[ignore = "needs the nested rig"]
fn rig_linux_works_on_a_new_board() {
    let steps = boot(NEW_BOARD, |it| it.replace(" pci=nomsi", ""));
    steps.shows(
        "probe",
        &[
            "ahci 0000:01:1f.2",
            "4 slots 8 ports",
            "0xdb05 impl",
            "stag",
            "boh",
            "NCQ (depth 4",
            "4294967304 512-byte",
            "4294967304 4096-byte",
            "4096-byte physical",
            "SATA link up 1.5 Gbps",
            "ahci[0000:01:1f.2], pata_atiixp",
            "ahci 0000:00:02.0",
            "cmd 0xc010 ctl 0xc020 bmdma 0xc000 irq 10",
            "[sr1]",
        ],
    );
}

#[test]
#[ignore = "needs the nested rig"]
fn rig_linux_works_on_an_old_board() {
    // Without DMA on IDE, Linux meets the pauses between PIO blocks.
    let steps = boot(OLD_BOARD, |it| it.replace("pci=nomsi", "libata=dma=0"));
    steps.shows("probe", &["configured for PIO4", "PCI-MSI"]);
    steps.lacks("probe", &["LBA48", "NCQ", "64bit"]);
    steps.shows(
        "probe",
        &[
            "1 slots",
            "link is slow to respond",
            "m2048@0xf7d36800",
            "0x0000000100000000-0x0000000103ffffff",
        ],
    );
}

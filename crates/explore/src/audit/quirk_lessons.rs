//! For each quirk: how a problem's first sentence starts, and what a driver should do.

use headcrash_devices::Quirk;

type Row = (Quirk, &'static str, &'static str);

#[rustfmt::skip]
const QUIRKS: &[Row] = &[
    (Quirk::SlowSectors, "When a drive is busy between sectors",
        "Before each block, and after a reset, wait until BSY is clear. Then check ERR and DRQ."),
    (Quirk::PortsRunning, "When firmware leaves the ports running",
        "Clear ST and wait for CR, then clear FRE and wait for FR, before you write PxCLB or PxFB."),
    (Quirk::ChipsetAddress, "With the controller at a chipset's address",
        "Look at all eight functions of a multifunction device, and take the registers from BAR5."),
    (Quirk::FloatingFf, "When an empty channel reads FFh",
        "Take a status of FFh or 7Fh to mean no drive, and bound every wait."),
    (Quirk::SparsePorts, "With gaps between the ports",
        "Visit each port whose bit is set in PI, up to 31, and use those whose PxSSTS shows a link."),
    (Quirk::StaleStatus, "When the status is slow to change",
        "After a command, let 400 ns pass before you trust the status: read Alternate Status four times."),
    (Quirk::AhciDisabled, "When AHCI mode starts switched off",
        "Set GHC.AE first, set it again after a reset, and keep it in every write to GHC."),
    (Quirk::NativeIde, "With IDE in native mode",
        "If bit 0 or 2 of the programming interface is set, take that channel's ports from its BARs, and its interrupt from the PCI line."),
    (Quirk::LargeDisk, "With a disk of over 128 GiB",
        "Take the size from words 100 to 103 of IDENTIFY, and use 48-bit commands past sector 2^28."),
    (Quirk::DirtyRam, "When RAM does not start as zeros",
        "Zero every page and every DMA structure before you use it."),
    (Quirk::EmptyCdrom, "With an empty optical drive",
        "Check each drive's signature, and send disk commands only to disks."),
    (Quirk::SlowLink, "When a link is slow to come up",
        "After a reset, wait until PxSSTS.DET is 3, and then until BSY and DRQ are clear in PxTFD."),
    (Quirk::SlowEngines, "When a port is slow to start and stop",
        "After you change ST or FRE, wait up to 500 ms for CR or FR to follow."),
    (Quirk::OutOfOrder, "When commands complete out of order",
        "Find the commands that have ended from PxSACT, and not from the order in which you issued them."),
    (Quirk::BiosHandoff, "When firmware still owns the controller",
        "If CAP2.BOH is set, set BOHC.OOS and wait for BOS to clear: 25 ms, and 2 s more if BB is set."),
    (Quirk::StaggeredSpinUp, "When drives wait to be spun up",
        "If CAP.SSS is set, set PxCMD.SUD on each port before you look for its link, and again after a reset."),
    (Quirk::PendingIrq, "When firmware leaves interrupts pending",
        "Clear PxSERR and then PxIS, by writing ones, before you start a port."),
    (Quirk::LatchedIs, "When IS holds its bits",
        "In the interrupt handler, clear PxIS and then that port's bit in IS."),
    (Quirk::NoMsi, "Without MSI",
        "Look for the MSI capability, and without it use the interrupt line."),
    (Quirk::OtherIrq, "On another interrupt line",
        "Take the line from the Interrupt Line register, or from the firmware's tables."),
    (Quirk::SharedIrq, "On a shared interrupt line",
        "In the interrupt handler, read IS, and do nothing if it is zero."),
    (Quirk::BehindBridge, "With the controller behind a bridge",
        "Scan the buses behind each PCI bridge too."),
    (Quirk::HugeDisk, "With a disk of over 2 TiB",
        "Keep sector numbers and counts in 64 bits, and send all six bytes of an address."),
    (Quirk::NoLba48, "With a drive that lacks LBA48",
        "Check bit 10 of IDENTIFY's word 83. Without it, use 28-bit commands, and the size in words 60 and 61."),
    (Quirk::NoNcq, "With a drive that lacks NCQ",
        "Queue commands only if CAP.SNCQ and bit 8 of IDENTIFY's word 76 are both set."),
    (Quirk::FewSlots, "With only four command slots",
        "Use only the slots that CAP.NCS counts."),
    (Quirk::ShallowQueue, "With a drive that queues only four commands",
        "Use no tag above word 75 of IDENTIFY."),
    (Quirk::Floating7f, "When an empty channel reads 7Fh",
        "Take a status of FFh or 7Fh to mean no drive, and bound every wait."),
    (Quirk::TfesOnly, "When an error raises only TFES",
        "End the wait for a command on TFES too, and not only on its completion bit."),
    (Quirk::Dma32, "Without 64-bit DMA",
        "Unless CAP.S64A is set, keep every DMA structure and buffer below 4 GiB."),
    (Quirk::StuckFr, "When FR sticks",
        "Bound the wait for FR, and go on when it runs out."),
];

fn row(quirk: Quirk) -> Row {
    let row = QUIRKS.iter().find(|(listed, ..)| *listed == quirk);
    *row.expect("every quirk has a row")
}

pub(super) fn occasion(quirk: Quirk) -> &'static str {
    row(quirk).1
}

pub(super) fn remedy(quirk: Quirk) -> &'static str {
    row(quirk).2
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_quirk_has_one_row() {
        let mut listed = Vec::from_iter(QUIRKS.iter().map(|(quirk, ..)| *quirk));
        listed.sort();
        assert_eq!(listed, Quirk::ALL);
    }
}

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
    (Quirk::SlowReady, "When a drive takes seconds to get ready after a reset",
        "Allow a drive 31 s to clear BSY after any reset."),
    (Quirk::SlowHbaReset, "When the controller takes time to reset",
        "After you set GHC.HR, wait up to 1 s for it to clear. Then set GHC.AE."),
    (Quirk::SlowDrq, "When a drive is slow to ask for data",
        "After a write command or PACKET, wait for BSY to clear and DRQ to be set, for as long as for any command."),
    (Quirk::BusyNoise, "When a busy drive shows other status bits too",
        "While BSY is set, no other bit means anything. Wait for it to clear before you look at DRQ or ERR."),
    (Quirk::NienSet, "When firmware leaves nIEN set",
        "Write the Device Control register, with nIEN clear, before you wait for an interrupt."),
    (Quirk::SlaveSelected, "When firmware leaves the slave selected",
        "Select a drive, and let 400 ns pass, before you read its status."),
    (Quirk::FailedProbe, "When firmware's last command has failed",
        "Heed ERR only after a command of your own, and clear the bus master's error and interrupt bits before each transfer."),
    (Quirk::NoDrdy, "When an optical drive shows no DRDY",
        "Find a packet device by its signature, and wait only for BSY to clear before you send it a command."),
    (Quirk::UnitAttention, "When an optical drive reports its reset",
        "After a failed packet, send REQUEST SENSE. Try again after UNIT ATTENTION, and for as long as the drive is becoming ready."),
    (Quirk::FreeHandoff, "When firmware has already let the controller go",
        "After you set BOHC.OOS, wait only while BOS or BB is set."),
    (Quirk::PciDisabled, "When firmware leaves bus mastering off",
        "In the PCI command register, set bit 2, and clear bit 10 if you use the interrupt line."),
    (Quirk::PartialLink, "When a link is in a power-saving state",
        "Find drives by PxSSTS.DET alone. The controller wakes a link for the first command."),
    (Quirk::HighLists, "When firmware leaves addresses above 4 GiB",
        "If CAP.S64A is set, write PxCLBU and PxFBU too, even if they are zero."),
    (Quirk::NoSncq, "With a controller that lacks NCQ",
        "Queue commands only if CAP.SNCQ and bit 8 of IDENTIFY's word 76 are both set."),
    (Quirk::OneSlot, "With only one command slot",
        "CAP.NCS is the number of slots less one. Use only those, and queue commands only if CAP.SNCQ is set."),
    (Quirk::BasicHba, "With a controller that lacks optional features",
        "Without CAP.PMD, move one block in each PIO command. Without CAP.SCLO, reset the link in place of CLO. Accept any speed in PxSSTS."),
    (Quirk::Msi32, "With 32-bit MSI",
        "Walk the capability list to find MSI. Its data is at offset 8, unless bit 7 of its control word is set."),
    (Quirk::OtherVendor, "With another vendor's controller",
        "Find controllers by their class: 01h 01h for IDE, and 01h 06h 01h for AHCI."),
    (Quirk::EmptyHba, "With several AHCI controllers",
        "Look for drives on every controller, and keep the state of each apart."),
    (Quirk::IdeAddress, "With the IDE controller at another address",
        "Scan the PCI bus for class 01h 01h, in all eight functions of a multifunction device."),
    (Quirk::OtherBars, "With the registers at other addresses",
        "Take each address from its BAR. Clear only a memory BAR's low four bits, and a port BAR's low two."),
    (Quirk::SmallMultiple, "With a drive whose blocks hold one sector",
        "Give SET MULTIPLE MODE no more than the low byte of IDENTIFY's word 47, and check that it succeeds."),
    (Quirk::NoFua, "With a drive that lacks FUA",
        "Check bit 6 of IDENTIFY's word 84. Without it, write and then flush."),
    (Quirk::NoTrim, "With a drive that lacks TRIM",
        "Send TRIM only if bit 0 of IDENTIFY's word 169 is set."),
    (Quirk::ShortTrim, "With a drive that takes few TRIM ranges",
        "Send no more blocks of ranges in one command than IDENTIFY's word 105 allows."),
    (Quirk::LowUdma, "With a drive that lacks the fastest transfer modes",
        "Choose a mode that IDENTIFY's word 88 offers."),
    (Quirk::VolatileSettings, "When a reset undoes a drive's settings",
        "After every reset, send SET FEATURES and SET MULTIPLE MODE again."),
    (Quirk::Sector512e, "With 4 KiB physical sectors",
        "Addresses count logical sectors. Those have 512 bytes unless bit 12 of IDENTIFY's word 106 is set."),
    (Quirk::Sector4kn, "With 4 KiB logical sectors",
        "If bit 12 of IDENTIFY's word 106 is set, take the sector size from words 117 and 118, which count 16-bit words."),
    (Quirk::HighRam, "With RAM above 4 GiB",
        "Keep physical addresses in 64 bits, and write the upper half of each that AHCI takes. IDE's DMA reaches only the first 4 GiB."),
    (Quirk::PhantomSlave, "When a missing slave shows an error",
        "Take a slave that refuses both IDENTIFY commands, or shows no DRDY, to be missing."),
    (Quirk::Tfd7f, "When PxTFD reads 7Fh after a link comes up",
        "Wait until both BSY and DRQ are clear in PxTFD."),
    (Quirk::ZeroStatus, "When a drive reads 00h just after a reset",
        "Wait 2 ms after a soft reset. Then wait for BSY to clear, and for a disk's DRDY."),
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

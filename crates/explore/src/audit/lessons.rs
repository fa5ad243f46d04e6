//! For each topic: what real hardware does there, and what a driver should do.

use headcrash_devices::Bus::{self, Ahci, Ide};
use headcrash_devices::{Mistake, Quirk};
use headcrash_faults::Op;

use crate::trial::Topic;

pub(super) struct Lesson {
    pub(super) hardware: String,
    pub(super) remedy: &'static str,
}

type Row = (Quirk, Option<Bus>, &'static str, &'static str);

/// Each quirk, the most often met first: the bus that it bears on, its occasion, and the remedy.
#[rustfmt::skip]
const QUIRKS: &[Row] = &[
    (Quirk::SlowSectors, Some(Ide), "When a drive is busy between sectors",
        "Before each block, and after a reset, wait until BSY is clear. Then check ERR and DRQ."),
    (Quirk::PortsRunning, Some(Ahci), "When firmware leaves the ports running",
        "Clear ST and wait for CR, then clear FRE and wait for FR, before you write PxCLB or PxFB."),
    (Quirk::ChipsetAddress, Some(Ahci), "With the controller at a chipset's address",
        "Look at all eight functions of a multifunction device, and take the registers from BAR5."),
    (Quirk::FloatingFf, Some(Ide), "When an empty channel reads FFh",
        "Take a status of FFh or 7Fh to mean no drive, and bound every wait."),
    (Quirk::SparsePorts, Some(Ahci), "With gaps between the ports",
        "Visit each port whose bit is set in PI, up to 31, and use those whose PxSSTS shows a link."),
    (Quirk::StaleStatus, Some(Ide), "When the status is slow to change",
        "After a command, let 400 ns pass before you trust the status: read Alternate Status four times."),
    (Quirk::AhciDisabled, Some(Ahci), "When AHCI mode starts switched off",
        "Set GHC.AE first, set it again after a reset, and keep it in every write to GHC."),
    (Quirk::NativeIde, Some(Ide), "With IDE in native mode",
        "If bit 0 or 2 of the programming interface is set, take that channel's ports from its BARs, and its interrupt from the PCI line."),
    (Quirk::LargeDisk, None, "With a disk of over 128 GiB",
        "Take the size from words 100 to 103 of IDENTIFY, and use 48-bit commands past sector 2^28."),
    (Quirk::DirtyRam, None, "When RAM does not start as zeros",
        "Zero every page and every DMA structure before you use it."),
    (Quirk::EmptyCdrom, None, "With an empty optical drive",
        "Check each drive's signature, and send disk commands only to disks."),
    (Quirk::SlowLink, Some(Ahci), "When a link is slow to come up",
        "After a reset, wait until PxSSTS.DET is 3, and then until BSY and DRQ are clear in PxTFD."),
    (Quirk::SlowEngines, Some(Ahci), "When a port is slow to start and stop",
        "After you change ST or FRE, wait up to 500 ms for CR or FR to follow."),
    (Quirk::OutOfOrder, Some(Ahci), "When commands complete out of order",
        "Find the commands that have ended from PxSACT, and not from the order in which you issued them."),
    (Quirk::BiosHandoff, Some(Ahci), "When firmware still owns the controller",
        "If CAP2.BOH is set, set BOHC.OOS and wait for BOS to clear: 25 ms, and 2 s more if BB is set."),
    (Quirk::StaggeredSpinUp, Some(Ahci), "When drives wait to be spun up",
        "If CAP.SSS is set, set PxCMD.SUD on each port before you look for its link, and again after a reset."),
    (Quirk::PendingIrq, Some(Ahci), "When firmware leaves interrupts pending",
        "Clear PxSERR and then PxIS, by writing ones, before you start a port."),
    (Quirk::LatchedIs, Some(Ahci), "When IS holds its bits",
        "In the interrupt handler, clear PxIS and then that port's bit in IS."),
    (Quirk::NoMsi, Some(Ahci), "Without MSI",
        "Look for the MSI capability, and without it use the interrupt line."),
    (Quirk::OtherIrq, Some(Ahci), "On another interrupt line",
        "Take the line from the Interrupt Line register, or from the firmware's tables."),
    (Quirk::SharedIrq, Some(Ahci), "On a shared interrupt line",
        "In the interrupt handler, read IS, and do nothing if it is zero."),
    (Quirk::BehindBridge, Some(Ahci), "With the controller behind a bridge",
        "Scan the buses behind each PCI bridge too."),
    (Quirk::HugeDisk, None, "With a disk of over 2 TiB",
        "Keep sector numbers and counts in 64 bits, and send all six bytes of an address."),
    (Quirk::NoLba48, None, "With a drive that lacks LBA48",
        "Check bit 10 of IDENTIFY's word 83. Without it, use 28-bit commands, and the size in words 60 and 61."),
    (Quirk::NoNcq, Some(Ahci), "With a drive that lacks NCQ",
        "Queue commands only if CAP.SNCQ and bit 8 of IDENTIFY's word 76 are both set."),
    (Quirk::FewSlots, Some(Ahci), "With only four command slots",
        "Use only the slots that CAP.NCS counts."),
    (Quirk::ShallowQueue, Some(Ahci), "With a drive that queues only four commands",
        "Use no tag above word 75 of IDENTIFY."),
    (Quirk::Floating7f, Some(Ide), "When an empty channel reads 7Fh",
        "Take a status of FFh or 7Fh to mean no drive, and bound every wait."),
    (Quirk::TfesOnly, Some(Ahci), "When an error raises only TFES",
        "End the wait for a command on TFES too, and not only on its completion bit."),
    (Quirk::Dma32, Some(Ahci), "Without 64-bit DMA",
        "Unless CAP.S64A is set, keep every DMA structure and buffer below 4 GiB."),
    (Quirk::StuckFr, Some(Ahci), "When FR sticks",
        "Bound the wait for FR, and go on when it runs out."),
];

pub(super) fn quirks() -> impl Iterator<Item = Quirk> {
    QUIRKS.iter().map(|(quirk, ..)| *quirk)
}

fn row(quirk: Quirk) -> Row {
    let row = QUIRKS.iter().find(|(listed, ..)| *listed == quirk);
    *row.expect("every quirk has a row")
}

pub(super) fn bus_of(quirk: Quirk) -> Option<Bus> {
    row(quirk).1
}

/// What brings a topic's problem about, as the start of a sentence.
pub(super) fn occasion(topic: Topic) -> &'static str {
    match topic {
        Topic::Unchanged => "With nothing changed",
        Topic::Quirk(quirk) => row(quirk).2,
        Topic::Mix => "With these quirks together",
        Topic::SlowCommand => "When a command is slow",
        Topic::SpinUp => "When the drive has to spin up",
        Topic::StrayInterrupt => "After a stray interrupt",
        Topic::Error(Op::Read) => "When a read fails",
        Topic::Error(Op::Write) => "When a write fails",
        Topic::Error(Op::Flush) => "When a flush fails",
        Topic::Error(Op::Trim) => "When a trim fails",
        Topic::Error(Op::Identify) => "When IDENTIFY fails",
        Topic::Error(Op::Other) => "When a set-up command fails",
        Topic::LostCache => "When the drive loses its cache",
        Topic::CrashStates => "When the power is cut",
    }
}

/// The advice for a topic. `quirks` are those of the trial.
#[rustfmt::skip]
pub(super) fn of_topic(topic: Topic, quirks: &[Quirk]) -> Lesson {
    let (hardware, remedy) = match topic {
        Topic::Quirk(_) | Topic::Mix => {
            let descriptions = Vec::from_iter(quirks.iter().map(|quirk| quirk.description()));
            let remedy = match quirks {
                [quirk] => row(*quirk).3,
                _ => "The driver copes with each of these alone. Look at how its handling of one undoes that of another.",
            };
            return Lesson { hardware: descriptions.join(" "), remedy };
        }
        Topic::Unchanged => (
            "No two runs have quite the same timing.",
            "Mend this first: whatever else the audit finds may be the same problem.",
        ),
        Topic::SlowCommand => (
            "A seek or a retry takes tens of milliseconds, where an emulator takes microseconds.",
            "Wait until the drive says that the command has ended, and measure a timeout by a clock.",
        ),
        Topic::SpinUp => (
            "A drive in standby takes several seconds to spin up for its next command.",
            "Give a command 30 seconds, or reset the drive and try the command again.",
        ),
        Topic::StrayInterrupt => (
            "Interrupts also come from shared lines, from noise, and from earlier commands.",
            "Take an interrupt only as a reason to look: check BSY, or PxCI and PxSACT, before you end a command.",
        ),
        Topic::Error(Op::Read) => (
            "A worn sector or a bad cable fails a read with ERR set, and the buffer keeps what it held.",
            "Check ERR and DF, or PxIS.TFES, before completion. Try again, and then return the error to the caller.",
        ),
        Topic::Error(Op::Write | Op::Trim) => (
            "A drive can fail a write after it has taken the data, and the sectors then keep their old content.",
            "Check the status after the last block. Try again, and then report the error, at the latest from sync.",
        ),
        Topic::Error(Op::Flush) => (
            "A drive fails a flush when it cannot store what it has cached.",
            "Check the flush's status, and report a failure to whoever waits for the data.",
        ),
        Topic::Error(Op::Identify) => (
            "An optical drive aborts IDENTIFY DEVICE, and any drive can fail it. No data follows.",
            "Stop waiting for DRQ when ERR is set. Try again, and then go on without that drive.",
        ),
        Topic::Error(Op::Other) => (
            "A drive aborts any setting or command that it does not support.",
            "Check the status of every command, and do without what the drive refuses.",
        ),
        Topic::LostCache => (
            "A drive that loses power for a moment fails the flush and drops its cache. The next flush succeeds, with nothing to store.",
            "After a failed flush, write everything since the last good one again, or report the error.",
        ),
        Topic::CrashStates => (
            "A drive stores cached writes in any order, and a power cut loses those that are left.",
            "Send FLUSH CACHE between writes whose order matters, and before you call data safe.",
        ),
    };
    Lesson { hardware: hardware.into(), remedy }
}

pub(super) fn of_recovery() -> Lesson {
    Lesson {
        hardware: "Most errors pass: the drive takes the next command as usual.".into(),
        remedy: "After an error, restart an AHCI port. On IDE, issue the next command whatever ERR shows.",
    }
}

pub(super) fn of_mistake(mistake: Mistake) -> Lesson {
    Lesson {
        hardware: mistake.consequence().into(),
        remedy: mistake.description(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_quirk_has_one_row() {
        let mut listed = Vec::from_iter(quirks());
        listed.sort();
        assert_eq!(listed, Quirk::ALL);
    }
}

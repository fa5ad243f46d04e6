//! What a driver should do. Advice that the evidence does not bear out is left out.

use headcrash_devices::{CommandRecord, CommandResult, Mistake, Quirk};
use headcrash_faults::Op;

use super::quirk_lessons;
use crate::crash::Failure;
use crate::judge::{End, Evidence, Outcome, Stall, Verdict};
use crate::trial::Topic;

pub(super) fn of_trial(
    run: &Evidence,
    verdict: &Verdict,
    clean: &Evidence,
) -> Option<&'static str> {
    let mistake = verdict.first_mistake();
    let rule = mistake.map(|it| it.mistake.description());
    match (run.trial.topic(), run.struck()) {
        (Topic::Unchanged, _) => {
            Some("Mend this first: whatever else the audit finds may be the same problem.")
        }
        // These rules cover many features, and the quirk's remedy names the one.
        (Topic::Quirk(quirk), _)
            if mistake.is_some_and(|it| {
                matches!(
                    it.mistake,
                    Mistake::UnsupportedCommand | Mistake::UnsupportedFeature
                )
            }) =>
        {
            Some(quirk_lessons::remedy(quirk))
        }
        // No missing step explains a triple fault.
        (Topic::Quirk(_), _) if run.end == End::Crash && run.panic.is_none() => rule,
        // A guest that has made a mistake, or has got as far as to use its disks, may do as that says.
        (Topic::Quirk(quirk), _)
            if is_about_set_up(quirk) && (rule.is_some() || has_used_its_disks(run, clean)) =>
        {
            rule
        }
        (Topic::Quirk(quirk), _) => Some(quirk_lessons::remedy(quirk)),
        (Topic::SlowCommand | Topic::SpinUp, Some(struck)) => of_delay(run, struck).or(rule),
        (Topic::StrayInterrupt, _) => Some(
            "Take an interrupt only as a reason to look: check BSY, or PxCI and PxSACT, before you end a command.",
        ),
        (_, Some(struck)) => of_error(run, verdict, struck).or(rule),
        (_, None) => rule,
    }
}

/// Whether the quirk's remedy tells how to find or start a drive, or which commands to choose for it.
fn is_about_set_up(quirk: Quirk) -> bool {
    use Quirk::*;
    !matches!(
        quirk,
        StaleStatus
            | SlowSectors
            | OutOfOrder
            | LatchedIs
            | NoMsi
            | OtherIrq
            | SharedIrq
            | NativeIde
            | DirtyRam
            | LargeDisk
            | HugeDisk
            | EmptyCdrom
            | FloatingFf
            | Floating7f
            | SlowDrq
            | NienSet
            | Msi32
            | PciDisabled
            | HighRam
            | Dma32
            | Sector4kn
    )
}

/// Whether the guest got as far as to read or write each disk that the clean run does.
fn has_used_its_disks(run: &Evidence, clean: &Evidence) -> bool {
    let mut disks = (0..clean.disks.len())
        .filter(|&disk| clean.uses(disk))
        .peekable();
    disks.peek().is_some() && disks.all(|disk| run.uses(disk))
}

fn of_delay(run: &Evidence, struck: &CommandRecord) -> Option<&'static str> {
    let is_retry = |it: &CommandRecord| {
        (it.disk, it.op, it.lba) == (struck.disk, struck.op, struck.lba)
            && it.start_ns > struck.start_ns
    };
    if struck.result == CommandResult::Unfinished && run.has_passed {
        Some(
            "Wait until the drive says that a command has ended, before you report success or power off.",
        )
    } else if run.commands.iter().any(is_retry) {
        None
    } else if run.trial.topic() == Topic::SpinUp {
        Some("Give a command 30 seconds, or reset the drive and try the command again.")
    } else {
        Some(
            "Wait until the drive says that the command has ended, and allow it seconds by a clock.",
        )
    }
}

#[rustfmt::skip]
fn of_error(run: &Evidence, verdict: &Verdict, struck: &CommandRecord) -> Option<&'static str> {
    let has_missed_it = run.findings.iter().any(|it| matches!(it.mistake, Mistake::IgnoredError | Mistake::DataWithoutDrq));
    let is_last = run.commands.iter().all(|it| it.disk != struck.disk || it.start_ns <= struck.start_ns);
    let is_link = run.trial.topic() == Topic::LostLink;
    Some(match (verdict.outcome, struck.op) {
        (Outcome::NoRecovery, _) => "After an error, restart an AHCI port. On IDE, issue the next command whatever ERR shows.",
        (Outcome::TrustedFlush, _) => "After a failed flush, write everything since the last good one again, or report the error.",
        (Outcome::BrokeProtocol | Outcome::FailedCheck, _) => return None,
        (Outcome::Crashed, _) if run.panic.is_some() && is_last => "Try the command again, and then return an error to the caller. A disk's error need not stop the kernel.",
        (Outcome::Crashed, _) if !has_missed_it => return None,
        _ if is_link => "End the wait for a command on PxIS.PCS and PRCS too, and take that as its failure. Then reset the port.",
        (Outcome::Hung, _) if is_last && run.end == End::Timeout(Stall::Polling) => "End the wait for a command when ERR or DF is set, or PxIS.TFES, and bound it by a clock.",
        (Outcome::Hung, _) if !has_missed_it => return None,
        (_, Op::Read) if has_missed_it && struck.error_lba > struck.lba => "Check ERR before each block, and after the last. A read can fail part way.",
        (_, Op::Write) if has_missed_it => "Check ERR and DF, or PxIS.TFES, after the last block. Try again, and then report the error, at the latest from sync.",
        _ if has_missed_it => "Check ERR and DF, or PxIS.TFES, at the end of every command. Try again, and then return the error to the caller.",
        (Outcome::WrongData | Outcome::WrongOutput, Op::Read) => "Pass a failed read's error up to every caller. Until the sector has been read, neither use its buffer nor keep that in a cache.",
        (Outcome::Swallowed, _) => "Pass the error up to whoever asked for the work, at the latest from sync, or try again until it is done.",
        _ => return None,
    })
}

/// `is_in_order` says whether the state has the guest's writes up to some point, and no others.
pub(super) fn of_crash_state(failure: &Failure, is_in_order: bool) -> Option<&'static str> {
    Some(if is_in_order {
        "Change the order of the writes: store a block before the one that refers to it, or use a journal."
    } else if failure.needs_tear {
        "Only one sector is stored whole. Keep what must change at once in one sector, or write a second copy with a checksum."
    } else if !failure.reordered.is_empty() {
        "Wait for one write to end before you queue another to the same sectors."
    } else if failure.lost.iter().any(|it| !it.in_flight) {
        "Send FLUSH CACHE between writes whose order matters, and before you call data safe."
    } else if !failure.lost.is_empty() {
        "Wait for a write to end before you issue one that depends on it, or call its data safe."
    } else {
        return None;
    })
}

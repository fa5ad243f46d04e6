//! For each topic: what real hardware does there, and what a driver should do.

use headcrash_devices::{Mistake, Quirk};
use headcrash_faults::Op;

use super::quirk_lessons;
use crate::trial::Topic;

pub(super) struct Lesson {
    pub(super) hardware: String,
    pub(super) remedy: &'static str,
}

/// What brings a topic's problem about, as the start of a sentence.
pub(super) fn occasion(topic: Topic) -> &'static str {
    match topic {
        Topic::Unchanged => "With nothing changed",
        Topic::Quirk(quirk) => quirk_lessons::occasion(quirk),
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
                [quirk] => quirk_lessons::remedy(*quirk),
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

//! For each topic: when its problem shows, and what real hardware does there.

use headcrash_devices::Quirk;
use headcrash_faults::Op;

use super::quirk_lessons;
use crate::trial::Topic;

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
        Topic::LostLink => "When the link drops",
        Topic::LostCache => "When the drive loses its cache",
        Topic::CrashStates => "When the power is cut",
    }
}

/// What real hardware does. `quirks` are those of the trial.
#[rustfmt::skip]
pub(super) fn hardware(topic: Topic, quirks: &[Quirk]) -> String {
    match topic {
        Topic::Quirk(_) | Topic::Mix => return Vec::from_iter(quirks.iter().map(|it| it.description())).join(" "),
        Topic::Unchanged => "No two runs have quite the same timing.",
        Topic::SlowCommand => "A seek or a retry takes tens of milliseconds, where an emulator takes microseconds.",
        Topic::SpinUp => "A drive in standby takes several seconds to spin up for its next command.",
        Topic::StrayInterrupt => "Interrupts also come from shared lines, from noise, and from earlier commands.",
        Topic::Error(Op::Read) => "A worn sector or a bad cable fails a read with ERR set, and the buffer keeps what it held.",
        Topic::Error(Op::Write | Op::Trim) => "A drive can fail a write after it has taken the data, and the sectors then keep their old content.",
        Topic::Error(Op::Flush) => "A drive fails a flush when it cannot store what it has cached.",
        Topic::Error(Op::Identify) => "An optical drive aborts IDENTIFY DEVICE, and any drive can fail it. No data follows.",
        Topic::Error(Op::Other) => "A drive aborts any setting or command that it does not support.",
        Topic::LostLink => "A loose cable or a dip in power resets the link. The drive forgets its commands, and sends its signature.",
        Topic::LostCache => "A drive that loses power for a moment fails the flush and drops its cache. The next flush succeeds, with nothing to store.",
        Topic::CrashStates => "A power cut can come between any two writes, and loses those that the drive still has in its cache.",
    }
    .into()
}

/// What real hardware does after an error.
pub(super) const RECOVERY: &str = "Most errors pass: the drive takes the next command as usual.";

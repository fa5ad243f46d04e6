//! What a trial is about. A topic's name is that of its problem, which `--allow` takes.

use headcrash_devices::Quirk;
use headcrash_faults::Op;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Topic {
    /// The run as it is.
    Unchanged,
    Quirk(Quirk),
    Mix,
    SlowCommand,
    SpinUp,
    StrayInterrupt,
    Error(Op),
    LostLink,
    LostCache,
    CrashStates,
}

impl Topic {
    /// The topics that `--allow` can waive.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let others = [
            Self::SlowCommand,
            Self::SpinUp,
            Self::StrayInterrupt,
            Self::LostLink,
            Self::LostCache,
            Self::CrashStates,
            Self::Unchanged,
        ];
        let quirks = Quirk::ALL.iter().copied().map(Self::Quirk);
        quirks.chain(Op::ALL.map(Self::Error)).chain(others)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Unchanged => "unchanged",
            Self::Quirk(quirk) => quirk.name(),
            Self::Mix => "mix",
            Self::SlowCommand => "slow-command",
            Self::SpinUp => "spin-up",
            Self::StrayInterrupt => "stray-interrupt",
            Self::Error(Op::Read) => "read-error",
            Self::Error(Op::Write) => "write-error",
            Self::Error(Op::Flush) => "flush-error",
            Self::Error(Op::Trim) => "trim-error",
            Self::Error(Op::Identify) => "identify-error",
            Self::Error(Op::Other) => "other-error",
            Self::LostLink => "lost-link",
            Self::LostCache => "lost-cache",
            Self::CrashStates => "crash-states",
        }
    }

    /// The class that `--only` and `--allow` know its row of the coverage by.
    pub(crate) fn class(self) -> &'static str {
        match self {
            Self::Unchanged | Self::CrashStates => self.name(),
            Self::Quirk(_) | Self::Mix => "quirks",
            Self::SlowCommand | Self::SpinUp => "slow-commands",
            Self::StrayInterrupt => "stray-interrupts",
            Self::Error(_) | Self::LostLink | Self::LostCache => "errors",
        }
    }

    /// The row of the report's coverage that counts this topic.
    pub(crate) fn area(self) -> &'static str {
        match self {
            Self::Unchanged => "second clean run",
            Self::Quirk(_) => "quirks",
            Self::Mix => "mixes of quirks",
            Self::SlowCommand | Self::SpinUp => "slow commands",
            Self::StrayInterrupt => "stray interrupts",
            Self::Error(_) | Self::LostLink | Self::LostCache => "errors",
            Self::CrashStates => "crash states",
        }
    }
}

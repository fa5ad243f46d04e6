//! Exit statuses, which users' scripts rely on.

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Passed,
    /// The guest, a check or strict mode failed.
    Failed,
    /// Arguments, files or KVM were at fault. Returning an error from a command gives this.
    CouldNotRun,
    PowerCut,
    Crashed,
    TimedOut,
    /// Ended by this signal.
    Interrupted(u8),
}

impl Status {
    pub(crate) fn code(self) -> u8 {
        match self {
            Status::Passed => 0,
            Status::Failed => 1,
            Status::CouldNotRun => 2,
            Status::PowerCut => 3,
            Status::Crashed => 4,
            Status::TimedOut => 124,
            Status::Interrupted(signal) => 128 + signal,
        }
    }

    /// This status in a sentence.
    pub(crate) fn words(self) -> String {
        self.name().replace('-', " ")
    }

    /// The word for this status in reports.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Status::Passed => "passed",
            Status::Failed => "failed",
            Status::CouldNotRun => "error",
            Status::PowerCut => "power-cut",
            Status::Crashed => "crashed",
            Status::TimedOut => "timed-out",
            Status::Interrupted(_) => "interrupted",
        }
    }
}

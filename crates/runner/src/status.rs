//! Exit statuses, which users' scripts rely on.

/// How a run ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    /// All went well.
    Passed,
    /// The guest, a check or strict mode failed.
    Failed,
    /// Arguments, files or KVM were at fault.
    CouldNotRun,
    /// A fault cut the power, as planned.
    PowerCut,
    /// The guest crashed.
    Crashed,
    /// No trial failed, but some were not reached or not decided. One run never ends so.
    Incomplete,
    /// The guest did not end in time.
    TimedOut,
    /// Ended by this signal.
    Interrupted(u8),
}

impl Status {
    /// The exit status of the `headcrash` command.
    pub fn code(self) -> u8 {
        match self {
            Status::Passed => 0,
            Status::Failed => 1,
            Status::CouldNotRun => 2,
            Status::PowerCut => 3,
            Status::Crashed => 4,
            Status::Incomplete => 5,
            Status::TimedOut => 124,
            Status::Interrupted(signal) => signal.saturating_add(128),
        }
    }

    /// This status in a sentence.
    pub(crate) fn words(self) -> String {
        self.name().replace('-', " ")
    }

    /// The word for this status in reports.
    pub fn name(self) -> &'static str {
        match self {
            Status::Passed => "passed",
            Status::Failed => "failed",
            Status::CouldNotRun => "error",
            Status::PowerCut => "power-cut",
            Status::Crashed => "crashed",
            Status::Incomplete => "incomplete",
            Status::TimedOut => "timed-out",
            Status::Interrupted(_) => "interrupted",
        }
    }
}

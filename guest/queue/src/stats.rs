//! Counters.

use core::fmt;
use core::iter::Sum;

/// What a queue has done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Requests accepted.
    pub requests: u64,
    /// Requests that joined another's command.
    pub merges: u64,
    /// Commands given to drivers, retries included.
    pub commands: u64,
    /// Commands that failed or were cut off.
    pub errors: u64,
    /// Commands that repeated all or part of such a one.
    pub retries: u64,
    /// Requests that ended in an error.
    pub failed: u64,
}

impl Sum for Stats {
    fn sum<I: Iterator<Item = Self>>(all: I) -> Self {
        all.fold(Self::default(), |a, b| Self {
            requests: a.requests + b.requests,
            merges: a.merges + b.merges,
            commands: a.commands + b.commands,
            errors: a.errors + b.errors,
            retries: a.retries + b.retries,
            failed: a.failed + b.failed,
        })
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} requests, {} merges, {} commands, {} errors, {} retries, {} failed",
            self.requests, self.merges, self.commands, self.errors, self.retries, self.failed
        )
    }
}

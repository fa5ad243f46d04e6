//! Which states to explore.

use std::num::NonZeroUsize;
use std::time::Duration;

/// Which states to explore. Start from the default and set fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    /// Whether any of a write's sectors may survive without the others, which is the default.
    pub torn: bool,
    /// Only the states of drives that have no write cache, and store their writes in order.
    pub in_order: bool,
    /// The most states to check, over all shards. The default is 1,000.
    pub max_states: NonZeroUsize,
    /// Chooses among the states when there are more.
    pub seed: u64,
    /// Only power cuts after the console has overlay this text. They can still lose earlier writes
    /// that have not been flushed.
    pub start_at: Option<String>,
    /// How long the recorded run took, if that is known. A reboot's time limit follows from it.
    pub run_time: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            torn: true,
            in_order: false,
            max_states: const { NonZeroUsize::new(1000).unwrap() },
            seed: 0,
            start_at: None,
            run_time: Duration::ZERO,
        }
    }
}

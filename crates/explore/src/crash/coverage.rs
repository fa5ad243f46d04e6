//! How many of the possible states were chosen.

use serde::Serialize;

/// How many of the possible states were chosen.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Coverage {
    /// Whether every distinct state was chosen.
    pub exhaustive: bool,
    /// Whether every state without a tear was chosen.
    pub whole_writes: bool,
    /// Whether every prefix and every single omission was chosen.
    pub prefixes_and_omissions: bool,
    /// Whether some orders of overlapping queued writes are missing, since the log lacks them.
    pub omits_orders: bool,
    /// How many distinct states were chosen.
    pub chosen: usize,
    /// The log has at most two to this power of states.
    pub possible_log2: f64,
}

impl Coverage {
    pub(super) fn exhaustive(chosen: usize) -> Self {
        Self {
            exhaustive: true,
            whole_writes: true,
            prefixes_and_omissions: true,
            omits_orders: false,
            chosen,
            possible_log2: (chosen as f64).log2(),
        }
    }
}

//! How much of what is possible was chosen.

use serde::Serialize;

/// How much of what is possible was chosen.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Coverage {
    /// Every distinct state.
    pub exhaustive: bool,
    /// Every prefix and every single omission.
    pub prefixes_and_omissions: bool,
    /// How many distinct states.
    pub chosen: usize,
    /// There are at most two to this power.
    pub possible_log2: f64,
}

impl Coverage {
    pub(super) fn exhaustive(chosen: usize) -> Self {
        Self {
            exhaustive: true,
            ..Self::sampled(chosen, (chosen as f64).log2(), true)
        }
    }

    pub(super) fn sampled(chosen: usize, possible_log2: f64, prefixes_and_omissions: bool) -> Self {
        Self {
            exhaustive: false,
            prefixes_and_omissions,
            chosen,
            possible_log2,
        }
    }
}

//! The classes of command that rules select.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A class of command.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    /// Reads or verifies sectors.
    Read,
    /// Writes sectors.
    Write,
    /// Flushes the write cache.
    Flush,
    /// Discards sectors.
    Trim,
    /// IDENTIFY DEVICE.
    Identify,
    /// Set-up, power, SMART, logs: everything else.
    #[default]
    Other,
}

impl Op {
    /// Every class.
    #[doc(hidden)]
    pub const ALL: [Op; 6] = [
        Op::Read,
        Op::Write,
        Op::Flush,
        Op::Trim,
        Op::Identify,
        Op::Other,
    ];

    /// The word for this class in a rule.
    pub fn name(self) -> &'static str {
        match self {
            Op::Read => "read",
            Op::Write => "write",
            Op::Flush => "flush",
            Op::Trim => "trim",
            Op::Identify => "identify",
            Op::Other => "other",
        }
    }

    pub(crate) fn has_sectors(self) -> bool {
        matches!(self, Op::Read | Op::Write | Op::Trim)
    }
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

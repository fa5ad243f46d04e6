//! Why a run fails.

use alloc::string::{String, ToString};
use core::fmt;

/// The text of a `FAIL` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure(pub(crate) String);

/// Makes a [`Failure`], as `format!` makes a string.
macro_rules! failure {
    ($($format:tt)*) => {
        $crate::Failure(alloc::format!($($format)*))
    };
}

impl<E: core::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

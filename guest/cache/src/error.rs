//! Why a call failed.

use core::fmt;

use headcrash_rt::block::IoError;

/// Why a call on the cache failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// The device failed a request, is missing, or ends before the block.
    Io(IoError),
    /// The pool has no room, because its pages are in use or cannot be written, for this reason.
    Clogged(IoError),
    /// [`FileSize`](crate::FileSize) was lent to a file that has no page operations.
    NoPageOperations,
}

impl Error {
    /// The device's error, or the nearest to it.
    pub fn cause(self) -> IoError {
        match self {
            Self::Io(cause) | Self::Clogged(cause) => cause,
            Self::NoPageOperations => IoError::OutOfRange,
        }
    }
}

impl From<IoError> for Error {
    fn from(error: IoError) -> Self {
        Self::Io(error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(cause) => cause.fmt(f),
            Self::NoPageOperations => f.write_str(
                "the file has neither blocks nor page operations: open it with address_space_with",
            ),
            Self::Clogged(cause) => {
                write!(
                    f,
                    "the cache is full of blocks that cannot be written: {cause}"
                )
            }
        }
    }
}

impl core::error::Error for Error {}

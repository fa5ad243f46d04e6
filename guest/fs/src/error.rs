//! Why a call failed.

use alloc::string::String;
use core::fmt;

use headcrash_rt::block::IoError;

/// The result of a call to a file system.
pub type Result<T> = core::result::Result<T, Error>;

/// Why a call to a file system failed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The device failed.
    Io(IoError),
    /// What is on the device makes no sense. The text says where.
    Damaged(String),
    /// The file system cannot do this, or uses features that this crate lacks. The text names them.
    Unsupported(String),
    /// The file system's allocation maps cannot be trusted, so it is read-only until checked.
    NeedsCheck,
    /// There is no such file.
    NotFound,
    /// The name is taken.
    Exists,
    /// The name leads to a file that has another, which is the text.
    Alias(String),
    /// A directory was needed.
    NotADirectory,
    /// A directory cannot be used here.
    IsADirectory,
    /// The directory has entries.
    NotEmpty,
    /// No block is free.
    NoSpace,
    /// No inode is free.
    NoInodes,
    /// The format cannot hold so large a file.
    FileTooLarge,
    /// The directory cannot hold more subdirectories.
    TooManyLinks,
    /// A path leads through too many symbolic links.
    LinkLoop,
    /// An argument is wrong. The text says how.
    Invalid(&'static str),
}

impl Error {
    /// Whether the fault is the device's or the image's. Other errors leave all in order.
    pub(crate) fn is_fault(&self) -> bool {
        matches!(self, Self::Io(_) | Self::Damaged(_))
    }
}

/// Makes an [`Error::Damaged`] from a format string.
macro_rules! damaged {
    ($($text:tt)*) => {
        $crate::Error::Damaged(alloc::format!($($text)*))
    };
}
pub(crate) use damaged;

impl From<IoError> for Error {
    fn from(error: IoError) -> Self {
        Self::Io(error)
    }
}

impl From<headcrash_cache::Error> for Error {
    fn from(error: headcrash_cache::Error) -> Self {
        Self::Io(error.cause())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Io(error) => return write!(f, "I/O error: {error}"),
            Self::Damaged(what) => return write!(f, "the file system is damaged: {what}"),
            Self::Unsupported(what) => return write!(f, "unsupported {what}"),
            Self::NeedsCheck => {
                "the file system was not unmounted cleanly or has errors: run e2fsck -f on it, \
                 or fsck.fat -a if it is FAT"
            }
            Self::NotFound => "no such file or directory",
            Self::Exists => "the name is taken",
            Self::Alias(name) => {
                return write!(f, "FAT takes this name for {name:?}, which is another file");
            }
            Self::NotADirectory => "not a directory",
            Self::IsADirectory => "is a directory",
            Self::NotEmpty => "the directory is not empty",
            Self::NoSpace => "no space left on the file system",
            Self::NoInodes => "no space left on the file system: every inode is in use",
            Self::FileTooLarge => "the file is too large for this file system",
            Self::TooManyLinks => "too many subdirectories",
            Self::LinkLoop => "too many levels of symbolic links",
            Self::Invalid(why) => why,
        })
    }
}

impl core::error::Error for Error {}

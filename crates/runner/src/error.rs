//! Why a run could not start.

use std::io;

/// Why a run could not start. Each message is complete, and names options as the command does.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An option is wrong, or does not go with another.
    #[error("{0}")]
    Options(String),
    /// A fault rule cannot be parsed.
    #[error(transparent)]
    Rule(#[from] headcrash_faults::ParseError),
    /// A fault plan cannot be used.
    #[error(transparent)]
    Plan(#[from] headcrash_faults::PlanError),
    /// A disk cannot be opened.
    #[error("disk {number}: {cause}")]
    Disk {
        /// Its number.
        number: usize,
        /// Why not.
        cause: headcrash_disk::OpenError,
    },
    /// The disks, rules and quirks do not go together.
    #[error(transparent)]
    Storage(#[from] headcrash_devices::ConfigError),
    /// KVM cannot be used, or cannot load the guest.
    #[error(transparent)]
    Kvm(#[from] headcrash_vmm::Error),
    /// The built-in guest cannot be run in this process.
    #[error(transparent)]
    Hosted(#[from] headcrash_hosted::Error),
    /// A file cannot be read or written.
    #[error("{action}: {cause}")]
    File {
        /// What could not be done, and to which file.
        action: String,
        /// What the host said.
        cause: io::Error,
    },
}

impl Error {
    /// For `map_err`.
    pub(crate) fn file(action: impl Into<String>) -> impl FnOnce(io::Error) -> Error {
        |cause| Error::File {
            action: action.into(),
            cause,
        }
    }
}

/// An [`Error::Options`] with a formatted message.
macro_rules! refusal {
    ($($arg:tt)*) => { $crate::Error::Options(headcrash_text::printable(&format!($($arg)*))) };
}
pub(crate) use refusal;

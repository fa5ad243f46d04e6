//! Why an exploration cannot go on.

use std::io;
use std::path::PathBuf;

use headcrash_disk::OpenError;
use headcrash_disk::log::LogError;

use crate::{Shard, Undecided};

/// Why an exploration cannot go on. Each message is complete.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages describe the variants")]
pub enum Error {
    #[error(transparent)]
    Image(#[from] OpenError),
    #[error("{}: {cause}", path.display())]
    Log { path: PathBuf, cause: LogError },
    #[error("the check cannot be run: {0}")]
    CheckCannotRun(String),
    #[error(
        "the check fails on the untouched disks too, and on those of the finished run, so it can judge nothing: {0}"
    )]
    CheckAlwaysFails(String),
    #[error("the check of the run without a fault did not end within --budget; give a larger one")]
    CheckOverBudget,
    #[error(
        "the check is declared read-only, but it changed disk {0}; leave out --read-only-check"
    )]
    CheckWrote(usize),
    #[error("this log has no state {state}: {cause}")]
    NoSuchState { state: String, cause: String },
    #[error("the guest cannot be run: {0}")]
    GuestCannotRun(String),
    #[error(transparent)]
    Run(#[from] headcrash_runner::Error),
    #[error("cannot write {}: {cause}", path.display())]
    Output { path: PathBuf, cause: io::Error },
    #[error("the clean run gave no command that the chosen kinds of fault can strike")]
    NothingToSweep,
    #[error(
        "the recorded console never showed {0:?} for --start-at, so there is no state to check"
    )]
    NeverStarted(String),
    #[error(
        "the guest wrote nothing{}, so a power cut has nothing to lose; give it work that writes to a disk",
        .0.as_ref().map_or(String::new(), |text| format!(" after the text {text:?} of --start-at"))
    )]
    NothingWritten(Option<String>),
    #[error(
        "the check names no disk, so it would never see the state that it is to judge; write {{}} for the copy of disk 0, as in --check 'e2fsck -fy {{}}'"
    )]
    CheckNamesNoDisk,
    #[error(
        "the check names {path:?}, which is disk {disk} of the run, so it would not see the state to judge and could change your image; write {} for a private copy of the disk",
        if *.disk == 0 { "{}".into() } else { format!("{{{}}}", .disk) }
    )]
    CheckNamesImage { path: PathBuf, disk: usize },
    #[error("an audit needs a run that passes, and this one does not:\n{0}")]
    NothingToAudit(String),
    #[error("no trial could be made: {0}")]
    NothingTried(String),
    #[error("interrupted")]
    Interrupted,
    #[error("cannot work with temporary files in $TMPDIR, which is {}: {}", std::env::temp_dir().display(), .0)]
    Io(io::Error),
}

impl Error {
    /// The error for work that had no trial, or only these whose faults never struck.
    pub(crate) fn nothing_tried(undecided: &[Undecided], shard: Shard) -> Self {
        Self::NothingTried(match undecided.first() {
            Some(Undecided { trial, reason, .. }) => format!("with {trial}, {reason}"),
            None if shard == Shard::WHOLE => "--allow leaves none".into(),
            None => format!("shard {shard} has none; use fewer shards"),
        })
    }
}

impl From<io::Error> for Error {
    /// Unwraps an `Error` that had to travel as an `io::Error`.
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::Io)
    }
}

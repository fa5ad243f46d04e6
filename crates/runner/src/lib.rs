//! One run of a guest: describe it as a [`Run`], execute it, and read its [`Report`].
//!
//! This is all of `headcrash run` but its arguments and its terminal.
//!
//! ```
//! use headcrash_runner::{Run, Status};
//!
//! let run = Run::built_in("scan").disk("size=1M")?.fault("unc,lba=1003")?;
//! let report = run.execute()?;
//!
//! assert_eq!(report.verdict.status, Status::Failed);
//! assert!(report.console.contains("1003"));
//! # Ok::<(), headcrash_runner::Error>(())
//! ```

mod backend;
mod command_line;
mod disk;
mod error;
mod expect;
#[doc(hidden)]
pub mod files;
mod io;
mod load;
mod monitor;
mod report;
mod run;
mod session;
#[doc(hidden)]
pub mod shell;
mod status;
mod storage;
mod summary;
#[doc(hidden)]
pub mod trace;
mod verdict;

pub use disk::{DiskSpec, Medium};
pub use error::Error;
pub use io::{Io, Stop};
pub use report::{DiskReport, Report, RuleReport, Setup};
pub use run::{Backend, Run};
pub use status::Status;
pub use verdict::Verdict;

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
mod backtrace;
mod checkpoints;
mod command_line;
mod conflicts;
mod disk;
mod echo;
mod error;
#[doc(hidden)]
pub mod files;
mod hints;
mod io;
mod load;
mod merge;
mod monitor;
mod observed;
mod overwrite;
mod panic;
mod port;
mod prompt;
mod report;
mod run;
mod script;
mod search;
mod session;
#[doc(hidden)]
pub mod shell;
mod sinks;
mod status;
mod step;
mod stopping;
mod storage;
mod summary;
#[doc(hidden)]
pub mod trace;
mod typist;
mod verdict;

pub use backtrace::{Backtrace, Moment};
#[doc(hidden)]
pub use checkpoints::{Checkpoints, Purpose, Start};
#[doc(hidden)]
pub use disk::split_at_commas;
pub use disk::{DiskSpec, Medium, parse_place};
pub use error::Error;
pub use headcrash_vmm::{BootDevice, GdbStop};
#[doc(hidden)]
pub use io::say;
pub use io::{Io, Stop, TrialMode};
pub use load::find_bios;
pub use observed::Observations;
pub use panic::is_panic;
pub use port::Port;
pub use report::{DiskReport, Report, RuleReport, Setup};
pub use run::{Backend, Run};
#[doc(hidden)]
pub use search::Finder;
pub use status::Status;
pub use step::Step;
pub use verdict::Verdict;

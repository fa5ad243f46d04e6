//! Finds a guest's storage bugs by trying everything: each state that a power cut could leave
//! ([`crash`]), a fault at each command in turn ([`sweep`]), or both of those and every kind of
//! hardware too ([`audit`]).
//!
//! ```
//! use headcrash_explore::{Check, Control, crash, sweep};
//! use headcrash_runner::Run;
//!
//! let run = Run::built_in("verify").disk("size=64K")?;
//!
//! let report = sweep::sweep_run(&run, &sweep::Options::default(), &Control::default())?;
//! assert!(report.passed, "{report}");
//!
//! let check = Check::from_fn(|state| {
//!     assert_eq!(std::fs::read(state.disk(0))?.len(), 64 << 10);
//!     Ok(())
//! });
//! let mut options = crash::Options::default();
//! options.max_states = 20.try_into()?;
//! let report = crash::explore_run(&run, &check, &options, &Control::default())?;
//! assert!(report.passed, "{report}");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

pub mod audit;
mod check;
mod check_paths;
mod cleanup;
mod conclusion;
pub mod crash;
mod error;
mod executor;
mod files;
mod judge;
mod junit;
mod process;
mod reboot;
pub mod sweep;
mod text;
mod trial;
mod waiver;
mod work;

pub use check::{Check, Subject};
pub use conclusion::Undecided;
pub use error::Error;
pub use files::Source;
pub use process::{Exit, Finished};
pub use waiver::Waiver;
pub use work::{Control, Progress, Shard};

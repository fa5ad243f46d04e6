//! Finds what will break on real hardware, from nothing but a run that passes.
//!
//! ```
//! use headcrash_explore::{Control, audit};
//! use headcrash_runner::Run;
//!
//! // This guest gives up on a command after a second, and never tries again.
//! let run = Run::built_in("verify size=16K timeout=1s retries=0").disk("size=1M")?;
//! let mut options = audit::Options::default();
//! options.only.push("delay,for=3s,op=read,nth=1".parse()?);
//!
//! let report = audit::audit_run(&run, &options, &Control::default())?;
//! assert_eq!(report.problems[0].name, "spin-up");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! An audit only plans trials and prints their verdicts. The executor runs and judges them.
//!
//! - `plan` lists the trials, and `power` chooses the crash states.
//! - `trials` makes them, and `estimate` says how long the rest will take.
//! - `races` finds how often a problem shows.
//! - `results` and `duplicates` group the verdicts into problems.
//! - `describe`, `lessons` and `remedy` put a problem into words for the `report`.
//! - `auditor` calls all of those in turn.

mod auditor;
mod describe;
mod duplicates;
mod estimate;
mod lessons;
mod options;
mod plan;
mod power;
mod quirk_lessons;
mod races;
mod remedy;
mod report;
mod results;
mod trials;

pub use crate::judge::Outcome;
pub use crate::trial::Trial;
pub use auditor::audit_run;
pub use options::Options;
pub use report::{Area, CleanRun, Problem, Rate, Report, TrialResult};

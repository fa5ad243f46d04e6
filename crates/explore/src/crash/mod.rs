//! Checks the states in which a power cut could leave a recorded run's disks.
//!
//! A *change* is a write or a trim. It is *volatile* from the time that the guest issues it until
//! it is durable. At any instant, a state holds every durable change and any subset of the volatile
//! ones, applied in the order in which they completed. The set of volatile changes only grows until
//! the next flush or durable write completes. So every state is possible just before one of these,
//! or at the end, and only those *crash points* are examined. A write that failed stays volatile
//! through every flush, and so does a second copy of a queued write that may have landed after a
//! later one. A record that resolves such doubt has a crash point before it too.
//!
//! A state is possible from the time that the last change it keeps is issued, up to its crash
//! point. That is its *span*, which is measured in bytes of console output. The console holds the
//! guest's promises, so a state must pass the check at every line of its span.
//!
//! Each file uses only those before it here:
//!
//! - `recording` is the log, `timeline` walks through its crash points, and `state` names a state.
//! - `selection` says in a few bytes which changes a state keeps, and `candidate` adds its spans.
//! - `digest`, `cells`, `model` and `distinct` tell states apart without building them.
//! - `sample` and `plan` choose among them.
//! - `image`, `console` and `builder` build a state as files, which `export` saves.
//! - `shrink` and `failure` turn a failing state into its smallest cause.
//! - `explorer` does all that and fills a `report`, and `guest` records a run first.

#[cfg(test)]
mod brute_force;
mod builder;
mod candidate;
mod cells;
mod console;
mod coverage;
mod digest;
mod distinct;
mod explorer;
mod export;
mod failure;
mod guest;
mod image;
mod model;
mod options;
mod order;
mod plan;
mod recording;
mod report;
mod sample;
mod selection;
mod shrink;
mod state;
mod timeline;

pub use coverage::Coverage;
pub use explorer::explore;
pub use failure::{Failure, LostChange};
pub use guest::{explore_run, record};
pub use options::Options;
pub(crate) use order::writes_around;
pub use recording::{Recording, Totals};
pub use report::{Checked, NeverFlushed, Report};
pub use state::State;
pub use timeline::Flush;

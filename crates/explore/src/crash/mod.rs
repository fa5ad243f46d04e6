//! Checks the states in which a power cut could leave a recorded run's disks.
//!
//! At any point of the run, a state holds every change that was durable and any subset of the
//! others that had been issued, applied in the order in which they completed. Those others only
//! gain members until the next flush or durable write completes. So every state is possible just
//! before one of these, or at the end, and only those *moments* are examined. A write that failed
//! stays among the others through every flush, and so does a second copy of a queued write that
//! may have landed after a later one. A record that ends such doubt has a moment before it too.
//!
//! Each file uses only those before it here:
//!
//! - `recording` is the log, `timeline` walks through its moments, and `state` names a state.
//! - `selection` says in a few bytes which changes a state keeps.
//! - `digest`, `cells`, `model` and `distinct` tell a moment's states apart without building them.
//! - `plan` chooses among them.
//! - `canvas` and `bench` build a state as image files, which `export` saves.
//! - `shrink` and `failure` turn a failing state into its smallest cause.
//! - `explorer` does all that and fills a `report`, and `guest` records a run first.

mod bench;
#[cfg(test)]
mod brute_force;
mod canvas;
mod cells;
mod coverage;
mod digest;
mod distinct;
mod explorer;
mod export;
mod failure;
mod guest;
mod model;
mod options;
mod plan;
mod recording;
mod report;
mod selection;
mod shrink;
mod state;
mod timeline;

pub use coverage::Coverage;
pub use explorer::explore;
pub use failure::{Failure, LostChange};
pub use guest::{explore_run, record};
pub use options::Options;
pub use recording::{Recording, Totals};
pub use report::{Checked, NeverFlushed, Report};
pub use state::State;
pub use timeline::Flush;

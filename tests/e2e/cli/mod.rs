//! The command itself: `run`, `demo`, `guest` and `view`, its errors, its manual and its packages.

mod action;
mod documents;
mod driver_crates;
mod endings;
mod guide;
mod host;
mod kernel;
mod mistakes;
mod packages;
mod released;
mod reports;
mod stale;
mod timeline;
mod user_files;

use crate::support::{Cmd, Sandbox, shell};

/// `headcrash run` with the built-in guest, on the backend that needs nothing installed.
fn hosted(sandbox: &Sandbox, words: &str) -> Cmd {
    sandbox.headcrash("run --backend hosted").words(words)
}

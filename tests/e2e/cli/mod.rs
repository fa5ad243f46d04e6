//! The command itself: `run`, `demo`, `guest` and `view`, its errors, its manual and its packages.

mod action;
mod documents;
mod endings;
mod guide;
mod host;
mod kernel;
mod mistakes;
mod packages;
mod released;
mod reports;
mod timeline;

use crate::support::{Cmd, Sandbox};

/// `headcrash run` with the built-in guest, on the backend that needs nothing installed.
fn hosted(sandbox: &Sandbox, words: &str) -> Cmd {
    sandbox.headcrash("run --backend hosted").words(words)
}

/// A shell script that finds the binary under test as `headcrash`.
fn shell(sandbox: &Sandbox, script: &str) -> Cmd {
    let binary = std::path::Path::new(crate::support::HEADCRASH);
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::iter::once(binary.parent().unwrap().to_owned())
        .chain(std::env::split_paths(&inherited))
        .chain(["/usr/sbin".into(), "/sbin".into()]);
    let path = std::env::join_paths(folders).unwrap();
    let bash = sandbox.program("bash").env("PATH", path);
    bash.args(["-o", "pipefail", "-c", script])
}

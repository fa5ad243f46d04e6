//! Outside programs that tests of several areas run in the same way.

use serde_json::Value;

use super::{Cmd, Sandbox};

/// A command that Headcrash printed, as a user would paste it.
pub(crate) fn pasted(sandbox: &Sandbox, command: &Value) -> Cmd {
    let shell = sandbox.program("bash").arg("-c");
    shell.arg(command.as_str().unwrap())
}

#[track_caller]
pub(crate) fn mke2fs(sandbox: &Sandbox, words: &str) {
    let mke2fs = sandbox.tool("mke2fs", "e2fsprogs").arg("-q");
    mke2fs.words(words).passes();
}

#[track_caller]
pub(crate) fn qemu_img(sandbox: &Sandbox, words: &str) {
    sandbox.tool("qemu-img", "qemu-utils").words(words).passes();
}

/// A shell script that finds the binary under test as `headcrash`.
pub(crate) fn shell(sandbox: &Sandbox, script: &str) -> Cmd {
    let binary = std::path::Path::new(super::HEADCRASH);
    let inherited = std::env::var_os("PATH").unwrap_or_default();
    let folders = std::iter::once(binary.parent().unwrap().to_owned())
        .chain(std::env::split_paths(&inherited))
        .chain(["/usr/sbin".into(), "/sbin".into()]);
    let path = std::env::join_paths(folders).unwrap();
    let bash = sandbox.program("bash").env("PATH", path);
    bash.args(["-o", "pipefail", "-c", script])
}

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

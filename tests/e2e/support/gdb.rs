//! Real GDB, attached to a running `headcrash`.

use super::{Cmd, Finished, Running, Sandbox};

/// Waits until the run names its port.
#[track_caller]
pub(crate) fn port(run: &mut Running) -> u16 {
    let named = |run: &Running| {
        let output = run.output();
        let (_, rest) = output.split_once("127.0.0.1:")?;
        rest.split_once(['\'', '\n'])?.0.parse().ok()
    };
    run.wait_until("a port for GDB", |run| named(run).is_some());
    named(run).unwrap()
}

/// GDB with a file's symbols, which connects and then types these commands.
pub(crate) fn command(sandbox: &Sandbox, file: &str, port: u16, typed: &[&str]) -> Cmd {
    let connect = format!("target remote 127.0.0.1:{port}");
    let all = [connect.as_str()].into_iter().chain(typed.iter().copied());
    let gdb = sandbox.tool("gdb", "gdb").args(["-nx", "-batch", file]);
    gdb.args(all.flat_map(|it| ["-ex", it]))
}

/// Runs that to its end.
#[track_caller]
pub(crate) fn session(sandbox: &Sandbox, file: &str, port: u16, typed: &[&str]) -> Finished {
    command(sandbox, file, port, typed).passes()
}

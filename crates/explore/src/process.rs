//! Running a shell command so that neither it nor anything that it started outlives its time.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fmt;
use std::io::{self, Read, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use serde::Serialize;

use crate::work::STOP_POLL;
use crate::{Control, Error};

/// How much of the end of a program's output is kept.
pub(crate) const TAIL_BYTES: usize = 8192;
/// How long to wait for the end of the output, which a process of another user may hold open.
const OUTPUT_GRACE: Duration = Duration::from_secs(2);
/// Makes the shell wait until `Cleanup` has marked it, so that all its children have the mark.
const PROLOGUE: &str = "read -r _ || exit; exec </dev/null; ";

/// How a program ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Exit {
    /// It exited with this status.
    Status(i32),
    /// This signal killed it.
    Signal(i32),
    /// It was killed when its time was up.
    TimedOut,
    /// It is a closure, and returned an error or panicked.
    Failed,
    /// It is the guest, booted on a crash state, and `headcrash run` would exit with this status.
    Reboot(u8),
}

impl Exit {
    /// How a check ended, as a clause.
    pub(crate) fn of_check(self) -> String {
        match self {
            Self::Reboot(_) => format!("the reboot {self}"),
            _ => format!("the check {self}"),
        }
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status(status) => write!(f, "exited with status {status}"),
            Self::Signal(signal) => write!(f, "was killed by signal {signal}"),
            Self::TimedOut => write!(f, "timed out"),
            Self::Failed => write!(f, "failed"),
            Self::Reboot(status) => write!(f, "ended with status {status}"),
        }
    }
}

/// A program that has ended.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Finished {
    /// How it ended.
    pub exit: Exit,
    /// The last 8 KiB of its standard output and error.
    pub output: String,
}

impl Finished {
    pub(crate) const SUCCESS: Self = Self {
        exit: Exit::Status(0),
        output: String::new(),
    };

    /// Whether its status was zero.
    pub fn succeeded(&self) -> bool {
        self.exit == Exit::Status(0)
    }

    /// Whether it is a command that ended by itself.
    pub(crate) fn has_status(&self) -> bool {
        matches!(self.exit, Exit::Status(_))
    }
}

/// The shell, with `options` and a script.
pub(crate) fn shell(options: &str, script: &OsStr) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args([options, "--"]).arg(script);
    command
}

/// Runs `script` to its end, with more `variables` in its environment.
pub(crate) fn run(
    script: &OsStr,
    variables: &[(&str, &Path)],
    timeout: Duration,
    control: &Control,
) -> Result<Finished, Error> {
    let cleanup = control.cleanup()?;
    let (pipe, writer) = io::pipe()?;
    let mut command = shell("-c", &[PROLOGUE.as_ref(), script].join(OsStr::new("")));
    let mut child = command
        .envs(variables.iter().copied())
        .stdin(Stdio::piped())
        .stdout(writer.try_clone()?)
        .stderr(writer)
        .process_group(0)
        .spawn()?;
    let pid = Pid::from_child(&child);
    let marked = cleanup.mark(pid);
    // A shell that cannot parse the script has ended already.
    let _ = child.stdin.take().map(|mut input| input.write_all(b"\n"));
    // The command keeps a copy of the pipe's write end, which would hold the pipe open.
    drop(command);
    let tail = Arc::new(Mutex::new(VecDeque::new()));
    let drained = in_background({
        let tail = tail.clone();
        move || keep_tail(pipe, &tail)
    });

    // The child is reaped only after the killing, so that its id cannot have been reused.
    let exited = in_background(move || {
        let wait = || {
            waitid(
                WaitId::Pid(pid),
                WaitIdOptions::EXITED | WaitIdOptions::NOWAIT,
            )
        };
        let _ = rustix::io::retry_on_intr(wait);
    });
    // Waits are counted, and not timed, so that a stop of this process by Ctrl-Z uses no time up.
    let mut waited = Duration::ZERO;
    let in_time = loop {
        if exited.recv_timeout(STOP_POLL) != Err(RecvTimeoutError::Timeout) {
            break true;
        }
        waited += STOP_POLL;
        if waited >= timeout || control.go_on().is_err() {
            break false;
        }
    };
    let _ = kill_process_group(pid, Signal::KILL);
    let _ = child.kill();
    marked.kill();
    let _ = exited.recv();
    let status = child.wait()?;
    let _ = drained.recv_timeout(OUTPUT_GRACE);
    control.go_on()?;

    let exit = match status.code() {
        _ if !in_time => Exit::TimedOut,
        Some(code) => Exit::Status(code),
        None => Exit::Signal(status.signal().unwrap_or_default()),
    };
    let mut tail = tail.lock().unwrap_or_else(PoisonError::into_inner);
    Ok(Finished {
        exit,
        output: String::from_utf8_lossy(tail.make_contiguous()).into(),
    })
}

/// The receiver is disconnected when `work` is done.
fn in_background(work: impl FnOnce() + Send + 'static) -> mpsc::Receiver<()> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || {
        work();
        drop(sender);
    });
    receiver
}

fn keep_tail(mut pipe: impl Read, tail: &Mutex<VecDeque<u8>>) {
    let mut buffer = [0; TAIL_BYTES];
    while let Ok(len @ 1..) = pipe.read(&mut buffer) {
        let mut tail = tail.lock().unwrap_or_else(PoisonError::into_inner);
        tail.extend(&buffer[..len]);
        let excess = tail.len().saturating_sub(TAIL_BYTES);
        tail.drain(..excess);
    }
}

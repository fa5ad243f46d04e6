//! Running a program with a deadline, and asserting on what it did.

use std::ffi::OsStr;
use std::fmt;
use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// Only a hang should reach this, however loaded the machine is.
const DEFAULT_LIMIT: Duration = Duration::from_secs(180);

/// A program about to run, with no input and its output captured.
#[must_use]
pub(crate) struct Cmd {
    command: Command,
    limit: Duration,
    stdout: File,
    stderr: File,
}

impl Cmd {
    pub(super) fn new(program: &OsStr, folder: &Path) -> Cmd {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let mut command = Command::new(program);
        command
            .current_dir(folder)
            .stdin(Stdio::null())
            .stdout(stdout.try_clone().unwrap())
            .stderr(stderr.try_clone().unwrap());
        Cmd {
            command,
            limit: DEFAULT_LIMIT,
            stdout,
            stderr,
        }
    }

    pub(crate) fn arg(self, arg: impl AsRef<OsStr>) -> Cmd {
        self.args([arg])
    }

    pub(crate) fn args(self, args: impl IntoIterator<Item: AsRef<OsStr>>) -> Cmd {
        self.with(|command| command.args(args))
    }

    /// Adds arguments, split at spaces.
    pub(crate) fn words(self, words: &str) -> Cmd {
        self.args(words.split_whitespace())
    }

    pub(crate) fn env(self, name: &str, value: impl AsRef<OsStr>) -> Cmd {
        self.with(|command| command.env(name, value))
    }

    pub(crate) fn stdin(self, input: impl AsRef<[u8]>) -> Cmd {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.rewind().unwrap();
        self.with(|command| command.stdin(file))
    }

    /// Sets anything else on the underlying command.
    pub(crate) fn with(mut self, set: impl FnOnce(&mut Command) -> &mut Command) -> Cmd {
        set(&mut self.command);
        self
    }

    /// How long the program may take before the test fails.
    pub(crate) fn limit(self, limit: Duration) -> Cmd {
        Cmd { limit, ..self }
    }

    pub(crate) fn spawn(mut self) -> Running {
        let description = format!("{:?}", self.command);
        let child = self.command.spawn();
        Running {
            child: child.unwrap_or_else(|error| panic!("cannot start {description}: {error}")),
            description,
            deadline: Instant::now() + self.limit,
            stdout: self.stdout,
            stderr: self.stderr,
        }
    }

    #[track_caller]
    pub(crate) fn run(self) -> Finished {
        self.spawn().wait()
    }

    /// Runs the program, which must exit with 0.
    #[track_caller]
    pub(crate) fn passes(self) -> Finished {
        self.exits(0)
    }

    /// Runs the program, which must exit with `status`.
    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Finished {
        let finished = self.run();
        finished.has_status(status);
        finished
    }
}

/// A running program. Dropping it kills the program.
pub(crate) struct Running {
    child: Child,
    description: String,
    deadline: Instant,
    stdout: File,
    stderr: File,
}

impl Running {
    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, such as `libc::SIGINT`.
    pub(crate) fn signal(&self, signal: i32) {
        // SAFETY: `kill` takes no pointer.
        let result = unsafe { libc::kill(self.id().cast_signed(), signal) };
        assert_eq!(result, 0);
    }

    /// Standard output so far, and then standard error.
    pub(crate) fn output(&self) -> String {
        content(&self.stdout) + &content(&self.stderr)
    }

    /// Waits until standard output or standard error shows `text`.
    #[track_caller]
    pub(crate) fn wait_for(&mut self, text: &str) {
        self.wait_until(text, |running| running.output().contains(text));
    }

    /// Waits until `happened` is true. The test fails if the program ends first.
    #[track_caller]
    pub(crate) fn wait_until(&mut self, what: &str, mut happened: impl FnMut(&Running) -> bool) {
        loop {
            let ended = self.child.try_wait().unwrap().is_some();
            if happened(self) {
                return;
            }
            let in_vain = ended || Instant::now() > self.deadline;
            assert!(!in_vain, "waited in vain for {what:?}\n{}", self.end());
            thread::sleep(Duration::from_millis(2));
        }
    }

    #[track_caller]
    pub(crate) fn wait(mut self) -> Finished {
        while self.child.try_wait().unwrap().is_none() {
            assert!(Instant::now() < self.deadline, "hung: {}", self.end());
            thread::sleep(Duration::from_millis(2));
        }
        self.end()
    }

    fn end(&mut self) -> Finished {
        self.child.kill().unwrap();
        let status = self.child.wait().unwrap();
        Finished {
            description: self.description.clone(),
            status: status.code().unwrap_or_else(|| -status.signal().unwrap()),
            stdout: content(&self.stdout),
            stderr: content(&self.stderr),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Reads without moving the offset, which the child shares.
fn content(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len().try_into().unwrap()];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// What a program did. It prints as the command with its status and output.
pub(crate) struct Finished {
    description: String,
    /// The exit status, or minus the signal that killed it.
    pub(crate) status: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Finished {
    #[track_caller]
    pub(crate) fn has_status(&self, status: i32) -> &Finished {
        assert!(self.status == status, "expected status {status}\n{self}");
        self
    }

    #[track_caller]
    pub(crate) fn stdout_has(&self, text: &str) -> &Finished {
        assert!(self.stdout.contains(text), "no {text:?} on stdout\n{self}");
        self
    }

    #[track_caller]
    pub(crate) fn stderr_has(&self, text: &str) -> &Finished {
        assert!(self.stderr.contains(text), "no {text:?} on stderr\n{self}");
        self
    }

    /// Asserts that neither stream shows `text`.
    #[track_caller]
    pub(crate) fn never_says(&self, text: &str) -> &Finished {
        let said = self.stdout.contains(text) || self.stderr.contains(text);
        assert!(!said, "unexpected {text:?}\n{self}");
        self
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}\nstatus {}", self.description, self.status)?;
        write!(
            f,
            "--- stdout\n{}\n--- stderr\n{}",
            self.stdout, self.stderr
        )
    }
}

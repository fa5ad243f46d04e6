//! The user's command, closure or reboot that judges disks.

use std::any::Any;
use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use headcrash_runner::Run;

use crate::reboot::Reboot;
use crate::{Control, Error, Exit, Finished, Source, files, process, text};

/// Judges disks: a shell command, for which any status but zero fails them, a closure, or a reboot.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Check {
    /// `{}` stands for the quoted path of disk 0, and `{N}` for that of disk N.
    pub command: String,
    /// A command that takes longer is killed, and fails. The default is a minute.
    pub timeout: Duration,
    /// It never changes the disks, so they need not be copied for it.
    pub read_only: bool,
    /// Runs in place of the command.
    closure: Option<Closure>,
    /// Runs first.
    reboot: Option<Reboot>,
}

/// What a check is shown.
#[derive(Debug)]
pub struct Subject<'a> {
    /// By number. Those that the check does not name need not exist.
    pub(crate) disks: &'a [PathBuf],
    pub(crate) console: &'a Path,
    /// An empty directory for its own files.
    pub(crate) temporary: &'a Path,
}

impl Subject<'_> {
    /// A private raw image of the disk with this number. Panics if the run has no such disk.
    pub fn disk(&self, number: usize) -> &Path {
        &self.disks[number]
    }

    /// What the guest had printed by then.
    pub fn console(&self) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.console)?).into_owned())
    }
}

type Judge = dyn Fn(&Subject<'_>) -> Result<(), Box<dyn std::error::Error>> + Send + Sync;

#[derive(Clone)]
struct Closure(Arc<AssertUnwindSafe<Box<Judge>>>);

impl Closure {
    fn run(&self, subject: &Subject) -> Finished {
        let (exit, output) = match panic::catch_unwind(AssertUnwindSafe(|| (self.0.0)(subject))) {
            Ok(Ok(())) => (Exit::Status(0), String::new()),
            Ok(Err(error)) => (Exit::Failed, error.to_string()),
            Err(payload) => (Exit::Failed, panic_message(&*payload).into()),
        };
        Finished { exit, output }
    }
}

fn panic_message(payload: &dyn Any) -> &str {
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    (formatted.or(payload.downcast_ref::<&str>().copied())).unwrap_or("it panicked")
}

impl fmt::Debug for Closure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Closure")
    }
}

impl PartialEq for Closure {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Closure {}

impl Check {
    /// A shell command, which may change the disks that it is given.
    pub fn new(command: impl Into<String>) -> Self {
        Self {
            command: command.into(),
            timeout: Duration::from_secs(60),
            read_only: false,
            closure: None,
            reboot: None,
        }
    }

    /// A closure, which fails the disks by an error or a panic, so it can use `assert!`.
    ///
    /// It runs on several threads at once, and has no time limit.
    pub fn from_fn(
        judge: impl Fn(&Subject<'_>) -> Result<(), Box<dyn std::error::Error>> + Send + Sync + 'static,
    ) -> Self {
        Self {
            closure: Some(Closure(Arc::new(AssertUnwindSafe(Box::new(judge))))),
            ..Self::new("")
        }
    }

    /// Boots `run` on the disks, without its faults, and fails them unless it passes. Its time
    /// limit is the run's own, or else [`timeout`](Self::timeout).
    pub fn reboot(run: &Run) -> Self {
        Self::new("").after_reboot(run)
    }

    /// Like [`reboot`](Self::reboot), after which this check judges what the guest has left.
    pub fn after_reboot(self, run: &Run) -> Self {
        Self {
            reboot: Some(Reboot::new(run)),
            ..self
        }
    }

    /// The run that boots the guest on these raw images, if this check has one.
    #[doc(hidden)]
    pub fn reboot_on(&self, images: &[impl AsRef<Path>]) -> Option<Run> {
        let mut run = self.reboot.as_ref()?.on(images, self.only_reboots());
        run.timeout = run.timeout.or(Some(self.timeout));
        Some(run)
    }

    pub(crate) fn reboots(&self) -> bool {
        self.reboot.is_some()
    }

    /// The same check, whose reboots share their start if `control` allows.
    pub(crate) fn with_shortcuts(&self, control: &Control) -> Self {
        let mut check = self.clone();
        if let Some(reboot) = check.reboot.as_mut().filter(|_| control.uses_checkpoints) {
            reboot.share_boot();
        }
        check
    }

    pub(crate) fn has_used_checkpoint(&self) -> bool {
        (self.reboot.as_ref()).is_some_and(Reboot::has_used_checkpoint)
    }

    fn only_reboots(&self) -> bool {
        self.reboots() && self.closure.is_none() && self.command.is_empty()
    }

    /// Whether the disks need not be copied for it.
    pub(crate) fn leaves_disks_alone(&self) -> bool {
        self.only_reboots() || self.read_only && !self.reboots()
    }

    /// The shell command, unless the check is a closure.
    pub(crate) fn shell_command(&self) -> Option<&str> {
        self.closure.is_none().then_some(&self.command)
    }

    /// Whether it may look at this disk, one of `disks`.
    pub(crate) fn names(&self, disk: usize, disks: usize) -> bool {
        self.closure.is_some()
            || self.reboots()
            || self.placeholders(disks).any(|(_, named)| named == disk)
    }

    /// Braces that name no disk, as in `${1}` or a regular expression, are the command's own.
    fn placeholders(&self, disks: usize) -> impl Iterator<Item = (Range<usize>, usize)> {
        self.command
            .match_indices('{')
            .filter_map(move |(start, _)| {
                let (inside, _) = self.command[start + 1..].split_once('}')?;
                let disk = if inside.is_empty() {
                    0
                } else {
                    inside.parse().ok()?
                };
                let is_ours = disk < disks && !self.command[..start].ends_with('$');
                is_ours.then_some((start..start + inside.len() + 2, disk))
            })
    }

    fn expand(&self, disks: &[PathBuf]) -> OsString {
        let (mut script, mut copied) = (Vec::new(), 0);
        for (place, disk) in self.placeholders(disks.len()) {
            script.extend_from_slice(&self.command.as_bytes()[copied..place.start]);
            let quoted = shlex::bytes::try_quote(disks[disk].as_os_str().as_bytes());
            script.extend_from_slice(&quoted.expect("a path holds no NUL"));
            copied = place.end;
        }
        script.extend_from_slice(&self.command.as_bytes()[copied..]);
        OsString::from_vec(script)
    }

    pub(crate) fn run(&self, subject: &Subject, control: &Control) -> Result<Finished, Error> {
        let reboot_console = subject.console.with_file_name("reboot-console");
        if let Some((reboot, run)) = self.reboot.as_ref().zip(self.reboot_on(subject.disks)) {
            files::renew_directory(subject.temporary)?;
            match reboot.failure(&run, subject, &reboot_console, control)? {
                Some(failure) => return Ok(failure),
                None if self.only_reboots() => return Ok(Finished::SUCCESS),
                None => {}
            }
        }
        if let Some(closure) = &self.closure {
            return Ok(closure.run(subject));
        }
        files::renew_directory(subject.temporary)?;
        let mut command = shell("-c", self.expand(subject.disks));
        command
            .env("HEADCRASH_CONSOLE", subject.console)
            .env("TMPDIR", subject.temporary);
        command.envs((self.reboot.as_ref()).map(|_| ("HEADCRASH_REBOOT_CONSOLE", reboot_console)));
        process::run(command, None, self.timeout, control)
    }

    /// Judges the disks that [`copy_disks`] has made.
    pub(crate) fn run_on_copies(
        &self,
        copies: Vec<Option<PathBuf>>,
        console: &Path,
        temporary: &Path,
        control: &Control,
    ) -> Result<Finished, Error> {
        let disks = &Vec::from_iter(copies.into_iter().map(Option::unwrap_or_default));
        self.run(
            &Subject {
                disks,
                console,
                temporary,
            },
            control,
        )
    }

    /// Refuses a command that is empty or that the shell cannot parse. Runs nothing of it.
    pub fn validate(&self) -> Result<(), Error> {
        if self.closure.is_some() || self.only_reboots() {
            return Ok(());
        }
        if self.command.trim().is_empty() {
            return Err(Error::CheckCannotRun("it is empty".into()));
        }
        let script = self.expand(&["disk".into()]);
        let parsed = process::run(
            shell("-nc", script),
            None,
            Duration::MAX,
            &Control::default(),
        )?;
        if parsed.succeeded() {
            Ok(())
        } else {
            Err(cannot_run(&parsed))
        }
    }
}

/// A raw copy, in `directory`, of each disk that the check names.
pub(crate) fn copy_disks(
    check: Option<&Check>,
    disks: &[(Source, u32)],
    directory: &Path,
    control: &Control,
) -> Result<Vec<Option<PathBuf>>, Error> {
    let copy = |(disk, (source, sector_size)): (usize, &(Source, u32))| {
        if !check.is_some_and(|check| check.names(disk, disks.len())) {
            return Ok(None);
        }
        let path = directory.join(files::image_name(disk));
        files::export(&mut source.open(*sector_size)?, &path, control)?;
        Ok(Some(path))
    };
    disks.iter().enumerate().map(copy).collect()
}

fn shell(options: &str, script: OsString) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args([options, "--"]).arg(script);
    command
}

/// Whether the status is the shell's for a program that is missing or not executable.
pub(crate) fn did_not_start(check: &Finished) -> bool {
    matches!(check.exit, Exit::Status(126 | 127))
}

pub(crate) fn cannot_run(check: &Finished) -> Error {
    let last_line = check.output.trim_end().lines().last();
    Error::CheckCannotRun(last_line.map_or_else(|| format!("it {}", check.exit), text::printable))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_placeholders_of_disks_are_replaced() {
        let check = Check::new("cmp {} {1} {0}; echo ${1} 'a{2}' {x} {{}} {");
        let script = check.expand(&["/a b".into(), "/c".into()]);
        assert_eq!(
            script,
            "cmp '/a b' /c '/a b'; echo ${1} 'a{2}' {x} {'/a b'} {"
        );
    }

    #[test]
    fn a_command_that_cannot_be_parsed_is_refused() {
        assert!(Check::new("cmp {} 'open").validate().is_err());
        assert!(Check::new(" ").validate().is_err());
        Check::new("false {}").validate().unwrap();
    }
}

//! The user's command that judges disks.

use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::{Control, Error, Exit, Finished, files, process, text};

/// A shell command that judges disks: any status but zero fails them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Check {
    /// `{}` stands for the quoted path of disk 0, and `{N}` for that of disk N.
    pub command: String,
    /// A check that takes longer is killed, and fails. The default is a minute.
    pub timeout: Duration,
    /// It never changes the disks, so they need not be copied for it.
    pub read_only: bool,
}

/// What a check is shown.
pub(crate) struct Subject<'a> {
    /// By number. Those that the check does not name need not exist.
    pub(crate) disks: &'a [PathBuf],
    pub(crate) console: &'a Path,
    /// An empty directory for its own files.
    pub(crate) temporary: &'a Path,
}

impl Check {
    /// A check that may change the disks that it is given.
    pub fn new(command: impl Into<String>) -> Self {
        Self {
            command: command.into(),
            timeout: Duration::from_secs(60),
            read_only: false,
        }
    }

    /// Whether the command names this disk, one of `disks`.
    pub(crate) fn names(&self, disk: usize, disks: usize) -> bool {
        self.placeholders(disks).any(|(_, named)| named == disk)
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
        files::renew_directory(subject.temporary)?;
        let mut command = shell("-c", self.expand(subject.disks));
        command
            .env("HEADCRASH_CONSOLE", subject.console)
            .env("TMPDIR", subject.temporary);
        process::run(command, None, self.timeout, control)
    }

    /// Refuses a command that is empty or that the shell cannot parse. Runs nothing of it.
    pub fn validate(&self) -> Result<(), Error> {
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

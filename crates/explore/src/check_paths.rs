//! Refusing a shell check that is aimed at something other than the disks that it is to judge.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use headcrash_runner::Run;

use crate::{Check, Error};

/// What can stand next to a path within one word: the shell's operators, and the separators of
/// options such as `if=a.img`, `file=a.img,format=raw`, `a.img@@1M` and `a.img?offset=512`.
const SEPARATORS: &str = ";&|<>()`'\"=,:@?";

impl Check {
    /// Refuses a shell command that names no disk by `{}`, above all if it names one of the images of
    /// `run` in its place. Runs nothing of it.
    ///
    /// With `console_is_enough`, the command need not name a disk, since it may read a console. That
    /// is right where the console is the result of a trial: in a sweep, in an audit and after a reboot.
    pub fn ensure_it_sees_the_state(
        &self,
        run: &Run,
        console_is_enough: bool,
    ) -> Result<(), Error> {
        let Some(command) = self.shell_command() else {
            return Ok(());
        };
        let count = run.disks.len();
        // A check that reboots counts as naming every disk, so the command is asked alone.
        if Check::new(command).names_a_disk(count) {
            return Ok(());
        }
        let disks = run.on_snapshots().open_disks()?;
        for path in paths_in(command) {
            let is_named = |file: &PathBuf| is_same_file(file, &path);
            if let Some(disk) =
                (disks[..count].iter()).position(|it| it.files().iter().any(is_named))
            {
                return Err(Error::CheckNamesImage { path, disk });
            }
        }
        match console_is_enough {
            true => Ok(()),
            false => Err(Error::CheckNamesNoDisk),
        }
    }
}

/// Each word of `command`, and each part of a word, as a path.
fn paths_in(command: &str) -> Vec<PathBuf> {
    let words = shlex::split(command).unwrap_or_else(|| vec![command.into()]);
    let is_separator = |c| SEPARATORS.contains(c);
    let parts = (words.iter()).flat_map(|word| word.split(is_separator).chain([word.as_str()]));
    let parts = parts.flat_map(|part| part.split_whitespace().chain([part]));
    parts.map(|it| expand(it).unwrap_or(it.into())).collect()
}

/// The path that `word` is, if it starts with `~` or with a variable.
fn expand(word: &str) -> Option<PathBuf> {
    let (first, rest) = word.split_at(word.find('/').unwrap_or(word.len()));
    let name = match first {
        "~" => "HOME",
        _ => first.strip_prefix('$')?.trim_matches(['{', '}']),
    };
    let mut path = match name {
        "PWD" => ".".into(),
        // A check gets a private folder there.
        "TMPDIR" => return None,
        _ => std::env::var_os(name)?,
    };
    path.push(rest);
    Some(path.into())
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
    identity(a).is_some() && identity(a) == identity(b)
}

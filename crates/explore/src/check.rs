//! The user's command, closure or reboot that judges disks.

use std::any::Any;
use std::ffi::OsString;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, fs, io};

use headcrash_runner::Run;
use headcrash_runner::shell::CommandLine;
use headcrash_text::{format_duration, printable, shell};

use crate::executor::RebootSettings;
use crate::reboot::Reboot;
use crate::{Control, Error, Exit, Finished, Source, files, process};

/// Judges disks: a shell command, for which any status but zero fails them, a closure, or a reboot.
#[derive(Clone, Debug)]
pub struct Check {
    /// A command that takes longer is killed, and fails. The default is a minute.
    pub timeout: Duration,
    /// Whether the check never changes the disks, so that they need not be copied for it.
    pub read_only: bool,
    /// A boot that must pass before the command or closure runs.
    reboot: Option<Reboot>,
    /// The command or closure. `None` if the reboot alone decides.
    judge: Option<Judge>,
}

#[derive(Clone, Debug)]
enum Judge {
    Command(String),
    Closure(Closure),
}

/// What a check is shown.
#[derive(Debug)]
pub struct Subject<'a> {
    /// Each disk's image, by number. An image that the check does not name need not exist.
    pub(crate) disks: &'a [PathBuf],
    pub(crate) console: &'a Path,
    /// An empty directory for the check's own files.
    pub(crate) temporary: &'a Path,
}

impl Subject<'_> {
    /// A private raw image of the disk with this number. Panics if the run has no such disk.
    pub fn disk(&self, number: usize) -> &Path {
        &self.disks[number]
    }

    /// What the guest had printed when it left the disks in this state.
    pub fn console(&self) -> io::Result<String> {
        Ok(String::from_utf8_lossy(&fs::read(self.console)?).into_owned())
    }
}

type Function = dyn Fn(&Subject<'_>) -> Result<(), Box<dyn std::error::Error>> + Send + Sync;

#[derive(Clone)]
struct Closure(Arc<AssertUnwindSafe<Box<Function>>>);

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

impl Check {
    /// The default of [`timeout`](Self::timeout).
    const TIMEOUT: Duration = Duration::from_secs(60);

    fn by(judge: Option<Judge>) -> Self {
        Self {
            timeout: Self::TIMEOUT,
            read_only: false,
            reboot: None,
            judge,
        }
    }

    /// A shell command, which may change the disks that it is given. In it, `{}` stands for the
    /// quoted path of disk 0, and `{N}` for that of disk N.
    pub fn new(command: impl Into<String>) -> Self {
        Self::by(Some(Judge::Command(command.into())))
    }

    /// A closure, which fails the disks by an error or a panic, so it can use `assert!`.
    ///
    /// It runs on several threads at once, and has no time limit.
    pub fn from_fn(
        judge: impl Fn(&Subject<'_>) -> Result<(), Box<dyn std::error::Error>> + Send + Sync + 'static,
    ) -> Self {
        let closure = Closure(Arc::new(AssertUnwindSafe(Box::new(judge))));
        Self::by(Some(Judge::Closure(closure)))
    }

    /// Boots `run` on the disks, without its faults, and fails them unless it passes. Its time
    /// limit is the run's own, or else at least [`timeout`](Self::timeout).
    pub fn reboot(run: &Run) -> Self {
        Self::by(None).after_reboot(run)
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
        let mut run = self.reboot.as_ref()?.on(images, self.judge.is_none());
        run.timeout = run.timeout.or(Some(self.timeout));
        Some(run)
    }

    pub(crate) fn reboots(&self) -> bool {
        self.reboot.is_some()
    }

    /// The same check, whose reboots share one executor. The recorded run took `usual`, and printed
    /// `output`.
    pub(crate) fn for_recording(&self, usual: Duration, output: &str, control: &Control) -> Self {
        let mut check = self.clone();
        let settings = RebootSettings {
            usual,
            output,
            least_limit: self.timeout,
            keeps_disks: self.judge.is_some(),
            uses_checkpoints: control.uses_checkpoints,
        };
        (check.reboot.iter_mut()).for_each(|reboot| reboot.share(&settings));
        check
    }

    pub(crate) fn has_used_checkpoint(&self) -> bool {
        (self.reboot.as_ref()).is_some_and(Reboot::has_used_checkpoint)
    }

    /// Whether the check can be given disks that others use too.
    pub(crate) fn leaves_disks_alone(&self) -> bool {
        self.read_only || self.reboots()
    }

    /// The shell command, if it has one.
    pub(crate) fn shell_command(&self) -> Option<&str> {
        match &self.judge {
            Some(Judge::Command(command)) => Some(command),
            Some(Judge::Closure(_)) | None => None,
        }
    }

    /// Adds the options that give this check to a command, if it is a shell command.
    pub(crate) fn add_options(&self, line: &mut CommandLine) {
        if let Some(command) = self.shell_command() {
            line.option("--check", command);
            if self.timeout != Self::TIMEOUT {
                line.option("--check-timeout", format_duration(self.timeout));
            }
        }
    }

    pub(crate) fn names_a_disk(&self, disks: usize) -> bool {
        (0..disks).any(|disk| self.names(disk, disks))
    }

    /// Whether the check may look at this disk. The run has `disks` in all.
    pub(crate) fn names(&self, disk: usize, disks: usize) -> bool {
        let names = |command| placeholders(command, disks).any(|(_, named)| named == disk);
        self.reboots() || self.shell_command().is_none_or(names)
    }

    pub(crate) fn run(&self, subject: &Subject, control: &Control) -> Result<Finished, Error> {
        let Some(reboot) = &self.reboot else {
            return self.run_judge(subject, None, control);
        };
        if !reboot.is_shared() {
            return self
                .for_recording(Duration::ZERO, "", control)
                .run(subject, control);
        }
        match reboot.boot(subject.disks, control)? {
            Err(failure) => Ok(failure),
            Ok(None) => Ok(Finished::SUCCESS),
            Ok(Some(folder)) => {
                let image = |disk| folder.path().join(files::image_name(disk));
                let disks = &Vec::from_iter((0..subject.disks.len()).map(image));
                let console = folder.path().join("console");
                self.run_judge(&Subject { disks, ..*subject }, Some(&console), control)
            }
        }
    }

    fn run_judge(
        &self,
        subject: &Subject,
        reboot_console: Option<&Path>,
        control: &Control,
    ) -> Result<Finished, Error> {
        let mut variables = vec![
            ("HEADCRASH_CONSOLE", subject.console),
            ("TMPDIR", subject.temporary),
        ];
        variables.extend(reboot_console.map(|path| ("HEADCRASH_REBOOT_CONSOLE", path)));
        let finished = match &self.judge {
            None => Finished::SUCCESS,
            Some(Judge::Closure(closure)) => closure.run(subject),
            Some(Judge::Command(command)) => {
                files::renew_directory(subject.temporary)?;
                let script = expand(command, subject.disks);
                process::run(&script, &variables, self.timeout, control)?
            }
        };
        if !finished.succeeded() {
            control.ensure_room()?;
        }
        Ok(finished)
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

    /// Refuses a check that has failed the clean run with `failure`, and fails the untouched disks
    /// in the same way.
    pub(crate) fn ensure_it_judges(
        &self,
        failure: &Finished,
        disks: &[(Source, u32)],
        control: &Control,
    ) -> Result<(), Error> {
        if !failure.has_status() {
            return Ok(());
        }
        let workspace = control.workspace()?;
        let [console, temporary] = ["console", "tmp"].map(|name| workspace.path().join(name));
        fs::write(&console, "")?;
        let copies = copy_disks(
            |it| self.names(it, disks.len()),
            disks,
            workspace.path(),
            control,
        )?;
        let untouched = self.run_on_copies(copies, &console, &temporary, control)?;
        match untouched.exit == failure.exit {
            true => Err(cannot_judge(failure)),
            false => Ok(()),
        }
    }

    /// Refuses a command that is empty or that the shell cannot parse. Runs nothing of it.
    pub fn validate(&self) -> Result<(), Error> {
        let Some(command) = self.shell_command() else {
            return Ok(());
        };
        if command.trim().is_empty() {
            return Err(Error::CheckCannotRun("it is empty".into()));
        }
        let parsed = process::shell("-nc", &expand(command, &["disk".into()])).output();
        let parsed = parsed.map_err(|error| Error::CheckCannotRun(format!("/bin/sh: {error}")))?;
        let complaint = String::from_utf8_lossy(&parsed.stderr);
        match parsed.status.success() {
            true => Ok(()),
            false => Err(Error::CheckCannotRun(last_line(&complaint))),
        }
    }
}

/// Braces that name no disk, as in `${1}` or a regular expression, are the command's own.
fn placeholders(command: &str, disks: usize) -> impl Iterator<Item = (Range<usize>, usize)> {
    command.match_indices('{').filter_map(move |(start, _)| {
        let (inside, _) = command[start + 1..].split_once('}')?;
        let disk = match inside {
            "" => 0,
            number => number.parse().ok()?,
        };
        let is_ours = disk < disks && !command[..start].ends_with('$');
        is_ours.then_some((start..start + inside.len() + 2, disk))
    })
}

fn expand(command: &str, disks: &[PathBuf]) -> OsString {
    let (mut script, mut copied) = (Vec::new(), 0);
    for (place, disk) in placeholders(command, disks.len()) {
        script.extend_from_slice(&command.as_bytes()[copied..place.start]);
        script.extend(shell::quote_bytes(disks[disk].as_os_str().as_bytes()));
        copied = place.end;
    }
    script.extend_from_slice(&command.as_bytes()[copied..]);
    OsString::from_vec(script)
}

/// A raw copy, in `directory`, of each disk that is wanted.
pub(crate) fn copy_disks(
    is_wanted: impl Fn(usize) -> bool,
    disks: &[(Source, u32)],
    directory: &Path,
    control: &Control,
) -> Result<Vec<Option<PathBuf>>, Error> {
    let copy = |(disk, (source, sector_size)): (usize, &(Source, u32))| {
        if !is_wanted(disk) {
            return Ok(None);
        }
        let path = directory.join(files::image_name(disk));
        files::export(&mut source.open(*sector_size)?, &path, control)?;
        Ok(Some(path))
    };
    disks.iter().enumerate().map(copy).collect()
}

/// Whether the status is the shell's for a program that is missing or not executable.
pub(crate) fn did_not_start(check: &Finished) -> bool {
    matches!(check.exit, Exit::Status(126 | 127))
}

/// The error for a command that fails like this whatever the disks hold.
pub(crate) fn cannot_judge(check: &Finished) -> Error {
    let (exit, last_line) = (check.exit, last_line(&check.output));
    match (did_not_start(check), last_line.is_empty()) {
        (true, true) => Error::CheckCannotRun(format!("it {exit}")),
        (true, false) => Error::CheckCannotRun(last_line),
        (false, true) => Error::CheckAlwaysFails(format!("it {exit}")),
        (false, false) => Error::CheckAlwaysFails(format!("it {exit}, after: {last_line}")),
    }
}

fn last_line(output: &str) -> String {
    printable(output.trim_end().lines().last().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_placeholders_of_disks_are_replaced() {
        let command = "cmp {} {1} {0}; echo ${1} 'a{2}' {x} {{}} {";
        let script = expand(command, &["/a b".into(), "/c".into()]);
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

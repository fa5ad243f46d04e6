//! Running a guest out of sight, on copies of its disks.

use std::fs::File;
use std::path::Path;
use std::time::{Duration, Instant};

use headcrash_disk::Format;
use headcrash_runner::{DiskSpec, Io, Medium, Report, Run, Start, Status};

use crate::{Control, Error, files};

/// After this long, a run with no time limit may be one that will never end.
const SUSPICIOUSLY_LONG: Duration = Duration::from_secs(20);

/// Puts a raw image in the place of what a disk stored.
pub(crate) fn replace_image(disk: &mut DiskSpec, image: &Path, snapshot: bool) {
    (disk.medium, disk.format) = (Medium::Image(image.into()), Some(Format::Raw));
    disk.snapshot = snapshot;
}

/// Runs `run`, with its console in a file, and its other files in `directory`.
/// Returns its report, and what `headcrash run` would say on standard error.
pub(crate) fn quietly(
    run: &Run,
    (input, start): (Option<File>, Start),
    (console, directory): (&Path, &Path),
    control: &Control,
    on_tick: impl FnMut() + Send,
) -> Result<(Report, String), Error> {
    let messages = directory.join("messages");
    let io = Io {
        console: Box::new(File::create(console)?),
        messages: Box::new(File::create(&messages)?),
        input,
        start,
        disks_are_copies: true,
        trial: Some(headcrash_runner::TrialMode {
            ends_when_stuck: true,
            ..Default::default()
        }),
        ..Io::default()
    };
    let report = control
        .execute(run, io, on_tick)
        .map_err(|error| match error {
            Error::Run(cause) => Error::GuestCannotRun(cause.to_string()),
            other => other,
        })?;
    // If a checkpoint could not be restored, the caller sees a failed run, and boots.
    let never_resumed = report.was_resumed && report.ending.is_none();
    if report.verdict.status == Status::CouldNotRun && !never_resumed {
        return Err(Error::GuestCannotRun(report.verdict.reason));
    }
    let summary = report.summary().into_iter();
    let summary = String::from_iter(summary.map(|line| format!("headcrash: {line}\n")));
    Ok((report, files::tail(&messages)? + &summary))
}

/// A tick for [`quietly`]. It hides the console, so a wrong `--prompt` would otherwise be a silent
/// wait for ever.
pub(crate) fn reminder(is_wanted: bool, console: &Path, control: &Control) -> impl FnMut() + Send {
    let mut due = is_wanted.then(|| Instant::now() + SUSPICIOUSLY_LONG);
    move || {
        if due.take_if(|time| Instant::now() >= *time).is_some() {
            let console = files::tail(console).unwrap_or_default();
            let last_line = console.lines().rfind(|line| !line.trim().is_empty());
            (control.note)(&format!(
                "the run without a fault is still going, and its last line is {:?}; \
                 a guest that never ends needs a --prompt or --expect that it shows",
                last_line.unwrap_or_default()
            ));
        }
    }
}

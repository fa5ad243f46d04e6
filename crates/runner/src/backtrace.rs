//! Where the guest was, in the names of its own source.

use std::fs::File;
use std::io::Read;

use headcrash_devices::{Ending, Frame, Origin};
use headcrash_vmm::Symbols;
use serde::Serialize;

use crate::backend::Outcome;
use crate::error::refusal;
use crate::{Error, Run, Status, Verdict};

/// What one CPU was doing at a moment of the run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Backtrace {
    /// When that was.
    pub moment: Moment,
    /// The CPU, if the machine has several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<usize>,
    /// The innermost function first.
    pub frames: Vec<Frame>,
}

/// When a [`Backtrace`] was taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Moment {
    /// The guest issued the first command that a fault struck.
    Fault,
    /// The guest crashed, gave up, or ran out of time.
    End,
}

impl Backtrace {
    /// A heading, and then a line for each function.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let who = self
            .cpu
            .map_or("the guest".into(), |cpu| format!("CPU {cpu}"));
        let heading = match self.moment {
            Moment::Fault => format!("{who} issued the faulted command"),
            Moment::End => format!("at the end, {who} was"),
        };
        [heading].into_iter().chain(Frame::lines(&self.frames))
    }
}

/// The files to take names from. Only those of `--symbols` are opened, to refuse a wrong one early.
pub(crate) fn symbols(run: &Run) -> Result<Symbols, Error> {
    let mut symbols = Symbols::default();
    for path in &run.symbols {
        let shown = path.display();
        let unreadable = || Error::file(format!("cannot read --symbols {shown}; check the path"));
        // It is read again later, and opening a pipe could block.
        if !path.metadata().map_err(unreadable())?.is_file() {
            return Err(refusal!("--symbols {shown} is not a regular file"));
        }
        let mut magic = Vec::new();
        (File::open(path).and_then(|file| file.take(4).read_to_end(&mut magic)))
            .map_err(unreadable())?;
        if magic != b"\x7FELF" {
            return Err(refusal!(
                "--symbols {shown} is not an ELF file; name the kernel as the linker wrote it"
            ));
        }
        symbols.add_file(path);
    }
    if let Some(kernel) = &run.kernel {
        symbols.add_kernel(kernel);
    } else if !run.is_built_in() {
        let drives = [run.cdroms.first(), run.disks.first()]
            .into_iter()
            .flatten();
        (drives.filter_map(|drive| drive.path())).for_each(|path| symbols.add_boot_drive(path));
    }
    Ok(symbols)
}

/// Those that may explain the verdict. A run that has passed reads no symbols, unless it is a trial.
pub(crate) fn backtraces(outcome: &Outcome, verdict: &Verdict, is_trial: bool) -> Vec<Backtrace> {
    let (shows_fault, shows_end) = match verdict.status {
        Status::Crashed | Status::TimedOut => (true, true),
        // Otherwise the guest has moved on from whatever failed.
        Status::Failed => {
            let gave_up = matches!(
                outcome.ending,
                Ending::Exit(_) | Ending::PowerOff | Ending::Reboot
            );
            (true, gave_up && !verdict.strict_failed)
        }
        _ => (is_trial, false),
    };
    let fault = outcome.first_fault.iter().filter(|_| shows_fault);
    let end = outcome.last_places.iter().filter(|_| shows_end);
    let taken = |moment, origin: &Origin| Backtrace {
        moment,
        cpu: origin.cpu,
        frames: origin.backtrace(),
    };
    (fault.map(|origin| taken(Moment::Fault, origin)))
        .chain(end.map(|origin| taken(Moment::End, origin)))
        .filter(|backtrace| !backtrace.frames.is_empty())
        .collect()
}

//! What the built-in guest does when it boots.

#![no_std]
#![forbid(unsafe_code)]

extern crate alloc;

#[macro_use]
mod failure;

mod bench;
mod command_line;
mod files;
mod guest;
mod pattern;
mod scan;
mod sectors;
mod value;
mod verify;

use alloc::boxed::Box;
use alloc::string::String;
use alloc::sync::Arc;
use core::pin::Pin;

use headcrash_rt::Machine;

use crate::command_line::CommandLine;
pub use crate::failure::Failure;
use crate::guest::{Guest, Settings};
use crate::value::Size;

const PASSED: u32 = 0;
const FAILED: u32 = 1;
const BAD_COMMAND_LINE: u32 = 2;

const WORKLOADS: &[(&str, Parser)] = &[
    ("verify", parser::<verify::Verify>),
    ("scan", parser::<scan::Scan>),
    ("copy", parser::<files::Copy>),
    ("churn", parser::<files::Churn>),
    ("bench", parser::<bench::Bench>),
];

/// What a workload destroys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overwrite {
    /// Its name.
    pub workload: &'static str,
    /// The one disk that it writes to, or `None` for each.
    pub disk: Option<u16>,
    /// Whether it writes only inside the partitions of a disk that has any.
    pub keeps_table: bool,
}

/// Something to do with the disks.
trait Workload: Sized + Send + 'static {
    /// Takes its own arguments and settings.
    fn parse(line: &mut CommandLine) -> Result<Self, Failure>;

    /// What it destroys, unless that is nothing, or `overwrite=on` allows it.
    fn overwrites(&self) -> Option<Overwrite> {
        None
    }

    /// Returns the text of the `PASS` line.
    fn run(self, guest: &Arc<Guest>) -> impl Future<Output = Result<String, Failure>> + Send;
}

type Parser = fn(&mut CommandLine) -> Result<(Start, Option<Overwrite>), Failure>;
type Start =
    Box<dyn FnOnce(Arc<Guest>) -> Pin<Box<dyn Future<Output = Result<String, Failure>> + Send>>>;

fn parser<W: Workload>(line: &mut CommandLine) -> Result<(Start, Option<Overwrite>), Failure> {
    let workload = W::parse(line)?;
    let overwrite = workload.overwrites();
    let start: Start = Box::new(|guest| Box::pin(async move { workload.run(&guest).await }));
    Ok((start, overwrite))
}

/// What a command line asks for.
struct Plan {
    /// `None` if it names no workload.
    name: Option<String>,
    start: Start,
    overwrite: Option<Overwrite>,
    settings: Settings,
}

impl Plan {
    fn parse(text: &str) -> Result<Self, Failure> {
        let mut line = CommandLine::parse(text)?;
        let name = line.next_argument();
        let parse = command_line::choose("workload", name.as_deref().unwrap_or("scan"), WORKLOADS)?;
        let (start, overwrite) = parse(&mut line)?;
        let plan = Self {
            name,
            start,
            overwrite,
            settings: Settings::parse(&mut line)?,
        };
        line.finish().map(|()| plan)
    }

    async fn run(self, machine: &Machine) -> Result<String, Failure> {
        let drives = headcrash_drivers::probe(machine, &self.settings.drivers).await?;
        if drives.is_empty() {
            return match self.name {
                Some(name) => Err(failure!("{name} needs a disk, and the machine has none")),
                None => Ok("booted, with no disks".into()),
            };
        }
        let guest = Arc::new(Guest::new(machine, self.settings, drives)?);
        let workload = (self.start)(guest.clone());
        // This future stays on the first CPU, while a task goes to whichever is idle.
        let result = match machine.runtime.cpu_count() {
            1 => workload.await,
            _ => machine.runtime.spawn(workload).await,
        };
        let shut_down = guest.shut_down().await;
        result.and_then(|text| shut_down.map(|()| text))
    }
}

/// Finds, without a machine, the mistakes for which [`run`] would refuse `command_line`.
/// Returns what its workload would destroy without the user's word.
pub fn check(command_line: &str) -> Result<Option<Overwrite>, Failure> {
    Plan::parse(command_line).map(|plan| plan.overwrite)
}

/// Runs the workload that `command_line` names, and returns the exit code.
pub async fn run(machine: Machine, command_line: &str) -> u32 {
    let (result, failed) = match Plan::parse(command_line) {
        Ok(plan) => (plan.run(&machine).await, FAILED),
        Err(mistake) => (Err(mistake), BAD_COMMAND_LINE),
    };
    match &result {
        Ok(text) => writeln!(machine, "PASS: {text}"),
        Err(failure) => writeln!(machine, "FAIL: {failure}"),
    }
    result.map_or(failed, |_| PASSED)
}

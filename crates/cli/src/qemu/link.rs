//! Standing in for QEMU, when called through a link that has its name.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Context, Result};
use headcrash_devices::Ending;
use headcrash_runner::{Report, Run, Status};

use super::Machine;

const OPTIONS: &str = "HEADCRASH_OPTIONS";
const SUBCOMMANDS: [&str; 4] = ["run", "audit", "sweep", "crash"];
/// What QEMU exits with when it cannot start.
pub(crate) const COULD_NOT_RUN: u8 = 1;

pub(crate) fn is_called_as_qemu() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    let name = Path::new(&program).file_name().unwrap_or_default();
    name.as_bytes().starts_with(b"qemu")
}

/// The arguments of the `headcrash` command that this call stands for.
pub(crate) fn arguments() -> Result<Vec<OsString>> {
    let options = std::env::var_os(OPTIONS).unwrap_or_default();
    let options = shlex::bytes::split(options.as_bytes());
    let options = options.with_context(|| format!("{OPTIONS} has a quote that is not closed"))?;
    let mut words = Vec::from_iter(options.into_iter().map(OsString::from_vec));
    if !words
        .first()
        .is_some_and(|first| SUBCOMMANDS.iter().any(|name| first == name))
    {
        words.insert(0, "run".into());
    }
    words.insert(0, "headcrash".into());
    if words.last().is_some_and(|last| last != "--qemu") {
        words.push("--qemu".into());
    }
    words.extend(std::env::args_os().skip(1));
    Ok(words)
}

/// QEMU's status where the guest's ending decided the run, and Headcrash's where anything else did.
pub(crate) fn exit_status(report: &Report, run: &Run, machine: &Machine) -> u8 {
    let verdict = &report.verdict;
    match (&report.ending, verdict.status) {
        (_, Status::CouldNotRun) => COULD_NOT_RUN,
        (Some(Ending::Exit(code)), _) if verdict.is_by_ending => (code << 1 | 1) as u8,
        // To QEMU a triple fault is a reset.
        _ if report.observed.is_triple_fault && verdict.is_by_ending && machine.no_reboot => 0,
        // A script that reads the exit port would take 1 for the guest's code 0.
        (_, Status::Failed) if run.exit_port.is_some() => 2,
        (_, status) => status.code(),
    }
}

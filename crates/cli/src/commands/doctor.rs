//! `headcrash doctor`.

mod trials;

use headcrash_runner::{Status, find_bios};
use headcrash_vmm::TimeControl;

use self::trials::Trial;

/// Far above any CPU's figure for a tight loop, and far below an interpreter's.
const INTERPRETED_CYCLES: u32 = 50;

/// Say what this machine's KVM can run, and how to mend what is missing
///
/// Each answer comes from booting a small guest. The status is 0 if the built-in guest runs on KVM,
/// and 2 if it does not.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  headcrash doctor")]
pub(crate) struct Args {}

pub(crate) fn execute(_args: Args) -> anyhow::Result<Status> {
    if let Err(error) = headcrash_vmm::probe() {
        row("KVM", &format!("no: {error}"))?;
        outln!()?;
        outln!("Without KVM the built-in guest still runs, on the hosted backend.")?;
        outln!("Your own kernel (--kernel, --boot or --cdrom) needs KVM.")?;
        return Ok(Status::CouldNotRun);
    }
    let is_pvm = headcrash_vmm::is_pvm();
    row(
        "KVM",
        if is_pvm {
            "yes, through PVM, a software backend"
        } else {
            "yes"
        },
    )?;

    let built_in = report(
        "The built-in guest, on both buses",
        trials::built_in_guest(),
    )?;
    let protected = report("32-bit kernels, such as xv6", trials::protected_mode())?;
    let long = report("64-bit kernels, such as Linux", trials::long_mode())?;
    match find_bios() {
        Some(path) => _ = report(&format!("--bios {}", path.display()), trials::bios(&path))?,
        None => row("--bios", "not tried: install the seabios package")?,
    }
    let speed = match trials::cycles_per_instruction() {
        Ok(..INTERPRETED_CYCLES) => "native".into(),
        Ok(cycles) => format!("interpreted, about {cycles} cycles an instruction"),
        Err(why) => format!("unknown: {why}"),
    };
    row("Speed in ring 0", &speed)?;
    let shortcuts = match headcrash_vmm::time_control() {
        TimeControl::Full => "work, and every clock follows",
        TimeControl::AllButTsc => "work, but rdtsc keeps the host's time",
        TimeControl::None => "need Linux 5.16 or later",
    };
    row("Checkpoints and --skip-idle", shortcuts)?;

    if !(built_in && protected && long) {
        outln!()?;
        outln!("For the guests that failed, use a host with VT-x or AMD-V: a physical machine,")?;
        outln!("or a virtual one with nested virtualization turned on.")?;
        if is_pvm {
            outln!("PVM runs 64-bit kernels that keep to ring 3, as the built-in guest does.")?;
        }
    }
    Ok(if built_in {
        Status::Passed
    } else {
        Status::CouldNotRun
    })
}

fn report(what: &str, trial: Trial) -> anyhow::Result<bool> {
    match &trial {
        Ok(()) => row(what, "yes")?,
        Err(why) => row(what, &format!("no: {why}"))?,
    }
    Ok(trial.is_ok())
}

fn row(what: &str, answer: &str) -> anyhow::Result<()> {
    outln!("{what:<35} {answer}")
}

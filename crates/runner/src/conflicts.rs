//! Options that do not go together.

use headcrash_vmm::{BootDevice, Config};

use crate::error::refusal;
use crate::{Backend, Error, Run, Step};

pub(crate) fn check(run: &Run) -> Result<(), Error> {
    if !(1..=Config::MAX_CPUS).contains(&run.cpus) {
        return Err(headcrash_vmm::Error::Cpus(run.cpus).into());
    }
    let boots_a_drive = run.kernel.is_none() && !run.is_built_in();
    let types_beyond_ascii = |step: &Step| matches!(step, Step::Input(bytes) if !bytes.is_ascii());
    let conflicts = [
        (
            run.kernel.is_none() && !(run.initrd.is_empty() && run.modules.is_empty()),
            "--initrd and --module are for a kernel; give one with --kernel",
        ),
        (
            run.backend == Backend::Hosted && !run.is_built_in(),
            "--backend hosted runs only the built-in guest; use --backend kvm for your own",
        ),
        (
            run.backend == Backend::Hosted && run.gdb.is_some(),
            "--gdb needs a virtual machine; with --backend hosted, run headcrash itself under GDB",
        ),
        (
            run.kernel.is_some() && (run.boot.is_some() || run.bios.is_some()),
            "a kernel is booted without a BIOS, so leave out --boot and --bios",
        ),
        (
            boots_a_drive && run.append.is_some(),
            "--append is for a --kernel; one that boots from a drive gets its command line from its boot loader",
        ),
        (
            run.boot == Some(BootDevice::Disk) && run.disks.is_empty(),
            "--boot disk needs a --disk",
        ),
        (
            run.boot == Some(BootDevice::Cdrom) && run.cdroms.is_empty(),
            "--boot cdrom needs a --cdrom",
        ),
        (
            run.record.is_some() && run.quirks.iter().any(|quirk| quirk.grows_disks()),
            "crash states are built on the images, so a disk cannot grow; use a larger image in place of large-disk or huge-disk",
        ),
        (
            run.keyboard && run.steps.iter().any(types_beyond_ascii),
            "--keyboard has the keys of a US keyboard, so it can type only ASCII",
        ),
    ];
    if let Some((_, complaint)) = conflicts.iter().find(|(holds, _)| *holds) {
        return Err(refusal!("{complaint}"));
    }
    match run.append.as_ref().filter(|_| run.is_built_in()) {
        Some(line) => headcrash_workloads::check(line)
            .map(drop)
            .map_err(|error| refusal!("--append: {error}")),
        None => Ok(()),
    }
}

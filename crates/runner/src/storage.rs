//! The machine's disks and fault rules, opened and checked against each other.

use std::io::Write;
use std::path::PathBuf;

use headcrash_devices::{DriveConfig, StorageConfig};
use headcrash_disk::Disk;
use headcrash_faults::Plan;

use crate::io::say;
use crate::load::module_path;
use crate::{DiskSpec, Error, Run};

impl Run {
    /// Opens its disks, whose images stay locked for as long as they are held.
    #[doc(hidden)]
    pub fn open_disks(&self) -> Result<Vec<Disk>, Error> {
        let open = |(number, disk): (usize, &DiskSpec)| {
            disk.open().map_err(|cause| Error::Disk { number, cause })
        };
        self.disks.iter().enumerate().map(open).collect()
    }

    /// Every file that it reads, given its opened disks, which know their backing files.
    #[doc(hidden)]
    pub fn input_files<'a>(&self, disks: impl IntoIterator<Item = &'a Disk>) -> Vec<PathBuf> {
        let boot = [&self.kernel, &self.bios].into_iter().flatten();
        boot.chain(&self.initrd)
            .chain(&self.plans)
            .cloned()
            .chain(self.modules.iter().map(|module| module_path(module)))
            .chain(disks.into_iter().flat_map(|disk| disk.files().to_vec()))
            .collect()
    }

    /// The same run, but one that leaves its images as they are.
    pub fn on_snapshots(&self) -> Run {
        let mut run = self.clone();
        for disk in &mut run.disks {
            disk.snapshot = disk.path().is_some() && !disk.read_only;
        }
        run
    }
}

/// Rules are numbered in this order: those of each plan, then each `--fault`.
pub(crate) fn configure(run: &Run, messages: &mut dyn Write) -> Result<StorageConfig, Error> {
    let mut config = StorageConfig::default();
    for (spec, disk) in run.disks.iter().zip(run.open_disks()?) {
        let mut drive = DriveConfig::new(disk, spec.bus);
        drive.model.clone_from(&spec.model);
        drive.serial.clone_from(&spec.serial);
        config.drives.push(drive);
    }
    let shapes: Vec<_> = config.drives.iter().map(DriveConfig::shape).collect();
    for path in &run.plans {
        let plan = Plan::load(path)?;
        plan.check(&shapes)?;
        if plan.rules().is_empty() {
            say(
                messages,
                format_args!("warning: {} has no [[fault]] table", path.display()),
            );
        }
        config.rules.extend_from_slice(plan.rules());
    }
    config.rules.extend_from_slice(&run.rules);
    config.seed = run.seed;
    config.quirks.clone_from(&run.quirks);
    config.allowed.clone_from(&run.allowed);
    config.check()?;
    Ok(config)
}

//! The machine's disks and fault rules, opened and checked against each other.

use std::path::PathBuf;

use headcrash_devices::{Bus, DriveConfig, Quirk, StorageConfig};
use headcrash_disk::Disk;
use headcrash_faults::Plan;

use crate::io::Remarks;
use crate::load::module_path;
use crate::{DiskSpec, Error, Run};

impl Run {
    /// Opens its disks and then its CDs, whose images stay locked for as long as they are held.
    #[doc(hidden)]
    pub fn open_disks(&self) -> Result<Vec<Disk>, Error> {
        let open = |(number, disk): (usize, &DiskSpec)| {
            disk.open().map_err(|cause| Error::Disk { number, cause })
        };
        self.drives().enumerate().map(open).collect()
    }

    /// By number.
    pub(crate) fn drives(&self) -> impl Iterator<Item = &DiskSpec> {
        self.disks.iter().chain(&self.cdroms)
    }

    /// Every file that it reads, given its opened disks, which know their backing files.
    #[doc(hidden)]
    pub fn input_files<'a>(&self, disks: impl IntoIterator<Item = &'a Disk>) -> Vec<PathBuf> {
        let boot = [&self.kernel, &self.bios].into_iter().flatten();
        boot.chain(&self.initrd)
            .chain(&self.symbols)
            .chain(&self.plans)
            .chain(&self.other_inputs)
            .cloned()
            .chain(self.modules.iter().map(|module| module_path(module)))
            .chain(disks.into_iter().flat_map(|disk| disk.files().to_vec()))
            .collect()
    }

    /// A note for each backing file, given a run's opened disks. Only an image's header names those.
    #[doc(hidden)]
    pub fn backing_notes(disks: &[Disk]) -> Vec<String> {
        let notes = disks.iter().enumerate().flat_map(|(number, disk)| {
            let note = move |file| format!("note: disk {number} reads the backing file {file:?}");
            disk.files().iter().skip(1).map(note)
        });
        notes.collect()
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
pub(crate) fn configure(
    run: &Run,
    is_trial: bool,
    remarks: &mut Remarks<'_>,
) -> Result<StorageConfig, Error> {
    let mut config = StorageConfig::default();
    let disks = run.open_disks()?;
    for note in Run::backing_notes(&disks) {
        remarks.say(note);
    }
    for (spec, mut disk) in run.drives().zip(disks) {
        if is_trial {
            disk.track_changes();
        }
        let mut drive = DriveConfig::new(disk, spec.bus);
        drive.port = spec.port;
        drive.is_optical = config.drives.len() >= run.disks.len();
        drive.model.clone_from(&spec.model);
        drive.serial.clone_from(&spec.serial);
        (drive.write_cache, drive.discard) = (spec.write_cache, spec.discard);
        drive.keeps_format = spec.states_sectors();
        config.drives.push(drive);
    }
    place_cdrom(&mut config.drives);
    if run.is_built_in()
        && run.append.is_none()
        && config.drives.first_mut().is_some_and(has_boot_code)
    {
        remarks.say("note: disk 0 has a boot sector, but this is the built-in guest's scan; `--boot disk` boots it",
        );
    }
    config.quirks.clone_from(&run.quirks);
    config.format_disks();
    // These quirks are about a channel that has no drive at all.
    let floats = (run.quirks.iter()).any(|it| matches!(it, Quirk::FloatingFf | Quirk::Floating7f));
    let empty_cdroms = run.empty_cdroms.iter().copied();
    config.empty_cdroms = Vec::from_iter(empty_cdroms.filter(|it| !floats || it.bus != Bus::Ide));
    let shapes = config.shapes();
    for (number, (spec, drive)) in run.disks.iter().zip(&config.drives).enumerate() {
        let sectors = drive.shape().sectors;
        if spec.keeps_writes() && shapes[number].sectors > sectors {
            let warning = format_args!(
                "warning: a quirk grows disk {number} past its image; \
                 what the guest writes from LBA {sectors} on is not kept, even if it is flushed"
            );
            remarks.say(warning);
        }
    }
    for path in &run.plans {
        let plan = Plan::load(path)?;
        plan.check(&shapes)?;
        if plan.rules().is_empty() {
            remarks.say(format_args!(
                "warning: {} has no [[fault]] table",
                path.display()
            ));
        }
        config.rules.extend_from_slice(plan.rules());
    }
    config.rules.extend_from_slice(&run.rules);
    config.seed = run.seed;
    config.allowed.clone_from(&run.allowed);
    config.check()?;
    Ok(config)
}

/// The first CD-ROM drive is the secondary master if it can be, as on QEMU, and kernels look there.
fn place_cdrom(drives: &mut [DriveConfig]) {
    const SECONDARY_MASTER: Option<usize> = Some(2);
    let mut on_ide = Vec::from_iter(drives.iter_mut().filter(|drive| drive.bus == Bus::Ide));
    if on_ide.iter().all(|drive| drive.port != SECONDARY_MASTER)
        && let Some(drive) = on_ide
            .iter_mut()
            .find(|drive| drive.is_optical && drive.port.is_none())
    {
        drive.port = SECONDARY_MASTER;
    }
}

/// A partition table alone has the signature too, but no code before it.
fn has_boot_code(drive: &mut DriveConfig) -> bool {
    let mut sector = [0; 512];
    drive.disk.read(0, &mut sector).is_ok()
        && sector[510..] == [0x55, 0xAA]
        && sector[..440] != [0; 440]
}

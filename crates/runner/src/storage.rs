//! The machine's disks and fault rules, opened and checked against each other.

use anyhow::{Context, Result};
use headcrash_devices::{DriveConfig, StorageConfig};
use headcrash_faults::Plan;

use crate::args::{DiskSpec, RunOptions};

/// Rules are numbered in this order: those of each plan, then each `--fault`.
pub(super) fn configure(options: &RunOptions) -> Result<StorageConfig> {
    let mut config = StorageConfig::default();
    for (number, spec) in options.disks.iter().enumerate() {
        let drive = drive(spec).with_context(|| format!("disk {number}"))?;
        config.drives.push(drive);
    }
    let shapes: Vec<_> = config.drives.iter().map(DriveConfig::shape).collect();
    for path in &options.plans {
        let plan = Plan::load(path)?;
        plan.check(&shapes)?;
        if plan.rules().is_empty() {
            say!("warning: {} has no [[fault]] table", path.display());
        }
        config.rules.extend_from_slice(plan.rules());
    }
    config.rules.extend_from_slice(&options.rules);
    config.seed = options.seed;
    config.quirks.clone_from(&options.quirks);
    config.allowed.clone_from(&options.allowed);
    config.check()?;
    Ok(config)
}

fn drive(spec: &DiskSpec) -> Result<DriveConfig> {
    let mut drive = DriveConfig::new(spec.open()?, spec.bus);
    drive.model.clone_from(&spec.model);
    drive.serial.clone_from(&spec.serial);
    Ok(drive)
}

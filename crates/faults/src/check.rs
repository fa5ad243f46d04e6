//! Whether rules fit the disks of a machine.

use crate::Rule;
use crate::kind::Stage;

/// What a rule can depend on in a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiskShape {
    /// Its size in logical sectors.
    pub sectors: u64,
    /// Whether it hangs on a SATA link, which an IDE drive does not.
    pub has_link: bool,
}

/// A rule that names something the machine does not have.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("fault '{rule}': {mismatch}")]
pub struct RuleError {
    rule: String,
    mismatch: Mismatch,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Mismatch {
    #[error("there is no disk to inject it into")]
    NoDisks,
    #[error("there is no disk {disk}; disks are numbered from 0, and the last is {last}")]
    MissingDisk { disk: usize, last: usize },
    #[error("there is no sector {lba}; disk {disk} has {sectors} sectors, numbered from 0")]
    MissingSector { lba: u64, disk: usize, sectors: u64 },
    #[error(
        "{kind} needs a SATA link, and disk {disk} is on the IDE bus; \
         choose an AHCI disk with disk=N, or use unplug"
    )]
    IdeLink { kind: &'static str, disk: usize },
}

/// Refuses the first rule that names a missing disk or sector, or a kind that a bus cannot show.
///
/// A rule for each disk needs its sectors on one of them only.
pub fn check(rules: &[Rule], disks: &[DiskShape]) -> Result<(), RuleError> {
    rules.iter().try_for_each(|rule| {
        fit(rule, disks).map_err(|mismatch| RuleError {
            rule: rule.to_string(),
            mismatch,
        })
    })
}

fn fit(rule: &Rule, disks: &[DiskShape]) -> Result<(), Mismatch> {
    let last = disks.len().checked_sub(1).ok_or(Mismatch::NoDisks)?;
    let mut targets = match rule.disk {
        Some(disk) if disk > last => return Err(Mismatch::MissingDisk { disk, last }),
        Some(disk) => disk..=disk,
        None => 0..=last,
    };
    if let Some(lba) = rule.lba.map(|span| span.highest_named())
        && let Some(disk) = targets.clone().max_by_key(|&disk| disks[disk].sectors)
        && lba >= disks[disk].sectors
    {
        let sectors = disks[disk].sectors;
        return Err(Mismatch::MissingSector { lba, disk, sectors });
    }
    if rule.kind.traits().stage == Stage::Link
        && let Some(disk) = targets.find(|&disk| !disks[disk].has_link)
    {
        let kind = rule.kind.name();
        return Err(Mismatch::IdeLink { kind, disk });
    }
    Ok(())
}

//! Keeps the built-in guest's `verify` and `bench` from destroying what an image holds.
//!
//! The host decides, since only it knows whether a disk's writes reach the user's file.

use std::fs;
use std::ops::Range;
use std::path::Path;

use headcrash_devices::DriveConfig;
use headcrash_disk::Disk;
use headcrash_queue::partition::{self, Partition};

use crate::error::refusal;
use crate::{Error, Run};

/// Refuses a run whose workload would overwrite a file system, or anything else with a signature.
pub(crate) fn check(run: &Run, drives: &mut [DriveConfig]) -> Result<(), Error> {
    let overwrite =
        (run.append.as_deref()).and_then(|line| headcrash_workloads::check(line).ok()?);
    let is_ours = || run.is_built_in() || run.kernel.as_deref().is_some_and(is_built_in_image);
    let Some(overwrite) = overwrite.filter(|_| is_ours()) else {
        return Ok(());
    };
    for (number, (spec, drive)) in run.disks.iter().zip(drives).enumerate() {
        let is_chosen = overwrite
            .disk
            .is_none_or(|only| usize::from(only) == number);
        if let Some(path) = spec.path().filter(|_| is_chosen && spec.keeps_writes())
            && let Some(what) = at_risk(&mut drive.disk, overwrite.keeps_table)
        {
            return Err(refusal!(
                "{} would destroy {what} on {}; add `,snapshot` to the disk to keep it, \
                 or overwrite=on to --append to destroy it",
                overwrite.workload,
                path.display()
            ));
        }
    }
    Ok(())
}

/// Whether `headcrash guest` wrote the file. A pipe is not read, since the run has emptied it.
fn is_built_in_image(kernel: &Path) -> bool {
    let image = headcrash_builtin::IMAGE;
    fs::metadata(kernel).is_ok_and(|it| it.len() == image.len() as u64)
        && fs::read(kernel).is_ok_and(|bytes| bytes == image)
}

/// Names something that writes to the disk would destroy.
fn at_risk(disk: &mut Disk, keeps_table: bool) -> Option<String> {
    let (size, sector_size) = (disk.size(), u64::from(disk.sector_size()));
    let partitions = if keeps_table {
        partitions(disk)
    } else {
        Vec::new()
    };
    for &Partition {
        number,
        start,
        sectors,
    } in &partitions
    {
        let bytes = start * sector_size..(start + sectors) * sector_size;
        if let Some(what) = signature(disk, bytes, &[]) {
            return Some(format!("{what} in partition {number}"));
        }
    }
    // The table may be meant for the other size of sector, so that its partitions lie elsewhere.
    let other_size = if sector_size == 512 { 4096 } else { 512 };
    let elsewhere =
        (partitions.iter()).find_map(|it| signature(disk, it.start * other_size..size, &[]));
    // A table that is kept is no loss, but a file system can span it, as on a hybrid ISO image.
    let table = [510..512, sector_size..sector_size + 8];
    let hidden = if partitions.is_empty() {
        &[][..]
    } else {
        &table
    };
    (signature(disk, 0..size, hidden).or(elsewhere)).map(String::from)
}

/// The partitions that the guest will find.
fn partitions(disk: &mut Disk) -> Vec<Partition> {
    let (size, sector_size) = (disk.size(), disk.sector_size());
    let table = partition::parse(size, sector_size, |offset, bytes| {
        disk.read(offset, bytes).is_ok()
    });
    table.map(|table| table.partitions).unwrap_or_default()
}

/// What those bytes of the disk hold, if the `hidden` ones among them are taken as zeros.
fn signature(disk: &mut Disk, bytes: Range<u64>, hidden: &[Range<u64>]) -> Option<&'static str> {
    let sector_size = u64::from(disk.sector_size());
    let mut read_at = |offset: u64, found: &mut [u8]| {
        let start = bytes.start + offset;
        let skipped = (start % sector_size) as usize;
        let mut sectors = vec![0; (skipped + found.len()).next_multiple_of(sector_size as usize)];
        let is_read = disk.read(start - skipped as u64, &mut sectors).is_ok();
        for ((byte, read), offset) in found.iter_mut().zip(&sectors[skipped..]).zip(offset..) {
            let is_hidden = hidden.iter().any(|range| range.contains(&offset));
            *byte = if is_hidden { 0 } else { *read };
        }
        is_read
    };
    headcrash_disk::signature(&mut read_at, bytes.end.saturating_sub(bytes.start))
}

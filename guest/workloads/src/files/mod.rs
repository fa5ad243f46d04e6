//! The workloads that use the file system on disk 0.

mod churn;
mod copy;
mod tree;

use alloc::vec::Vec;

use headcrash_fs::{FileSystem, Format};
use headcrash_rt::block::DeviceId;

pub(crate) use self::churn::Churn;
pub(crate) use self::copy::Copy;
use crate::{Failure, Guest};

const DISK: u16 = 0;

/// The file systems on disk 0, in the order of its partitions, or only the one in `partition`.
async fn file_systems(
    guest: &Guest,
    partition: Option<u16>,
) -> Result<Vec<(DeviceId, Format)>, Failure> {
    let mut devices = guest.volumes(DISK).await?;
    if let Some(number) = partition {
        devices.retain(|device| device.partition() == number);
        if devices.is_empty() {
            return Err(failure!("disk {DISK} has no partition {number}"));
        }
    }
    let mut found = Vec::new();
    for device in devices {
        let format = headcrash_fs::probe(&guest.cache, device).await;
        found.extend(format.map_err(on(device))?.map(|format| (device, format)));
        // Uncached writes would leave the probed page stale.
        guest.cache.invalidate_buffers(device).await;
    }
    if found.is_empty() {
        let searched = DeviceId::new(DISK, partition.unwrap_or(0));
        return Err(failure!("{searched} has no ext2 or FAT file system"));
    }
    Ok(found)
}

/// Unmounts whatever the result, so that a full disk or a wrong path leaves the file system clean.
async fn unmount_after<T>(
    fs: impl FileSystem,
    device: DeviceId,
    result: Result<T, Failure>,
) -> Result<T, Failure> {
    let unmounted = fs.unmount().await;
    let value = result?;
    unmounted.map_err(|error| failure!("{device}: cannot sync: {error}"))?;
    Ok(value)
}

/// Says where an error happened.
fn on(place: impl core::fmt::Display) -> impl FnOnce(headcrash_fs::Error) -> Failure {
    move |error| failure!("{place}: {error}")
}

//! Tells what a device holds.

use alloc::boxed::Box;
use alloc::vec::Vec;

use headcrash_cache::{Cache, PAGE_SIZE};
use headcrash_rt::block::DeviceId;

use crate::{Result, ext2, fat};

/// A family of file systems.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// ext2, or a successor that mounting will refuse.
    Ext2,
    /// FAT12, FAT16 or FAT32.
    Fat,
}

/// Looks for a file system's signature in the first page of `device`.
pub async fn probe(cache: &Cache, device: DeviceId) -> Result<Option<Format>> {
    let block_size = cache.settings().block_size;
    let wanted = (PAGE_SIZE / block_size.bytes()) as u64;
    let present = cache.superblock(device, block_size)?.blocks();
    let blocks: Vec<_> = (0..wanted.min(present)).map(Some).collect();
    let mut page = Box::new([0; PAGE_SIZE]);
    cache.bread_page(device, &blocks, &mut page).await?;
    // FAT goes first: ext2's signature is two bytes that could be part of a FAT.
    Ok(if fat::has_signature(&page[..]) {
        Some(Format::Fat)
    } else {
        ext2::has_signature(&page[..]).then_some(Format::Ext2)
    })
}

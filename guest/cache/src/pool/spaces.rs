//! The records of devices and address spaces.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::sync::{Arc, Weak};
use alloc::vec::Vec;

use headcrash_rt::block::{DeviceId, Geometry, IoError};

use super::radix::Tree;
use super::{JobId, Pool};
use crate::sectors::Sectors;
use crate::{BlockSize, Change, PageOperations, SuperOperations};

pub(crate) type SpaceId = u32;

/// The pages of a file or of a device.
pub(crate) struct Space {
    pub(crate) device: DeviceId,
    /// `None` for the device's own space.
    pub(super) inode: Option<u64>,
    /// All of a file's pages. A device's are found by hash, in O(1), and are here only while tagged.
    pub(super) pages: Tree,
    handles: u32,
    /// The size last asked for: the unit in which a failed request is retried.
    pub(crate) block_size: BlockSize,
    /// The page and offset at which the last access ended.
    pub(super) cursor: (u64, usize),
    /// A failed write that no `fsync` has reported. It keeps the record from being forgotten.
    pub(crate) unreported: Option<IoError>,
    /// What reads and writes its pages, in place of the device.
    pub(crate) page_operations: Option<Arc<dyn PageOperations>>,
    /// The device's buffers that `fsync` must write, by page.
    pub(crate) metadata: BTreeMap<(u64, Sectors), Change>,
}

pub(crate) struct Device {
    pub(crate) space: SpaceId,
    pub(crate) geometry: Geometry,
    /// Its pages that are being written.
    pub(crate) writing: usize,
    /// How often a page's writes have ended, well or not.
    pub(crate) pages_written: u64,
    /// A failed write that no sync of the device has reported.
    pub(crate) unreported: Option<IoError>,
    /// Why its drive failed a flush. Nobody knows which clean blocks are lost with that.
    pub(crate) failed_flush: Option<IoError>,
    pub(crate) operations: Option<Weak<dyn SuperOperations>>,
    pub(crate) superblock: Backlog,
    /// The calls of `write_super` that are under way.
    pub(crate) write_super_calls: BTreeSet<JobId>,
    /// Writes that have ended, and may be only in the drive's cache.
    pub(crate) unflushed: Backlog,
    /// Jobs and calls with lower numbers began before the device was last invalidated.
    pub(crate) invalidated_at: JobId,
    /// Files that were forgotten with buffers still to write. Until all the device's buffers have
    /// been written, any `fsync` may need them.
    pub(crate) orphaned_metadata: Backlog,
}

/// Work that is owed until someone has finished it, not merely begun.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backlog {
    added: u64,
    done: u64,
}

impl Backlog {
    pub(crate) fn add(&mut self) {
        self.added += 1;
    }

    pub(crate) fn is_owed(self) -> bool {
        self.done < self.added
    }

    /// Settles what was owed when `earlier` was copied.
    pub(crate) fn settle(&mut self, earlier: Self) {
        self.done = self.done.max(earlier.added);
    }
}

impl Pool {
    pub(crate) fn find_device(&self, device: DeviceId) -> Option<&Device> {
        self.devices.get(&device)
    }

    /// A device that has been added.
    pub(crate) fn device(&mut self, device: DeviceId) -> &mut Device {
        let record = self.devices.get_mut(&device);
        record.expect("a device is added before use, and never removed")
    }

    pub(crate) fn device_ids(&self) -> Vec<DeviceId> {
        self.devices.keys().copied().collect()
    }

    /// Adds a device, or updates its size.
    pub(crate) fn add_device(&mut self, device: DeviceId, geometry: Geometry) -> SpaceId {
        if let Some(known) = self.devices.get_mut(&device) {
            known.geometry = geometry;
            return known.space;
        }
        self.chains.add_device(device);
        // This handle is never closed.
        let space = self.open_space(device, None);
        let record = Device {
            space,
            geometry,
            writing: 0,
            pages_written: 0,
            unreported: None,
            failed_flush: None,
            operations: None,
            superblock: Backlog::default(),
            write_super_calls: BTreeSet::new(),
            unflushed: Backlog::default(),
            invalidated_at: 0,
            orphaned_metadata: Backlog::default(),
        };
        self.devices.insert(device, record);
        space
    }

    pub(crate) fn space(&mut self, space: SpaceId) -> &mut Space {
        &mut self.spaces[space]
    }

    /// The numbers of the device's files that have pages or handles.
    pub(crate) fn inodes(&self, device: DeviceId) -> Vec<u64> {
        let names = self.names.range((device, None)..=(device, Some(u64::MAX)));
        names.filter_map(|(&(_, inode), _)| inode).collect()
    }

    pub(crate) fn open_space(&mut self, device: DeviceId, inode: Option<u64>) -> SpaceId {
        let space = *self.names.entry((device, inode)).or_insert_with(|| {
            self.spaces.insert(Space {
                device,
                inode,
                pages: Tree::EMPTY,
                handles: 0,
                block_size: BlockSize::PAGE,
                cursor: (0, 0),
                unreported: None,
                page_operations: None,
                metadata: BTreeMap::new(),
            })
        });
        self.reopen_space(space);
        space
    }

    /// Gives an open space its own operations. Fails if it is in use without any.
    pub(crate) fn set_page_operations(
        &mut self,
        id: SpaceId,
        operations: Arc<dyn PageOperations>,
    ) -> bool {
        let space = &mut self.spaces[id];
        let is_new = space.handles == 1 && space.pages == Tree::EMPTY;
        let is_allowed = is_new || space.page_operations.is_some();
        self.outbox.discarded.extend(match is_allowed {
            true => space.page_operations.replace(operations),
            false => Some(operations),
        });
        is_allowed
    }

    /// Keeps an error for the file's next `fsync` and the device's next sync.
    pub(super) fn note_failed_write(&mut self, space: SpaceId, error: IoError) {
        self.spaces[space].unreported.get_or_insert(error);
        let device = self.device(self.spaces[space].device);
        device.unreported.get_or_insert(error);
    }

    pub(crate) fn reopen_space(&mut self, space: SpaceId) {
        self.spaces[space].handles += 1;
    }

    pub(crate) fn close_space(&mut self, space: SpaceId) {
        self.spaces[space].handles -= 1;
        self.forget_space_if_unused(space);
    }

    pub(super) fn forget_space_if_unused(&mut self, id: SpaceId) {
        let space = &self.spaces[id];
        if space.handles > 0 || space.pages != Tree::EMPTY || space.unreported.is_some() {
            return;
        }
        let (device, inode) = (space.device, space.inode);
        self.prune_metadata(id);
        if !core::mem::take(&mut self.spaces[id].metadata).is_empty() {
            self.device(device).orphaned_metadata.add();
        }
        let operations = self.spaces[id].page_operations.take();
        self.outbox.discarded.extend(operations);
        self.names.remove(&(device, inode));
        self.spaces.vacate(id);
    }

    /// Strikes from a file's list the buffers that have been written.
    pub(crate) fn prune_metadata(&mut self, id: SpaceId) {
        let Space {
            device, metadata, ..
        } = &mut self.spaces[id];
        metadata.retain(|&(index, sectors), _| {
            self.chains.home(*device, index).is_some_and(|frame| {
                let frame = &self.frames[frame as usize];
                (frame.dirty | frame.writing).intersects(sectors)
            })
        });
    }
}

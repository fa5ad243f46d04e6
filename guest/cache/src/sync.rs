//! `sync`, `fsync` and `fdatasync`.

use alloc::vec::Vec;

use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{DeviceId, IoError, Op, Urgency};

use crate::hold::Job;
use crate::pool::{Blocked, Channel, PageName, Pool, Selection, Target};
use crate::sectors::Sectors;
use crate::{AddressSpace, BlockSize, Cache, Change, Error, OnLocked};

impl Cache {
    /// [`sync_dev`](Self::sync_dev) for every device that the cache has used.
    pub async fn sync(&self) -> Result<(), Error> {
        self.sync_devices(&self.with(|pool| pool.device_ids()))
            .await
    }

    /// Writes a device's superblock, buffers and files, waits, and flushes the drive's cache.
    ///
    /// It does all that it can despite errors. It fails if any write to the device has failed
    /// since the last sync, and for as long as a block cannot be written. Once the drive has
    /// failed a flush, it fails until [`invalidate_buffers`](Self::invalidate_buffers).
    pub async fn sync_dev(&self, device: DeviceId) -> Result<(), Error> {
        self.open(device)?;
        self.sync_devices(&[device]).await
    }

    async fn sync_devices(&self, devices: &[DeviceId]) -> Result<(), Error> {
        let mut result = Ok(());
        for &device in devices {
            result = result.and(self.write_super(device).await);
            result = result.and(self.pay_zeros(device, OnLocked::Wait).await);
        }
        let targets = self.with(|pool| pool.select(devices, Selection::UNCLEAN));
        result = result.and(self.write_and_wait(&targets).await);
        let mut flushed = Ok(());
        for &device in devices {
            flushed = flushed.and(self.flush(device).await);
        }
        // Only now, when nothing is left to sleep for: a sync that is dropped must not take them.
        for &device in devices {
            result = result.and(reported(
                self.with(|pool| pool.device(device).unreported.take()),
            ));
        }
        result.and(flushed)
    }

    /// Pays every file on a device the zeros that it is owed.
    pub(crate) async fn pay_zeros(
        &self,
        device: DeviceId,
        on_locked: OnLocked,
    ) -> Result<(), Error> {
        let mut result = Ok(());
        let superblock = self.superblock(device, BlockSize::PAGE)?;
        for file in AddressSpace::open_each(&superblock, Pool::inodes_owed_zeros) {
            result = result.and(file.pay_zeros(on_locked, |_| Sectors::all()).await);
        }
        result
    }

    /// Two passes: starts what is unlocked, then waits for the rest. Returns the first error.
    pub(crate) async fn write_and_wait(&self, targets: &[Target]) -> Result<(), Error> {
        let mut unstarted = targets.to_vec();
        for on_locked in [OnLocked::Skip, OnLocked::Wait] {
            for target in &mut unstarted {
                self.start(target, on_locked, Urgency::WaitedFor).await;
            }
            unstarted.retain(|target| !target.sectors.is_empty());
        }
        let mut result = Ok(());
        for &target in targets {
            result = result.and(self.wait_written(target).await);
        }
        Ok(result?)
    }

    pub(crate) async fn wait_written(&self, mut target: Target) -> Result<(), IoError> {
        let mut result = Ok(());
        self.wait(|pool| pool.wait_written(&mut target, &mut result))
            .await;
        result
    }

    /// Waits for the direct writes that are under way now. Their callers may have been dropped.
    pub(crate) async fn wait_for_direct_writes(&self, device: DeviceId) {
        let mut last = None;
        self.wait(|pool| {
            let last = *last.get_or_insert_with(|| pool.direct_writes(device).last());
            match pool.direct_writes(device).next() {
                Some(job) if Some(job) <= last => Err(Blocked::Sleep(Channel::Ended(job))),
                _ => Ok(()),
            }
        })
        .await;
    }

    async fn flush(&self, device: DeviceId) -> Result<(), Error> {
        self.wait_for_direct_writes(device).await;
        let (space, unflushed) = self.with(|pool| {
            let record = pool.device(device);
            (record.space, record.unflushed)
        });
        let (_, flushed) = Job::start(self, space, Op::Flush, 0, DmaBuffer::empty())
            .end()
            .await;
        let earlier = self.with(|pool| {
            let record = pool.device(device);
            if flushed.is_ok() {
                record.unflushed.settle(unflushed);
            }
            record.failed_flush
        });
        flushed.map_err(Error::from).and(reported(earlier))
    }
}

impl AddressSpace {
    /// Writes the file's pages, then the buffers [marked](crate::Buffer::mark_dirty_for) for it,
    /// and flushes the drive's cache.
    ///
    /// It fails if a write of the file's pages has failed since the last call, and for as long as
    /// any of these cannot be written.
    pub async fn fsync(&self) -> Result<(), Error> {
        self.sync(Change::Times).await
    }

    /// [`fsync`](Self::fsync), but for buffers whose only change is to the file's times.
    pub async fn fdatasync(&self) -> Result<(), Error> {
        self.sync(Change::Essential).await
    }

    async fn sync(&self, least: Change) -> Result<(), Error> {
        let (cache, device) = (self.cache(), self.device());
        let zeros = self.pay_zeros(OnLocked::Wait, |_| Sectors::all()).await;
        let data = zeros.and(self.write_pages().await);

        let (orphans, buffers) = cache.with(|pool| {
            let orphans = pool.device(device).orphaned_metadata;
            (orphans, self.metadata(pool, least, orphans.is_owed()))
        });
        let metadata = cache.write_and_wait(&buffers).await;
        cache.with(|pool| {
            if metadata.is_ok() {
                pool.device(device).orphaned_metadata.settle(orphans);
            }
            pool.prune_metadata(self.id());
        });
        let flushed = cache.flush(device).await;
        // Only now, when nothing is left to sleep for: an `fsync` that is dropped must not take it.
        let earlier = cache.with(|pool| pool.space(self.id()).unreported.take());
        data.and(metadata).and(reported(earlier)).and(flushed)
    }

    /// Writes the file's dirty pages, and waits.
    pub(crate) async fn write_pages(&self) -> Result<(), Error> {
        let pages = (self.cache()).with(|pool| pool.select_in([self.id()], Selection::UNCLEAN));
        self.cache().write_and_wait(&pages).await
    }

    /// The file's buffers with changes worth at least `least`, or else `all` the device's.
    fn metadata(&self, pool: &mut Pool, least: Change, all: bool) -> Vec<Target> {
        let space = pool.device(self.device()).space;
        if all {
            return pool.select_in([space], Selection::UNCLEAN);
        }
        let noted = pool.space(self.id()).metadata.clone();
        (noted.into_iter())
            .filter(|&(_, change)| change >= least)
            .filter_map(|((index, sectors), _)| {
                Some(pool.target(pool.find(PageName { space, index })?, sectors))
            })
            .collect()
    }
}

fn reported(error: Option<IoError>) -> Result<(), Error> {
    error.map_or(Ok(()), |error| Err(error.into()))
}

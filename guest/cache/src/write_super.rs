//! Calls of a file system's `write_super`, which an invalidation cancels and an unmount waits for.

use core::future::poll_fn;
use core::pin::pin;
use core::task::Poll;

use headcrash_rt::block::DeviceId;

use crate::pool::{Blocked, Channel, JobId};
use crate::{Cache, Error};

/// A call's entry in its device's list, which it leaves when this is dropped.
struct Call<'a> {
    cache: &'a Cache,
    device: DeviceId,
    id: JobId,
}

impl Call<'_> {
    async fn until_invalidated(&self) {
        let Self { cache, device, id } = *self;
        cache
            .wait(|pool| match pool.device(device).invalidated_at > id {
                true => Ok(()),
                false => Err(Blocked::Sleep(Channel::Ended(id))),
            })
            .await;
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.cache.with(|pool| {
            pool.device(self.device).write_super_calls.remove(&self.id);
            pool.wake(Channel::Ended(self.id));
        });
    }
}

impl Cache {
    /// Calls the device's `write_super`, if it is owed.
    pub(crate) async fn write_super(&self, device: DeviceId) -> Result<(), Error> {
        let begun = self.with(|pool| {
            let owed = Some(pool.device(device).superblock).filter(|it| it.is_owed())?;
            let id = pool.new_job_id();
            let record = pool.device(device);
            record.write_super_calls.insert(id);
            Some((id, owed, record.operations.clone()))
        });
        let Some((id, owed, operations)) = begun else {
            return Ok(());
        };
        let cache = self;
        let call = Call { cache, device, id };
        if let Some(operations) = operations.and_then(|weak| weak.upgrade()) {
            self.with(|pool| pool.stats.superblock_writes += 1);
            let mut invalidated = pin!(call.until_invalidated());
            let mut write = None;
            poll_fn(|context| match invalidated.as_mut().poll(context) {
                Poll::Ready(()) => Poll::Ready(Ok(())),
                Poll::Pending => (write.get_or_insert_with(|| operations.write_super()))
                    .as_mut()
                    .poll(context),
            })
            .await?;
        }
        self.with(|pool| pool.device(device).superblock.settle(owed));
        Ok(())
    }

    /// Waits for the calls that are under way now. Returns whether there were any.
    pub(crate) async fn wait_for_write_super(&self, device: DeviceId) -> bool {
        let calls = self.with(|pool| pool.device(device).write_super_calls.clone());
        self.wait(|pool| {
            let mut running = calls.intersection(&pool.device(device).write_super_calls);
            (running.next()).map_or(Ok(()), |&id| Err(Blocked::Sleep(Channel::Ended(id))))
        })
        .await;
        !calls.is_empty()
    }
}

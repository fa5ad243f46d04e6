//! A mounted file system, whose superblock is one counter.

use std::pin::Pin;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Weak};

use headcrash_cache::{Error, SuperOperations, Superblock};
use headcrash_rt::Mutex;

pub(crate) struct Volume {
    pub(crate) superblock: Superblock,
    /// `write_super` takes this first, so its holder keeps a call under way.
    pub(crate) lock: Mutex<()>,
    block: u64,
    changes: AtomicU8,
}

impl Volume {
    /// The counter starts at 0, and fills `block` when it is written.
    pub(crate) fn mount(superblock: Superblock, block: u64) -> Arc<Self> {
        Arc::new_cyclic(|this: &Weak<Self>| {
            superblock.set_operations(this.clone());
            Self {
                superblock,
                lock: Mutex::new(()),
                block,
                changes: AtomicU8::new(0),
            }
        })
    }

    /// Returns the counter's new value.
    pub(crate) fn change(&self) -> u8 {
        let before = self.changes.fetch_add(1, SeqCst);
        self.superblock.mark_dirty();
        before.wrapping_add(1)
    }
}

impl SuperOperations for Volume {
    fn write_super(&self) -> Pin<Box<dyn Future<Output = Result<(), Error>> + Send + '_>> {
        Box::pin(async {
            drop(self.lock.lock().await);
            let mut buffer = self.superblock.sb_getblk(self.block).await?;
            buffer.fill(self.changes.load(SeqCst));
            buffer.bawrite();
            Ok(())
        })
    }
}

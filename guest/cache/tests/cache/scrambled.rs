//! Page operations that store a file in a form, and at a place, that the cache cannot guess.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use headcrash_cache::{PAGE_SIZE, PageIo, PageOperations};
use headcrash_rt::block;

use crate::disk::Disks;
use crate::rig::{DISK, Rig};

/// Each page lies backwards on [`DISK`], above 64 MiB. One that was never written is zero.
pub(crate) struct Scrambled {
    disks: Arc<Disks>,
    stored: Mutex<BTreeSet<u64>>,
}

fn position(index: u64) -> u64 {
    (64 << 20) + index * PAGE_SIZE as u64
}

impl Scrambled {
    pub(crate) fn new(rig: &Rig) -> Arc<Self> {
        Arc::new(Self {
            disks: rig.disks.clone(),
            stored: Mutex::default(),
        })
    }

    fn has(&self, index: u64) -> bool {
        self.stored.lock().unwrap().contains(&index)
    }

    /// Forgets all but the first `pages`.
    pub(crate) fn keep_only(&self, pages: u64) {
        self.stored.lock().unwrap().retain(|&index| index < pages);
    }

    /// A page, as a power cut would leave it.
    pub(crate) fn durable(&self, index: u64) -> Vec<u8> {
        if !self.has(index) {
            return vec![0; PAGE_SIZE];
        }
        let mut page = (self.disks.state().durable).read(DISK, position(index), PAGE_SIZE);
        page.reverse();
        page
    }
}

impl PageOperations for Scrambled {
    fn read_page<'a>(&'a self, index: u64, page: &'a mut [u8]) -> PageIo<'a> {
        Box::pin(async move {
            page.fill(0);
            if self.has(index) {
                block::read_bytes(&*self.disks, DISK, position(index), page).await?;
                page.reverse();
            }
            Ok(())
        })
    }

    fn write_page<'a>(&'a self, index: u64, page: &'a [u8]) -> PageIo<'a> {
        Box::pin(async move {
            let backwards = Vec::from_iter(page.iter().rev().copied());
            block::write_bytes(&*self.disks, DISK, position(index), &backwards).await?;
            self.stored.lock().unwrap().insert(index);
            Ok(())
        })
    }
}

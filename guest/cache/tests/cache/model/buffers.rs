//! Tasks that fight over a few blocks, as buffers of every size.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use headcrash_cache::Buffer;

use super::caller::Caller;
use crate::disk::pristine;
use crate::rig::{DISK, Rig};

pub(super) const SIZES: [usize; 4] = [512, 1024, 2048, 4096];
/// Files lie above these.
pub(super) const SHARED_SECTORS: u64 = 96;

/// Each shared sector is filled with one byte.
#[derive(Default)]
pub(super) struct Sectors {
    bytes: BTreeMap<u64, u8>,
    held: BTreeSet<u64>,
}

impl Sectors {
    fn byte(&self, sector: u64) -> u8 {
        *self.bytes.get(&sector).unwrap_or(&pristine(sector * 512))
    }

    fn take(&mut self, buffer: &Buffer, was_read: bool) {
        for (sector, bytes) in sectors_of(buffer).zip(buffer.chunks(512)) {
            assert!(self.held.insert(sector), "sector {sector} has two buffers");
            let is_right = !was_read || bytes == [self.byte(sector); 512];
            assert!(is_right, "sector {sector} is stale");
        }
    }

    fn give_back(&mut self, buffer: &mut Buffer, change: Option<u8>) {
        for sector in sectors_of(buffer) {
            self.held.remove(&sector);
            self.bytes.extend(change.map(|byte| (sector, byte)));
        }
        if let Some(byte) = change {
            buffer.fill(byte);
            buffer.mark_dirty();
        }
    }

    /// Checks that a power cut now would lose nothing.
    pub(super) fn assert_durable(&self, rig: &Rig) {
        for sector in 0..SHARED_SECTORS {
            let found = rig.disks.state().durable.read(DISK, sector * 512, 512);
            let is_kept = found == [self.byte(sector); 512];
            assert!(is_kept, "sector {sector} was lost");
        }
    }
}

fn sectors_of(buffer: &Buffer) -> Range<u64> {
    let count = buffer.len() as u64 / 512;
    buffer.block() * count..(buffer.block() + 1) * count
}

/// Takes buffers, checks them, and changes some.
pub(super) async fn use_buffers(mut me: Caller, model: Arc<Mutex<Sectors>>, steps: usize) {
    for _ in 0..steps {
        let size = me.rng.choice(SIZES).unwrap();
        let superblock = me.rig.superblock(size);
        let [block, ahead @ ..] =
            [(); 3].map(|()| me.rng.u64(..SHARED_SECTORS * 512 / size as u64));
        let overwrite = me.rng.u8(..5) == 0;
        let buffer = match me.rng.u8(..10) {
            _ if overwrite => me.attempt(superblock.sb_getblk(block)).await,
            0 => me.attempt(superblock.sb_breada(block, ahead)).await,
            1 => match superblock.sb_find_get_block(block) {
                Some(found) => me.attempt(found.lock()).await,
                None => None,
            },
            _ => me.attempt(superblock.sb_bread(block)).await,
        };
        let Some(Ok(mut buffer)) = buffer else {
            continue;
        };
        model.lock().unwrap().take(&buffer, !overwrite);
        if me.rng.bool() {
            me.pause(300).await;
        }
        let change = (overwrite || me.rng.bool()).then(|| me.rng.u8(..));
        model.lock().unwrap().give_back(&mut buffer, change);
        match me.rng.u8(..6) {
            _ if change.is_none() => {}
            0 => drop(me.attempt(buffer.bwrite()).await),
            1 => drop(me.attempt(buffer.brelse()).await),
            2 => buffer.bawrite(),
            _ => drop(me.attempt(buffer.bdwrite()).await),
        }
    }
}

/// Takes one block again as soon as it has let go, for as long as any other task has work.
pub(super) async fn hog(mut me: Caller, model: Arc<Mutex<Sectors>>, is_over: Arc<AtomicBool>) {
    let superblock = me.rig.superblock(me.rng.choice(SIZES).unwrap());
    let (block, writes) = (me.rng.u64(..2), me.rng.bool());
    while !is_over.load(Ordering::Relaxed) {
        let Ok(mut buffer) = me.finish(superblock.sb_bread(block)).await else {
            me.pause(2_000).await;
            continue;
        };
        model.lock().unwrap().take(&buffer, true);
        me.pause(2_000).await;
        let change = writes.then(|| me.rng.u8(..));
        model.lock().unwrap().give_back(&mut buffer, change);
    }
}

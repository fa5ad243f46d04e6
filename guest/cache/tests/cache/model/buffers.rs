//! Tasks that fight over a few blocks, as buffers of every size.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use headcrash_cache::{Buffer, PAGE_SIZE};

use super::caller::Caller;
use crate::disk::pristine;
use crate::rig::{DISK, Rig};

pub(super) const SIZES: [usize; 4] = [512, 1024, 2048, 4096];
/// Files lie above these.
pub(super) const SHARED_SECTORS: u64 = 96;

/// Each shared sector is filled with one byte.
#[derive(Default)]
pub(super) struct Sectors {
    /// Every byte that a sector has been given, oldest first.
    history: BTreeMap<u64, Vec<u8>>,
    held: BTreeSet<u64>,
}

impl Sectors {
    fn changes(&self, sector: u64) -> &[u8] {
        self.history.get(&sector).map_or(&[], Vec::as_slice)
    }

    fn byte(&self, sector: u64) -> u8 {
        *(self.changes(sector).last()).unwrap_or(&pristine(sector * 512))
    }

    /// Each sector's byte, and how often it has changed.
    fn snapshot(&self) -> Vec<(u8, usize)> {
        Vec::from_iter((0..SHARED_SECTORS).map(|it| (self.byte(it), self.changes(it).len())))
    }

    /// Checks a copy of whole sectors that was made at some time since the snapshot.
    fn assert_seen_since(&self, snapshot: &[(u8, usize)], first: u64, copy: &[u8]) {
        for (sector, bytes) in (first..).zip(copy.chunks(512)) {
            let (byte, changes) = snapshot[sector as usize];
            let mut allowed = self.changes(sector)[changes..].iter().chain([&byte]);
            let is_right = allowed.any(|&byte| bytes == [byte; 512]);
            assert!(is_right, "the copy of sector {sector} is stale");
        }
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
            self.history.entry(sector).or_default().extend(change);
        }
        if let Some(byte) = change {
            buffer.fill(byte);
            buffer.mark_dirty();
            assert!(buffer.is_valid() && buffer.is_dirty());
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

/// Locks any shared block, by any of the calls that can.
async fn take_any(me: &mut Caller, overwrite: bool) -> Option<Buffer> {
    let cache = me.rig.cache.clone();
    let is_default_size = me.rng.u8(..3) == 0;
    let size = match is_default_size {
        true => cache.settings().block_size.bytes(),
        false => me.rng.choice(SIZES).unwrap(),
    };
    let view = me.rig.superblock(size);
    let [block, ahead @ ..] = [(); 3].map(|()| me.rng.u64(..SHARED_SECTORS * 512 / size as u64));
    let buffer = match (me.rng.u8(..8), is_default_size) {
        (_, true) if overwrite => me.attempt("getblk", cache.getblk(DISK, block)).await,
        (_, false) if overwrite => me.attempt("sb_getblk", view.sb_getblk(block)).await,
        (0, true) => me.attempt("breada", cache.breada(DISK, block, ahead)).await,
        (0, false) => me.attempt("sb_breada", view.sb_breada(block, ahead)).await,
        (1, _) => {
            me.attempt("lock", view.sb_find_get_block(block)?.lock())
                .await
        }
        (2, _) => (cache
            .find_get_block(DISK, block, view.block_size())?
            .try_lock())
        .map(Ok),
        (_, true) => me.attempt("bread", cache.bread(DISK, block)).await,
        (_, false) => me.attempt("sb_bread", view.sb_bread(block)).await,
    };
    let buffer = buffer?.ok()?;
    assert_eq!((buffer.device(), buffer.block()), (DISK, block));
    Some(buffer)
}

/// Reads shared blocks by the calls that give only a copy.
async fn copy_some(me: &mut Caller, model: &Mutex<Sectors>) {
    let (cache, mut page) = (me.rig.cache.clone(), [0xdd; PAGE_SIZE]);
    let before = model.lock().unwrap().snapshot();
    let check =
        |first, copy: &[u8]| (model.lock().unwrap()).assert_seen_since(&before, first, copy);
    if me.rng.bool() {
        let first = me.rng.u64(..=SHARED_SECTORS - 8);
        let read = cache.read(DISK, first * 512, &mut page);
        if me.attempt("read", read).await == Some(Ok(())) {
            check(first, &page);
        }
        return;
    }
    let size = cache.settings().block_size.bytes();
    let sectors = size as u64 / 512;
    let any_block = |_| (me.rng.u8(..4) > 0).then(|| me.rng.u64(..SHARED_SECTORS / sectors));
    let blocks = Vec::from_iter((0..PAGE_SIZE / size).map(any_block));
    let read = cache.bread_page(DISK, &blocks, &mut page);
    if me.attempt("bread_page", read).await == Some(Ok(())) {
        for (block, copy) in blocks.into_iter().zip(page.chunks(size)) {
            match block {
                Some(block) => check(block * sectors, copy),
                None => assert!(copy.iter().all(|&byte| byte == 0)),
            }
        }
    }
}

/// Takes buffers, checks them, and changes some.
pub(super) async fn use_buffers(mut me: Caller, model: Arc<Mutex<Sectors>>, steps: usize) {
    for _ in 0..steps {
        if me.rng.u8(..12) == 0 {
            copy_some(&mut me, &model).await;
        }
        let overwrite = me.rng.u8(..5) == 0;
        let Some(mut buffer) = take_any(&mut me, overwrite).await else {
            continue;
        };
        model.lock().unwrap().take(&buffer, !overwrite);
        if me.rng.bool() {
            me.pause(300).await;
        }
        let change = (overwrite || me.rng.bool()).then(|| me.rng.u8(..));
        model.lock().unwrap().give_back(&mut buffer, change);
        match me.rng.u8(..7) {
            0 => {
                let _reference = buffer.unlock();
                me.pause(300).await;
            }
            _ if change.is_none() => {}
            1 => drop(me.attempt("bwrite", buffer.bwrite()).await),
            2 => drop(me.attempt("brelse", buffer.brelse()).await),
            3 => buffer.bawrite(),
            _ => drop(me.attempt("bdwrite", buffer.bdwrite()).await),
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

//! A task with a device of its own, which it mounts, unmounts and invalidates.

use std::sync::Arc;

use headcrash_cache::BlockSize;

use super::caller::Caller;
use super::files::{CheckedFile, INODES};
use crate::disk::Medium;
use crate::file::free_list;
use crate::rig::OTHER_DISK;
use crate::volume::Volume;

const BLOCK: usize = 1024;
/// The blocks that the task writes as the device's own bytes. They lie above the shared sectors,
/// whose failed writes are counted by position alone.
const RAW_START: u64 = 100;
const RAW_BLOCKS: usize = 12;
const RAW_POSITION: u64 = RAW_START * BLOCK as u64;
/// Only a change of medium alters this block.
const LABEL: u64 = 120;
const SUPERBLOCK: u64 = 121;
const FILE_BLOCKS: std::ops::Range<u64> = 130..180;

pub(super) struct Removable {
    me: Caller,
    volume: Arc<Volume>,
    /// The superblock's counter, if it has changed since the medium did.
    counter: Option<u8>,
    raw: Vec<u8>,
    file: CheckedFile,
}

impl Removable {
    pub(super) fn new(mut me: Caller) -> Self {
        let size = BlockSize::new(BLOCK).unwrap();
        let volume = Volume::mount(
            me.rig.cache.superblock(OTHER_DISK, size).unwrap(),
            SUPERBLOCK,
        );
        let raw = raw_blocks(&me.rig.disks.state().medium);
        Self {
            file: empty_file(&mut me, &volume),
            counter: None,
            raw,
            volume,
            me,
        }
    }

    pub(super) async fn exercise(mut self, steps: usize) -> Self {
        for _ in 0..steps {
            match self.me.rng.u8(..12) {
                0..3 => self.file.step().await,
                3..6 => self.write().await,
                6 | 7 => self.counter = Some(self.volume.change()),
                8 => self.forget_a_block().await,
                9 | 10 => self.unmount().await,
                _ => self.change_the_medium().await,
            }
        }
        self
    }

    async fn write(&mut self) {
        let start = self.me.rng.usize(..self.raw.len());
        let end = self.me.rng.usize(start..self.raw.len());
        let (cache, byte) = (self.me.rig.cache.clone(), self.me.rng.u8(..));
        let (position, mut bytes) = (RAW_POSITION + start as u64, vec![byte; end - start]);
        let write = cache.write(OTHER_DISK, position, &bytes);
        if self.me.attempt("write", write).await != Some(Ok(())) {
            // It may have happened in part.
            self.read(position, &mut bytes).await;
            let mut pairs = bytes.iter().zip(&self.raw[start..]);
            assert!(pairs.all(|(found, old)| [byte, *old].contains(found)));
        }
        self.raw[start..end].copy_from_slice(&bytes);
    }

    async fn read(&mut self, position: u64, bytes: &mut [u8]) {
        let cache = &self.me.rig.cache;
        while (self
            .me
            .finish(cache.read(OTHER_DISK, position, bytes))
            .await)
            .is_err()
        {}
    }

    async fn forget_a_block(&mut self) {
        let offset = self.me.rng.usize(..RAW_BLOCKS);
        let forget = self.volume.superblock.bforget(RAW_START + offset as u64);
        let bytes = offset * BLOCK..(offset + 1) * BLOCK;
        if self.me.attempt("bforget", forget).await.is_some() {
            let on_disk = raw_blocks(&self.me.rig.disks.state().medium);
            self.raw[bytes.clone()].copy_from_slice(&on_disk[bytes.clone()]);
        }
        let mut found = [0; BLOCK];
        self.read(RAW_POSITION + bytes.start as u64, &mut found)
            .await;
        assert!(found == self.raw[bytes], "a block is wrong after bforget");
    }

    async fn unmount(&mut self) {
        let unmount = self.volume.superblock.unmount();
        if self.me.attempt("unmount", unmount).await == Some(Ok(())) {
            self.assert_durable();
        }
    }

    /// The new medium is a copy of the old one with another label.
    async fn change_the_medium(&mut self) {
        let rig = self.me.rig.clone();
        let label = [self.me.rng.u8(..); BLOCK];
        if self.me.bound.is_none() {
            // On real threads, a flusher could write between the change and the call.
            rig.cache.invalidate_buffers(OTHER_DISK).await;
        }
        let before = {
            let medium = &mut rig.disks.state().medium;
            medium.write(OTHER_DISK, LABEL * BLOCK as u64, &label);
            used_blocks(medium)
        };
        let invalidate = rig.cache.invalidate_buffers(OTHER_DISK);
        self.me.attempt("invalidate_buffers", invalidate).await;

        let mut found = [0; BLOCK];
        self.read(LABEL * BLOCK as u64, &mut found).await;
        assert!(found == label, "the old medium's label is still cached");
        self.me.pause(20_000).await;
        self.me
            .attempt("sync_dev", rig.cache.sync_dev(OTHER_DISK))
            .await;
        let after = used_blocks(&rig.disks.state().medium);
        assert!(before == after, "old data was written to the new medium");

        self.raw = raw_blocks(&rig.disks.state().medium);
        self.counter = None;
        self.file = empty_file(&mut self.me, &self.volume);
    }

    pub(super) fn assert_durable(&self) {
        self.file.assert_durable();
        let durable = &self.me.rig.disks.state().durable;
        assert!(
            raw_blocks(durable) == self.raw,
            "a device's bytes were lost"
        );
        let stored = durable.read(OTHER_DISK, SUPERBLOCK * BLOCK as u64, 1)[0];
        let is_kept = self.counter.is_none_or(|counter| counter == stored);
        assert!(is_kept, "the superblock was lost");
    }
}

fn empty_file(me: &mut Caller, volume: &Volume) -> CheckedFile {
    CheckedFile::new(
        me.fork(),
        &volume.superblock,
        2,
        Some(&free_list(FILE_BLOCKS)),
    )
}

fn raw_blocks(medium: &Medium) -> Vec<u8> {
    medium.read(OTHER_DISK, RAW_POSITION, RAW_BLOCKS * BLOCK)
}

/// All that the task and its file ever write.
fn used_blocks(medium: &Medium) -> [Vec<u8>; 2] {
    let len = (FILE_BLOCKS.end - RAW_START) as usize * BLOCK;
    [(RAW_POSITION, len), (INODES, 4 * BLOCK)].map(|(at, len)| medium.read(OTHER_DISK, at, len))
}

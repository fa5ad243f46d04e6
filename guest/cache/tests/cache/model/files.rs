//! A task that reads, writes and truncates a file of its own.

use headcrash_cache::{Change, PAGE_SIZE, Superblock};

use super::caller::Caller;
use crate::file::{File, FreeList, Path};
use crate::scrambled::Scrambled;

/// Where the blocks that stand for inodes start: above those of any file.
pub(super) const INODES: u64 = 16 << 20;

/// A file, and what it should hold.
pub(super) struct CheckedFile {
    pub(super) me: Caller,
    pub(super) file: File,
    pub(super) expected: Vec<u8>,
    pub(super) superblock: Superblock,
    number: u64,
    /// The byte that fills its inode's block, and what the last change to that was worth.
    stamp: Option<(u8, Change)>,
}

impl CheckedFile {
    /// Without `free` blocks, it has page operations.
    pub(super) fn new(
        me: Caller,
        superblock: &Superblock,
        number: u64,
        free: Option<&FreeList>,
    ) -> Self {
        let mut file = match free {
            Some(free) => File::create(superblock, number, free),
            None => File::create_with(superblock, number, Scrambled::new(&me.rig)),
        };
        file.inode.sleeps_on = (number != 1).then(|| me.rig.runtime.clone());
        Self {
            me,
            file,
            expected: Vec::new(),
            superblock: superblock.clone(),
            number,
            stamp: None,
        }
    }

    pub(super) async fn exercise(mut self, steps: usize) -> Self {
        for _ in 0..steps {
            self.step().await;
        }
        self
    }

    pub(super) async fn step(&mut self) {
        let rng = &mut self.me.rng;
        let (position, len) = (rng.usize(..30_000), rng.usize(1..10_000));
        // Neighbouring bytes differ, so that a misplaced one shows. None is zero, as a hole is.
        let bytes = Vec::from_iter((rng.u8(1..200)..=u8::MAX).cycle().take(len));
        let paths = [Path::Cached, Path::Cached, Path::Direct, Path::Dma];
        let path = rng.choice(paths).unwrap();
        match rng.u8(..18) {
            0..4 => self.write(path, position, &bytes).await,
            4..8 => self.read(path, position, len).await,
            8..11 => self.write_page(position, &bytes).await,
            11 => self.read_page(position / PAGE_SIZE).await,
            12 => self.look_for_page(position / PAGE_SIZE).await,
            13 => drop(self.truncate(position).await),
            14 => self.change_inode(bytes[0]).await,
            15 => self.reopen().await,
            _ => self.sync().await,
        }
    }

    /// Returns whether it did.
    pub(super) async fn truncate(&mut self, size: usize) -> bool {
        let cut = self.file.truncate(size as u64);
        let is_done = self.me.attempt("truncate", cut).await == Some(Ok(()));
        if is_done {
            self.expected.resize(size, 0);
        }
        is_done
    }

    async fn write(&mut self, path: Path, position: usize, bytes: &[u8]) {
        let name = ["write", "write_direct", "write_dma"][path as usize];
        let write = self.file.write_by(path, position as u64, bytes);
        let done = self.me.attempt(name, write).await.and_then(Result::ok);
        self.record(position, bytes, done.unwrap_or(0)).await;
    }

    /// Notes a write of which the first `done` bytes are known to have happened.
    pub(super) async fn record(&mut self, position: usize, bytes: &[u8], done: usize) {
        if done > 0 {
            let size = self.expected.len().max(position + done);
            self.expected.resize(size, 0);
            self.expected[position..][..done].copy_from_slice(&bytes[..done]);
            self.file.inode.size = size as u64;
        }
        if done < bytes.len() {
            self.learn(position + done, &bytes[done..]).await;
        }
    }

    /// A write that failed or was cancelled may have happened in part. Nothing else may show.
    async fn learn(&mut self, start: usize, written: &[u8]) {
        // As ext2 does, give back any blocks beyond the end.
        let size = self.expected.len();
        while !self.truncate(size).await {}
        let (mut position, end) = (start, size.min(start + written.len()));
        while position < end {
            let read = self.file.read(position as u64, end - position);
            for found in self.me.finish(read).await.unwrap_or_default() {
                let allowed = [self.expected[position], written[position - start]];
                assert!(allowed.contains(&found), "stale data at {position}");
                self.expected[position] = found;
                position += 1;
            }
        }
    }

    async fn read(&mut self, path: Path, position: usize, len: usize) {
        let name = ["read", "read_direct", "read_dma"][path as usize];
        let read = self.file.read_by(path, position as u64, len);
        if let Some(Ok(bytes)) = self.me.attempt(name, read).await {
            let expected = self.expected.get(position..).unwrap_or_default();
            let is_right = expected.starts_with(&bytes);
            assert!(is_right, "{path:?} read at {position} is wrong");
            assert_eq!(bytes.is_empty(), expected.is_empty());
        }
    }

    fn block_size(&self) -> u64 {
        self.superblock.block_size().bytes() as u64
    }

    fn inode_block(&self) -> u64 {
        INODES / self.block_size() + self.number
    }

    async fn change_inode(&mut self, byte: u8) {
        let buffer = self.superblock.sb_getblk(self.inode_block());
        if let Some(Ok(mut buffer)) = self.me.attempt("sb_getblk", buffer).await {
            let change = self
                .me
                .rng
                .choice([Change::Times, Change::Essential])
                .unwrap();
            buffer.fill(byte);
            buffer.mark_dirty_for(&self.file.space, change);
            self.stamp = Some((byte, change));
        }
    }

    /// Goes without a handle for a while, so that the cache may forget the file.
    async fn reopen(&mut self) {
        self.file.space = self.superblock.address_space(0);
        self.me.pause(3_000).await;
        self.file.space = match self.file.inode.operations.clone() {
            Some(operations) => self.superblock.address_space_with(self.number, operations),
            None => self.superblock.address_space(self.number),
        };
    }

    async fn sync(&mut self) {
        let space = &self.file.space;
        let (result, least) = match self.me.rng.bool() {
            true => (self.me.attempt("fsync", space.fsync()).await, Change::Times),
            false => (
                self.me.attempt("fdatasync", space.fdatasync()).await,
                Change::Essential,
            ),
        };
        if result == Some(Ok(())) {
            self.assert_durable_from(least);
        }
    }

    pub(super) fn assert_durable(&self) {
        self.assert_durable_from(Change::Times);
    }

    /// Checks the data, and the inode if its last change is worth at least `least`.
    fn assert_durable_from(&self, least: Change) {
        let (device, size) = (self.file.space.device(), self.block_size());
        let on_disk = |block: u64| {
            let durable = &self.me.rig.disks.state().durable;
            durable.read(device, block * size, size as usize)
        };
        let inode = &self.file.inode;
        let mut found = Vec::new();
        for index in 0.. {
            if found.len() >= self.expected.len() {
                break;
            }
            found.extend(match (&inode.operations, inode.blocks.get(&index)) {
                (Some(operations), _) => operations.durable(index),
                (None, Some(&block)) => on_disk(block),
                (None, None) => vec![0; size as usize],
            });
        }
        let number = self.number;
        assert!(
            found.starts_with(&self.expected),
            "data of file {number} was lost"
        );
        if let Some((byte, _)) = self.stamp.filter(|&(_, change)| change >= least) {
            assert_eq!(
                on_disk(self.inode_block())[0],
                byte,
                "inode {number} was lost"
            );
        }
    }
}

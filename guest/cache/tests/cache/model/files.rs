//! A task that reads, writes and truncates a file of its own.

use super::caller::Caller;
use crate::file::{File, FreeList, Path};
use crate::rig::{DISK, Rig};

/// A file, and what it should hold.
pub(super) struct CheckedFile {
    me: Caller,
    file: File,
    expected: Vec<u8>,
    block_size: usize,
}

impl CheckedFile {
    pub(super) fn new(me: Caller, block_size: usize, number: u64, free: &FreeList) -> Self {
        Self {
            file: File::create(&me.rig.superblock(block_size), number, free),
            expected: Vec::new(),
            block_size,
            me,
        }
    }

    pub(super) async fn exercise(mut self, steps: usize) -> Self {
        for _ in 0..steps {
            let rng = &mut self.me.rng;
            let (position, len, byte) = (rng.usize(..30_000), rng.usize(1..10_000), rng.u8(1..));
            let path = rng
                .choice([Path::Cached, Path::Cached, Path::Direct])
                .unwrap();
            match rng.u8(..10) {
                0..4 => self.write(path, position, &vec![byte; len]).await,
                4..8 => self.read(path, position, len).await,
                8 => {
                    let cut = self.me.attempt(self.file.truncate(position as u64)).await;
                    if cut == Some(Ok(())) {
                        self.expected.resize(position, 0);
                    }
                }
                _ => {
                    if self.me.attempt(self.file.space.fsync()).await == Some(Ok(())) {
                        self.assert_durable(&self.me.rig);
                    }
                }
            }
        }
        self
    }

    async fn write(&mut self, path: Path, position: usize, bytes: &[u8]) {
        let write = self.file.write_by(path, position as u64, bytes);
        let done = self
            .me
            .attempt(write)
            .await
            .and_then(Result::ok)
            .unwrap_or(0);
        if done > 0 {
            let size = self.expected.len().max(position + done);
            self.expected.resize(size, 0);
            self.expected[position..][..done].copy_from_slice(&bytes[..done]);
        }
        if done < bytes.len() {
            self.learn(position + done, &bytes[done..]).await;
        }
    }

    /// A write that failed or was cancelled may have happened in part. Nothing else may show.
    async fn learn(&mut self, start: usize, written: &[u8]) {
        // As ext2 does, give back any blocks beyond the end.
        let size = self.expected.len();
        while self
            .me
            .finish(self.file.truncate(size as u64))
            .await
            .is_err()
        {}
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
        let read = self.file.read_by(path, position as u64, len);
        if let Some(Ok(bytes)) = self.me.attempt(read).await {
            let expected = self.expected.get(position..).unwrap_or_default();
            let is_right = expected.starts_with(&bytes);
            assert!(is_right, "{path:?} read at {position} is wrong");
            assert_eq!(bytes.is_empty(), expected.is_empty());
        }
    }

    pub(super) fn assert_durable(&self, rig: &Rig) {
        for (block, expected) in (0..).zip(self.expected.chunks(self.block_size)) {
            let found = match self.file.inode.blocks.get(&block) {
                Some(at) => {
                    let durable = &rig.disks.state().durable;
                    durable.read(DISK, at * self.block_size as u64, expected.len())
                }
                None => vec![0; expected.len()],
            };
            assert!(found == expected, "block {block} of a file was lost");
        }
    }
}

//! The operations on a file's bytes.

use alloc::vec;
use alloc::vec::Vec;

use headcrash_fs::{Error, FileSystem, New, Node, Result, path};

use super::{Promise, Run, expect};

/// One transfer in so many is direct.
const DIRECT_ONE_IN: u8 = 5;

impl Run<'_> {
    /// Writes at the end, or now and then beyond it.
    pub(super) async fn append(&mut self, file: usize) -> Result<()> {
        let (size, limit) = (self.files[file].bytes.len(), self.max_size());
        let gap = match self.rng.u8(..4) {
            0 => self.length(limit - size),
            _ => 0,
        };
        self.weaken(file, Promise::Prefix);
        self.write(file, size + gap).await
    }

    pub(super) async fn overwrite(&mut self, file: usize) -> Result<()> {
        let position = self.rng.usize(..=self.files[file].bytes.len());
        self.weaken(file, Promise::Nothing);
        self.write(file, position).await
    }

    async fn write(&mut self, file: usize, mut position: usize) -> Result<()> {
        let length = self.length(self.max_size() - position);
        let bytes = self.random_bytes(length);
        let direct = self.rng.u8(..DIRECT_ONE_IN) == 0;
        let file = &mut self.files[file];
        let mut rest = &bytes[..];
        // The model follows each short write, since the next may find the disk full.
        while !rest.is_empty() {
            let count = match direct {
                true => self.fs.write_direct(file.node, position as u64, rest).await,
                false => self.fs.write(file.node, position as u64, rest).await,
            }?;
            let end = position + count;
            file.set_size(end.max(file.bytes.len()));
            file.bytes[position..end].copy_from_slice(&rest[..count]);
            (position, rest) = (end, &rest[count..]);
        }
        Ok(())
    }

    pub(super) async fn truncate(&mut self, file: usize) -> Result<()> {
        let old = self.files[file].bytes.len();
        let (size, left) = match self.rng.u8(..3) {
            0 => (old + self.length(self.max_size() - old), Promise::Prefix),
            _ => (self.rng.usize(..=old), Promise::Nothing),
        };
        self.weaken(file, left);
        let file = &mut self.files[file];
        self.fs.truncate(file.node, size as u64).await?;
        file.set_size(size);
        Ok(())
    }

    /// Finds a file by its path, and compares it with the model.
    pub(super) async fn read_back(&mut self, file: usize) -> Result<()> {
        let path = self.files[file].path.clone();
        let node = path::resolve(self.fs, path.as_bytes()).await?;
        expect(node == self.files[file].node, &path, "is another file")?;
        let bytes = self.read(node, 0, self.files[file].bytes.len() + 1).await?;
        let is_right = bytes == self.files[file].bytes;
        expect(is_right, &path, "does not hold what was written")
    }

    /// Reads in small pieces, as a program would, so that the cache reads ahead.
    async fn read(&mut self, node: Node, position: u64, limit: usize) -> Result<Vec<u8>> {
        let direct = self.rng.u8(..DIRECT_ONE_IN) == 0;
        let piece = self.rng.usize(4 << 10..=64 << 10);
        let (mut bytes, mut done) = (vec![0; limit], 0);
        loop {
            let (at, into) = (position + done as u64, &mut bytes[done..]);
            let length = into.len().min(piece);
            let count = match direct {
                true => self.fs.read_direct(node, at, &mut into[..length]).await?,
                false => self.fs.read(node, at, &mut into[..length]).await?,
            };
            done += count;
            if count == 0 {
                bytes.truncate(done);
                return Ok(bytes);
            }
        }
    }

    /// Writes a sparse file where its triple-indirect blocks begin, checks it, and removes it.
    /// It is too large for the model or a promise.
    pub(super) async fn write_far(&mut self) -> Result<()> {
        let path = self.new_path();
        let node = self.create(&path, New::File).await?;
        let result = match self.exercise_far(node, &path).await {
            // The file system lacks `large_file`.
            Err(Error::FileTooLarge) => Ok(()),
            result => result,
        };
        result.and(self.remove(&path).await)
    }

    async fn exercise_far(&mut self, node: Node, path: &str) -> Result<()> {
        let block = self.fs.block_size();
        let pointers = block as u64 / 4;
        let start = (12 + pointers + pointers * pointers - 1) * block as u64;
        let mut bytes = self.random_bytes(3 * block);
        self.fs.write_all(node, start, &bytes).await?;
        self.fs.fsync(node).await?;
        self.guest.cache.drop_caches();
        bytes.truncate(self.rng.usize(..=bytes.len()));
        self.fs.truncate(node, start + bytes.len() as u64).await?;
        let found = self.read(node, start, 3 * block).await?;
        expect(found == bytes, path, "does not hold what was written")
    }

    fn max_size(&self) -> usize {
        self.settings.max_size.0 as usize
    }

    /// A length up to `limit`: mostly a small part of it, and sometimes all.
    fn length(&mut self, limit: usize) -> usize {
        let scale = limit >> self.rng.u32(..8);
        self.rng.usize(limit.min(1)..=scale.max(limit.min(1)))
    }

    fn random_bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.rng.fill(&mut bytes);
        bytes
    }
}

impl super::File {
    /// Takes no more memory than the size needs.
    fn set_size(&mut self, size: usize) {
        self.bytes
            .reserve_exact(size.saturating_sub(self.bytes.len()));
        self.bytes.resize(size, 0);
    }
}

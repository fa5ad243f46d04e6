//! The least file system that an address space needs.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use headcrash_cache::{AddressSpace, Allocation, BlockMap, Error, Superblock};

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum FileError {
    Cache(Error),
    DiskFull,
}

impl From<Error> for FileError {
    fn from(error: Error) -> Self {
        Self::Cache(error)
    }
}

/// Free blocks, of which the last is the next used.
pub(crate) type FreeList = Arc<Mutex<Vec<u64>>>;

pub(crate) fn free_list(blocks: impl IntoIterator<Item = u64>) -> FreeList {
    let mut blocks: Vec<u64> = blocks.into_iter().collect();
    blocks.reverse();
    Arc::new(Mutex::new(blocks))
}

pub(crate) struct Inode {
    pub(crate) size: u64,
    pub(crate) blocks: BTreeMap<u64, u64>,
    pub(crate) lookups: usize,
    free: FreeList,
}

impl BlockMap for Inode {
    type Error = FileError;

    fn size(&self) -> u64 {
        self.size
    }

    async fn lookup(&mut self, block: u64) -> Result<Option<u64>, FileError> {
        self.lookups += 1;
        Ok(self.blocks.get(&block).copied())
    }

    async fn allocate(&mut self, block: u64) -> Result<Allocation, FileError> {
        if let Some(&existing) = self.blocks.get(&block) {
            return Ok(Allocation::Existing(existing));
        }
        let new = self.free.lock().unwrap().pop().ok_or(FileError::DiskFull)?;
        self.blocks.insert(block, new);
        Ok(Allocation::New(new))
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Path {
    Cached,
    Direct,
}

pub(crate) struct File {
    pub(crate) space: AddressSpace,
    pub(crate) inode: Inode,
    block_size: u64,
}

impl File {
    /// An empty file that grows into `free`.
    pub(crate) fn create(superblock: &Superblock, number: u64, free: &FreeList) -> Self {
        Self {
            space: superblock.address_space(number),
            inode: Inode {
                size: 0,
                blocks: BTreeMap::new(),
                lookups: 0,
                free: free.clone(),
            },
            block_size: superblock.block_size().bytes() as u64,
        }
    }

    /// A file that has these blocks already. Block 0 stands for a hole.
    pub(crate) fn existing(
        superblock: &Superblock,
        number: u64,
        blocks: impl IntoIterator<Item = u64>,
    ) -> Self {
        let mut file = Self::create(superblock, number, &FreeList::default());
        file.inode.blocks = (0..).zip(blocks).collect();
        file.inode.size = file.inode.blocks.len() as u64 * file.block_size;
        file.inode.blocks.retain(|_, block| *block != 0);
        file
    }

    pub(crate) async fn read(&mut self, position: u64, len: usize) -> Result<Vec<u8>, FileError> {
        self.read_by(Path::Cached, position, len).await
    }

    pub(crate) async fn read_by(
        &mut self,
        path: Path,
        position: u64,
        len: usize,
    ) -> Result<Vec<u8>, FileError> {
        let (map, mut bytes) = (&mut self.inode, vec![0xdd; len]);
        let len = match path {
            Path::Cached => self.space.read(map, position, &mut bytes).await?,
            Path::Direct => self.space.read_direct(map, position, &mut bytes).await?,
        };
        bytes.truncate(len);
        Ok(bytes)
    }

    pub(crate) async fn write(&mut self, position: u64, bytes: &[u8]) -> Result<usize, FileError> {
        self.write_by(Path::Cached, position, bytes).await
    }

    pub(crate) async fn write_by(
        &mut self,
        path: Path,
        position: u64,
        bytes: &[u8],
    ) -> Result<usize, FileError> {
        let map = &mut self.inode;
        let len = match path {
            Path::Cached => self.space.write(map, position, bytes).await?,
            Path::Direct => self.space.write_direct(map, position, bytes).await?,
        };
        map.size = map.size.max(position + len as u64);
        Ok(len)
    }

    pub(crate) async fn truncate(&mut self, size: u64) -> Result<(), FileError> {
        self.space.truncate(&mut self.inode, size).await?;
        let kept = size.min(self.inode.size).div_ceil(self.block_size);
        let freed = self.inode.blocks.split_off(&kept);
        self.inode.free.lock().unwrap().extend(freed.values().rev());
        self.inode.size = size;
        Ok(())
    }
}

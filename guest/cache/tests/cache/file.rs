//! The least file system that an address space needs.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use headcrash_cache::{AddressSpace, Allocation, BlockMap, Error, FileSize, PAGE_SIZE, Superblock};
use headcrash_rt::{DmaBuffer, Runtime};

use crate::scrambled::Scrambled;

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
    /// With this, the map sleeps for every third block, as if it had to read an indirect one.
    pub(crate) sleeps_on: Option<Runtime>,
    /// With these, the file has no blocks, and its map is [`FileSize`].
    pub(crate) operations: Option<Arc<Scrambled>>,
    free: FreeList,
}

impl Inode {
    async fn find(&mut self, block: u64) -> Option<u64> {
        if let Some(runtime) = self.sleeps_on.as_ref().filter(|_| block % 3 == 2) {
            runtime.sleep(Duration::from_micros(20)).await;
        }
        self.blocks.get(&block).copied()
    }
}

impl BlockMap for Inode {
    type Error = FileError;

    fn size(&self) -> u64 {
        self.size
    }

    async fn lookup(&mut self, block: u64) -> Result<Option<u64>, FileError> {
        self.lookups += 1;
        let found = self.find(block).await;
        match self.operations {
            Some(_) => Ok(FileSize(self.size).lookup(block).await?),
            None => Ok(found),
        }
    }

    async fn allocate(&mut self, block: u64) -> Result<Allocation, FileError> {
        if let Some(existing) = self.find(block).await {
            return Ok(Allocation::Existing(existing));
        }
        if self.operations.is_some() {
            return Ok(FileSize(self.size).allocate(block).await?);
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
    Dma,
}

fn dma(bytes: &[u8]) -> DmaBuffer {
    let mut buffer = DmaBuffer::on_heap(bytes.len());
    buffer.copy_from_slice(bytes);
    buffer
}

pub(crate) struct File {
    pub(crate) space: AddressSpace,
    pub(crate) inode: Inode,
    block_size: u64,
}

impl File {
    /// An empty file that grows into `free`.
    pub(crate) fn create(superblock: &Superblock, number: u64, free: &FreeList) -> Self {
        Self::new(superblock.address_space(number), superblock, free)
    }

    /// An empty file whose pages `operations` store.
    pub(crate) fn create_with(
        superblock: &Superblock,
        number: u64,
        operations: Arc<Scrambled>,
    ) -> Self {
        let space = superblock.address_space_with(number, operations.clone());
        let mut file = Self::new(space, superblock, &FreeList::default());
        file.inode.operations = Some(operations);
        file
    }

    fn new(space: AddressSpace, superblock: &Superblock, free: &FreeList) -> Self {
        Self {
            space,
            inode: Inode {
                size: 0,
                blocks: BTreeMap::new(),
                lookups: 0,
                sleeps_on: None,
                operations: None,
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
            Path::Dma => {
                let (buffer, result) = self.space.read_dma(map, position, dma(&bytes)).await;
                bytes.copy_from_slice(&buffer);
                result?
            }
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
            Path::Dma => {
                let (buffer, result) = self.space.write_dma(map, position, dma(bytes)).await;
                assert!(*buffer == *bytes, "the buffer came back changed");
                result?
            }
        };
        map.size = map.size.max(position + len as u64);
        Ok(len)
    }

    pub(crate) async fn truncate(&mut self, size: u64) -> Result<(), FileError> {
        self.space.truncate(&mut self.inode, size).await?;
        let kept = size.min(self.inode.size).div_ceil(self.block_size);
        let freed = self.inode.blocks.split_off(&kept);
        self.inode.free.lock().unwrap().extend(freed.values().rev());
        if let Some(operations) = &self.inode.operations {
            operations.keep_only(size.div_ceil(PAGE_SIZE as u64));
        }
        self.inode.size = size;
        Ok(())
    }
}

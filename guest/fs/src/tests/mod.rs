//! ext2 on a RAM disk. The end-to-end tests compare it with e2fsprogs.

mod caches;
mod cancellation;
mod damage;
mod durability;
mod files;
mod names;

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use headcrash_cache::{Cache, Settings};
use headcrash_rt::block::{BlockIo, DeviceId, Geometry, IoError, Op, Request};
use headcrash_rt::{Executor, Runtime, SpinLock};

use crate::fuzz::{DEVICE, RamDisk, blank_ext2};
use crate::{Cursor, Ext2, Ext2Options, FileSystem, New, Node, Result, path};

const KIB: u64 = 1024;

/// A disk whose writes can fail, and which knows what has been flushed.
struct Disk {
    written: RamDisk,
    flushed: SpinLock<Vec<u8>>,
    fails_writes: AtomicBool,
    fails_next_flush: AtomicBool,
    /// While there is a list, requests wait in it.
    stalled: SpinLock<Option<Vec<Request>>>,
}

impl BlockIo for Disk {
    fn geometry(&self, device: DeviceId) -> Option<Geometry> {
        self.written.geometry(device)
    }

    fn submit(&self, request: Request) {
        if let Some(stalled) = &mut *self.stalled.lock() {
            return stalled.push(request);
        }
        match request.op {
            Op::Write if self.fails_writes.load(Relaxed) => {
                return request.complete(Err(IoError::Aborted));
            }
            Op::Flush if self.fails_next_flush.swap(false, Relaxed) => {
                return request.complete(Err(IoError::Aborted));
            }
            Op::Flush => self.flushed.lock().clone_from(&self.written.0.lock()),
            _ => {}
        }
        self.written.submit(request);
    }
}

struct Bench {
    disk: Arc<Disk>,
    cache: Cache,
    runtime: Runtime,
}

impl Bench {
    fn new(runtime: &Runtime, image: Vec<u8>) -> Self {
        let disk = Arc::new(Disk {
            flushed: SpinLock::new(image.clone()),
            written: RamDisk(SpinLock::new(image)),
            fails_writes: false.into(),
            fails_next_flush: false.into(),
            stalled: SpinLock::default(),
        });
        let settings = Settings::parse([("cache", "256K")]).unwrap();
        Self {
            cache: Cache::new(disk.clone(), runtime.clone(), settings).unwrap(),
            runtime: runtime.clone(),
            disk,
        }
    }

    async fn mount(&self) -> Result<Ext2> {
        Ext2::mount(&self.cache, DEVICE, Ext2Options::default()).await
    }

    /// What a power cut would leave at worst.
    async fn mount_flushed(&self) -> Result<Ext2> {
        let image = self.disk.flushed.lock().clone();
        Self::new(&self.runtime, image).mount().await
    }

    /// What a power cut would leave if the drive lost nothing.
    async fn mount_written(&self) -> Result<Ext2> {
        let image = self.disk.written.0.lock().clone();
        Self::new(&self.runtime, image).mount().await
    }

    /// The free blocks and inodes, as the superblock on the disk has them.
    fn free_counts(&self) -> Vec<u8> {
        self.disk.written.0.lock()[1024 + 12..][..8].into()
    }
}

/// Runs a test on an empty file system of 1 MiB.
#[track_caller]
fn on_ext2(test: impl AsyncFnOnce(Ext2, &Bench) -> Result<()>) {
    let mut executor = Executor::simulated(0);
    let bench = Bench::new(&executor.runtime(), blank_ext2(1024, 128));
    let test = async { test(bench.mount().await?, &bench).await };
    executor.block_on(test).unwrap().unwrap();
}

async fn make(fs: &mut Ext2, path: &str, new: New<'_>) -> Result<Node> {
    let (directory, name) = path::locate(fs, path.as_bytes()).await?;
    fs.create(directory, &name, new).await
}

async fn make_file(fs: &mut Ext2, path: &str, bytes: &[u8]) -> Result<Node> {
    let file = make(fs, path, New::File).await?;
    fs.write_all(file, 0, bytes).await.map(|()| file)
}

async fn rename(fs: &mut Ext2, from: &str, to: &str) -> Result<()> {
    let from = path::locate(fs, from.as_bytes()).await?;
    let to = path::locate(fs, to.as_bytes()).await?;
    fs.rename((from.0, &from.1), (to.0, &to.1)).await
}

async fn content(fs: &mut Ext2, path: &str) -> Result<Vec<u8>> {
    let file = path::resolve(fs, path.as_bytes()).await?;
    let mut bytes = vec![0; fs.metadata(file).await?.size as usize];
    assert_eq!(fs.read(file, 0, &mut bytes).await?, bytes.len());
    Ok(bytes)
}

async fn names(fs: &mut Ext2, directory: Node) -> Result<Vec<Vec<u8>>> {
    let (mut all, mut cursor) = (Vec::new(), Cursor::default());
    while let some @ [_, ..] = &fs.list(directory, &mut cursor).await?[..] {
        all.extend_from_slice(some);
    }
    Ok(all)
}

#[test]
fn a_task_may_own_a_file_system() {
    on_ext2(async |mut fs, bench| {
        let task = bench.runtime.spawn(async move {
            make_file(&mut fs, "a", b"text").await?;
            rename(&mut fs, "a", "b").await?;
            fs.unmount().await
        });
        task.await?;
        assert_eq!(content(&mut bench.mount().await?, "b").await?, b"text");
        Ok(())
    });
}

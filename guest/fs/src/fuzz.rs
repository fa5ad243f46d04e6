//! The entry point for fuzzers.

use alloc::sync::Arc;
use alloc::vec::Vec;
use alloc::{format, vec};

use byteorder::{ByteOrder, LittleEndian};
use headcrash_cache::{Cache, Settings};
use headcrash_rt::block::{BlockIo, DeviceId, Geometry, Op, Request};
use headcrash_rt::{Executor, SpinLock};

use crate::{Cursor, Ext2, Ext2Options, FileSystem, Kind, New, Node, Result, path};

pub(crate) const DEVICE: DeviceId = DeviceId(0);
const BLOCK: usize = 1024;
/// Damage can make a tree endless, so the walk ends after so many nodes.
const MAX_NODES: usize = 40;

/// Damages a small ext2, and then tries every operation on it. Each three bytes of `damage` are a
/// little-endian position in the image and the byte to put there.
///
/// Returns the first error, after going on in spite of it.
///
/// # Panics
///
/// If the file system panics or deadlocks.
pub fn ext2(damage: &[u8]) -> Result<()> {
    let disk = Arc::new(RamDisk(SpinLock::new(blank_ext2(128, 32))));
    with_mounted(&disk, populate).expect("the image is sound so far");
    for change in damage.chunks_exact(3) {
        disk.0.lock()[usize::from(LittleEndian::read_u16(change))] = change[2];
    }
    with_mounted(&disk, exercise)
}

fn with_mounted(disk: &Arc<RamDisk>, work: impl AsyncFn(&mut Ext2) -> Result<()>) -> Result<()> {
    let mut executor = Executor::simulated(0);
    let settings = Settings::parse([("profile", "v6"), ("buffers", "8")]);
    let cache = settings.and_then(|it| Cache::new(disk.clone(), executor.runtime(), it));
    let cache = cache.expect("the settings are valid");
    let finished = executor.block_on(async {
        let mut fs = Ext2::mount(&cache, DEVICE, Ext2Options::default()).await?;
        work(&mut fs).await.and(fs.unmount().await)
    });
    finished.expect("the file system deadlocked")
}

async fn populate(fs: &mut Ext2) -> Result<()> {
    let root = fs.root();
    let outer = fs.create(root, b"outer", New::Directory).await?;
    let inner = fs.create(outer, b"inner", New::Directory).await?;
    let sparse = fs.create(inner, b"sparse", New::File).await?;
    for block in [0, 1, 12, 300, 70_000] {
        fs.write_all(sparse, block * BLOCK as u64, b"data").await?;
    }
    for number in 0..5 {
        let name = format!("{number:0200}");
        fs.create(outer, name.as_bytes(), New::File).await?;
    }
    let long = "./".repeat(40) + "outer/inner/sparse";
    for (name, target) in [("short", "outer/inner"), ("long", &long)] {
        let link = New::Symlink(target.as_bytes());
        fs.create(root, name.as_bytes(), link).await?;
    }
    Ok(())
}

async fn exercise(fs: &mut Ext2) -> Result<()> {
    let mut result = path::resolve(fs, b"short/../../long").await.map(drop);
    let mut found = Vec::new();
    result = result.and(walk(fs, &mut found).await);
    for (number, (directory, name)) in found.iter().enumerate().rev() {
        result = result.and(change(fs, *directory, name, number).await);
    }
    result
}

async fn walk(fs: &mut Ext2, found: &mut Vec<(Node, Vec<u8>)>) -> Result<()> {
    let mut directories = vec![fs.root()];
    while let Some(directory) = directories.pop() {
        let mut cursor = Cursor::default();
        while found.len() < MAX_NODES
            && let names @ [_, ..] = &fs.list(directory, &mut cursor).await?[..]
        {
            for name in names {
                found.push((directory, name.clone()));
                if let Some(node) = fs.lookup(directory, name).await? {
                    match fs.metadata(node).await?.kind {
                        Kind::Directory => directories.push(node),
                        Kind::Symlink => drop(fs.read_link(node).await?),
                        Kind::File => read_some(fs, node).await?,
                        Kind::Special(_) => {}
                    }
                }
            }
        }
    }
    Ok(())
}

async fn read_some(fs: &mut Ext2, file: Node) -> Result<()> {
    let (mut bytes, mut position) = (vec![0; 2 * BLOCK], 0);
    for _ in 0..8 {
        if let Some(data) = fs.next_data(file, position).await? {
            fs.read(file, data.start, &mut bytes).await?;
            fs.read_direct(file, data.start, &mut bytes).await?;
            position = data.end;
        }
    }
    Ok(())
}

async fn change(fs: &mut Ext2, directory: Node, name: &[u8], number: usize) -> Result<()> {
    let Some(node) = fs.lookup(directory, name).await? else {
        return Ok(());
    };
    match fs.metadata(node).await?.kind {
        Kind::File => {
            fs.write_all(node, 11 * BLOCK as u64, &[1; 2 * BLOCK])
                .await?;
            fs.write_direct(node, 100, &[2; BLOCK]).await?;
            fs.truncate(node, 300 * BLOCK as u64 + 1).await?;
        }
        Kind::Directory => {
            fs.create(node, b"new", New::Directory).await?;
            fs.remove(node, b"new").await?;
        }
        _ => {}
    }
    fs.fsync(node).await?;
    let moved = format!("moved-{number}");
    let to = (fs.root(), moved.as_bytes());
    fs.rename((directory, name), to).await?;
    fs.remove(to.0, to.1).await
}

pub(crate) struct RamDisk(pub(crate) SpinLock<Vec<u8>>);

impl BlockIo for RamDisk {
    fn geometry(&self, _device: DeviceId) -> Option<Geometry> {
        Some(Geometry {
            sector_size: 512,
            sectors: self.0.lock().len() as u64 / 512,
        })
    }

    fn submit(&self, mut request: Request) {
        let mut image = self.0.lock();
        let bytes = &mut image[request.position as usize..][..request.buffer.len()];
        match request.op {
            Op::Read => request.buffer.copy_from_slice(bytes),
            Op::Write => bytes.copy_from_slice(&request.buffer),
            Op::Flush => {}
        }
        drop(image);
        request.complete(Ok(()));
    }
}

/// An empty ext2 of one group, with blocks of 1 KiB. `inodes` is a multiple of 8.
pub(crate) fn blank_ext2(blocks: usize, inodes: usize) -> Vec<u8> {
    const RESERVED_INODES: usize = 10;
    let (block_bitmap, inode_bitmap, inode_table) = (3, 4, 5);
    let root_block = inode_table + inodes * 128 / BLOCK;
    let (free_blocks, free_inodes) = (blocks - 1 - root_block, inodes - RESERVED_INODES);

    let mut image = vec![0; blocks * BLOCK];
    let mut put = |position: usize, words: &[usize]| {
        for (index, &word) in words.iter().enumerate() {
            LittleEndian::write_u32(&mut image[position + 4 * index..], word as u32);
        }
    };
    // The superblock: counts, geometry, signature and state, then revision 1 and its features.
    put(BLOCK, &[inodes, blocks, 0, free_blocks, free_inodes]);
    put(BLOCK + 20, &[1, 0, 0, 8192, 8192, inodes]);
    put(BLOCK + 56, &[0x1_EF53]);
    put(BLOCK + 76, &[1, 0, RESERVED_INODES + 1, 128, 0, 2, 3]);
    // The group's descriptor.
    put(2 * BLOCK, &[block_bitmap, inode_bitmap, inode_table]);
    put(2 * BLOCK + 12, &[free_inodes << 16 | free_blocks, 1]);
    // The root's inode, and its records for `.` and `..`.
    let root = inode_table * BLOCK + 128;
    put(root, &[0o4_0755, BLOCK, 0, 0, 0, 0, 2 << 16, 2]);
    put(root + 40, &[root_block]);
    let records = [2, 0x0201_000C, 0x2E, 2, 0x0202_03F4, 0x2E2E];
    put(root_block * BLOCK, &records);

    for (bitmap, used) in [(block_bitmap, root_block), (inode_bitmap, RESERVED_INODES)] {
        (0..used).for_each(|bit| image[bitmap * BLOCK + bit / 8] |= 1 << (bit % 8));
    }
    image
}

//! A disk through its public interface.

mod cache;
mod images;
mod log;
mod qcow2;
mod signatures;

use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use headcrash_disk::{Disk, Durability, LogPosition, OpenOptions};
use tempfile::TempDir;

fn options(adjust: impl FnOnce(&mut OpenOptions)) -> OpenOptions {
    let mut options = OpenOptions::default();
    adjust(&mut options);
    options
}

fn open(path: &Path) -> Disk {
    Disk::open(path, &OpenOptions::default()).unwrap()
}

fn refusal(path: &Path) -> String {
    Disk::open(path, &OpenOptions::default())
        .unwrap_err()
        .to_string()
}

fn file(directory: &TempDir, name: &str, content: &[u8]) -> PathBuf {
    let path = directory.path().join(name);
    std::fs::write(&path, content).unwrap();
    path
}

fn shell(directory: &TempDir, script: &str) -> Output {
    Command::new("sh")
        .args(["-ec", script])
        .current_dir(directory)
        .output()
        .unwrap()
}

fn succeed(directory: &TempDir, script: &str) {
    let output = shell(directory, script);
    assert!(output.status.success(), "{script}: {output:?}");
}

fn write(disk: &mut Disk, offset: u64, data: &[u8]) {
    disk.write(offset, data, Durability::Cached, LogPosition::default())
        .unwrap();
}

fn read(disk: &mut Disk, offset: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0xEE; len];
    disk.read(offset, &mut data).unwrap();
    data
}

/// Gives `disk` random commands by every path, checking each read against `model`, its content.
fn exercise(disk: &mut Disk, model: &mut [u8], seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let sector = disk.sector_size() as usize;
    let now = LogPosition::default();
    for _ in 0..1500 {
        let start = random.usize(..model.len() / sector) * sector;
        let longest = if random.u8(..10) == 0 { 200 } else { 9 };
        let end = model.len().min(start + random.usize(1..longest) * sector);
        let (offset, expected) = (start as u64, &mut model[start..end]);
        let mut data = vec![0; expected.len()];
        random.fill(&mut data);
        let piece = random.usize(7..3000);
        let slices = |data| {
            <[u8]>::chunks_mut(data, piece)
                .map(Into::into)
                .collect::<Vec<_>>()
        };
        match random.u8(..100) {
            0 => disk.flush().unwrap(),
            1..3 => {
                disk.write(offset, &data, Durability::Durable, now).unwrap();
                expected.copy_from_slice(&data);
            }
            3..12 => {
                disk.trim(offset, data.len() as u64, now).unwrap();
                expected.fill(0);
            }
            12..55 => {
                expected.copy_from_slice(&data);
                if !disk.try_write(offset, &slices(&mut data)) {
                    write(disk, offset, expected);
                }
            }
            _ => {
                if disk.try_read(offset, &slices(&mut data)).unwrap() {
                    assert!(data == expected, "seed {seed}: try_read at {offset}");
                }
                assert!(
                    read(disk, offset, data.len()) == expected,
                    "seed {seed}: read at {offset}"
                );
            }
        }
    }
    let mut listed = vec![0; model.len()];
    let list = |offset, data: &[u8]| {
        listed[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    };
    disk.for_each_data(0..disk.size(), list).unwrap();
    assert!(listed == model, "seed {seed}: for_each_data");
}

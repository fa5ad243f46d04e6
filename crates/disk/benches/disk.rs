//! A disk against plain system calls, and its memory: `cargo bench -p headcrash-disk`.

use std::error::Error;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use headcrash_disk::{Disk, Durability, LogPosition, OpenOptions};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const BLOCK: usize = 4096;

/// The mean time of `operation` on random blocks below `size`.
fn time(
    size: u64,
    count: u32,
    mut operation: impl FnMut(u64, &mut [u8]) -> Result<()>,
) -> Result<Duration> {
    let mut random = fastrand::Rng::with_seed(0);
    let mut block = [7; BLOCK];
    let start = Instant::now();
    for _ in 0..count {
        operation(random.u64(..size / BLOCK as u64) * BLOCK as u64, &mut block)?;
    }
    Ok(start.elapsed() / count)
}

fn read(disk: &mut Disk, offset: u64, block: &mut [u8]) -> Result<()> {
    if !disk.try_read(offset, &[block.into()])? {
        disk.read(offset, block)?;
    }
    Ok(())
}

fn write(disk: &mut Disk, offset: u64, block: &mut [u8]) -> Result<()> {
    if !disk.try_write(offset, &[block.into()]) {
        disk.write(offset, block, Durability::Cached, LogPosition::default())?;
    }
    Ok(())
}

fn heap_kib() -> Result<u64> {
    let status = fs::read_to_string("/proc/self/status")?;
    let heap = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    Ok(heap
        .ok_or("no RssAnon")?
        .trim_end_matches("kB")
        .trim()
        .parse()?)
}

fn main() -> Result<()> {
    const HUGE: u64 = 10 << 40;
    const SMALL: u64 = 256 << 20;
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("disk.img");
    let mut options = OpenOptions::default();

    File::create(&path)?.set_len(HUGE)?;
    options.snapshot = true;
    let before = heap_kib()?;
    let mut disk = Disk::open(&path, &options)?;
    time(HUGE, 20_000, |offset, block| read(&mut disk, offset, block))?;
    let reading = heap_kib()? - before;
    time(HUGE, 20_000, |offset, block| {
        write(&mut disk, offset, block)
    })?;
    let writing = heap_kib()? - before - options.cache_bytes as u64 / 1024;
    println!(
        "10 TiB snapshot: {reading} KiB after reads, {writing} KiB beyond the cache after 20,000 scattered writes"
    );
    drop(disk);

    let file = File::options()
        .read(true)
        .write(true)
        .truncate(true)
        .open(&path)?;
    for offset in (0..SMALL).step_by(BLOCK) {
        file.write_all_at(&[1; BLOCK], offset)?;
    }
    let mut disk = Disk::open(&path, &OpenOptions::default())?;
    let reads = [
        time(SMALL, 200_000, |offset, block| {
            read(&mut disk, offset, block)
        })?,
        time(SMALL, 200_000, |offset, block| {
            Ok(file.read_exact_at(block, offset)?)
        })?,
    ];
    let writes = [
        time(SMALL, 200_000, |offset, block| {
            write(&mut disk, offset, block)
        })?,
        time(SMALL, 200_000, |offset, block| {
            Ok(file.write_all_at(block, offset)?)
        })?,
    ];
    for (name, [ours, plain]) in [("read", reads), ("write", writes)] {
        let ratio = ours.div_duration_f64(plain);
        println!("4 KiB random {name}: {ours:.1?}, against {plain:.1?} for p{name} ({ratio:.2}x)");
    }
    Ok(())
}

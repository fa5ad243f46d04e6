//! Many tasks on a pool of a few pages, against plain maps, while the disk fails at random.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use headcrash_cache::{Buffer, Stats, WritebackControl};

use crate::disk::pristine;
use crate::file::{File, FreeList, Path, free_list};
use crate::rig::{DISK, PROFILES, Rig, run_seeded};

const SIZES: [usize; 4] = [512, 1024, 2048, 4096];
/// The sectors that the tasks fight over as buffers. Files lie above them.
const SHARED_SECTORS: u64 = 96;

/// Each shared sector is filled with one byte.
#[derive(Default)]
struct Sectors {
    bytes: BTreeMap<u64, u8>,
    held: BTreeSet<u64>,
}

impl Sectors {
    fn byte(&self, sector: u64) -> u8 {
        *self.bytes.get(&sector).unwrap_or(&pristine(sector * 512))
    }

    /// Checks that a power cut now would lose nothing.
    fn assert_durable(&self, rig: &Rig) {
        for sector in 0..SHARED_SECTORS {
            let found = rig.disks.state().durable.read(DISK, sector * 512, 512);
            assert!(
                found == [self.byte(sector); 512],
                "sector {sector} was lost"
            );
        }
    }
}

fn sectors_of(buffer: &Buffer) -> std::ops::Range<u64> {
    let count = buffer.len() as u64 / 512;
    buffer.block() * count..(buffer.block() + 1) * count
}

/// Takes buffers of every size, checks them, and changes some.
async fn use_buffers(rig: Rig, model: Arc<Mutex<Sectors>>, seed: u64, steps: usize) {
    let mut rng = Rng::with_seed(seed);
    for _ in 0..steps {
        let size = rng.choice(SIZES).unwrap();
        let (superblock, blocks) = (rig.superblock(size), SHARED_SECTORS * 512 / size as u64);
        let (block, ahead) = (rng.u64(..blocks), [rng.u64(..blocks), rng.u64(..blocks)]);
        let overwrite = rng.u8(..5) == 0;
        let buffer = match rng.u8(..10) {
            _ if overwrite => superblock.sb_getblk(block).await.ok(),
            0 => superblock.sb_breada(block, ahead).await.ok(),
            1 => match superblock.sb_find_get_block(block) {
                Some(found) => found.lock().await.ok(),
                None => None,
            },
            2 => {
                let patience = Duration::from_micros(rng.u64(..500));
                let read = rig.runtime.timeout(patience, superblock.sb_bread(block));
                read.await.ok().and_then(Result::ok)
            }
            _ => superblock.sb_bread(block).await.ok(),
        };
        let Some(mut buffer) = buffer else {
            continue;
        };
        for (sector, bytes) in sectors_of(&buffer).zip(buffer.chunks(512)) {
            let mut model = model.lock().unwrap();
            assert!(model.held.insert(sector), "sector {sector} has two buffers");
            assert!(
                overwrite || bytes == [model.byte(sector); 512],
                "sector {sector} is stale"
            );
        }
        if rng.bool() {
            rig.runtime
                .sleep(Duration::from_micros(rng.u64(..300)))
                .await;
        }
        let change = (overwrite || rng.bool()).then(|| rng.u8(..));
        for sector in sectors_of(&buffer) {
            let mut model = model.lock().unwrap();
            model.held.remove(&sector);
            model.bytes.extend(change.map(|byte| (sector, byte)));
        }
        if let Some(byte) = change {
            buffer.fill(byte);
            match rng.u8(..6) {
                0 => drop(buffer.bwrite().await),
                1 => buffer.bawrite(),
                _ => buffer.bdwrite().await,
            }
        }
    }
}

/// Syncs, and shakes the cache in every way that must lose nothing.
async fn disturb(rig: Rig, seed: u64, steps: usize) {
    let mut rng = Rng::with_seed(seed);
    for _ in 0..steps {
        rig.runtime
            .sleep(Duration::from_micros(rng.u64(..3_000)))
            .await;
        match rng.u8(..4) {
            0 => drop(rig.cache.sync().await),
            1 => drop(rig.cache.writeback(WritebackControl::default()).await),
            2 => rig.cache.drop_caches(),
            // This takes blocks away from the files that have them.
            _ => drop(
                rig.cache
                    .read(DISK, rng.u64(..400_000), &mut [0; 6_000])
                    .await,
            ),
        }
    }
}

/// A file, and what it should hold.
struct CheckedFile {
    file: File,
    expected: Vec<u8>,
    block_size: usize,
}

impl CheckedFile {
    fn new(rig: &Rig, block_size: usize, number: u64, free: &FreeList) -> Self {
        Self {
            file: File::create(&rig.superblock(block_size), number, free),
            expected: Vec::new(),
            block_size,
        }
    }

    async fn exercise(mut self, rig: Rig, seed: u64, steps: usize) -> Self {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..steps {
            let (position, len) = (rng.usize(..30_000), rng.usize(1..10_000));
            let path = rng
                .choice([Path::Cached, Path::Cached, Path::Direct])
                .unwrap();
            match rng.u8(..10) {
                0..4 => self.write(path, position, &vec![rng.u8(1..); len]).await,
                4..8 => self.read(path, position, len).await,
                8 if self.file.truncate(position as u64).await.is_ok() => {
                    self.expected.resize(position, 0);
                }
                9 if self.file.space.fsync().await.is_ok() => self.assert_durable(&rig),
                _ => {}
            }
        }
        self
    }

    /// Writes until it succeeds, since a direct write that fails may have happened in part.
    async fn write(&mut self, path: Path, mut position: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if let Ok(len) = self.file.write_by(path, position as u64, bytes).await {
                let size = self.expected.len().max(position + len);
                self.expected.resize(size, 0);
                self.expected[position..][..len].copy_from_slice(&bytes[..len]);
                (position, bytes) = (position + len, &bytes[len..]);
            } else {
                // As ext2 does, give back any blocks beyond the end.
                while self
                    .file
                    .truncate(self.expected.len() as u64)
                    .await
                    .is_err()
                {}
            }
        }
    }

    async fn read(&mut self, path: Path, position: usize, len: usize) {
        if let Ok(bytes) = self.file.read_by(path, position as u64, len).await {
            let expected = self.expected.get(position..).unwrap_or_default();
            assert!(
                expected.starts_with(&bytes),
                "{path:?} read at {position} is wrong"
            );
            assert_eq!(bytes.is_empty(), expected.is_empty());
        }
    }

    fn assert_durable(&self, rig: &Rig) {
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

/// Runs all three kinds of task at once, and checks what the disk holds after a last sync.
pub(crate) async fn scenario(rig: Rig, seed: u64, steps: usize) -> Stats {
    let mut rng = Rng::with_seed(seed);
    let block_size = rng.choice(SIZES).unwrap();
    let first = SHARED_SECTORS * 512 / block_size as u64;
    let free = free_list((first..first + 2_000).filter(|_| rng.u8(..5) > 0));
    let model = Arc::new(Mutex::new(Sectors::default()));

    let users = [(); 5].map(|()| rig.spawn(|r| use_buffers(r, model.clone(), rng.u64(..), steps)));
    let writers = [1, 2, 3].map(|number| {
        let file = CheckedFile::new(&rig, block_size, number, &free);
        rig.spawn(|rig| file.exercise(rig, rng.u64(..), steps / 2))
    });
    rig.spawn(|rig| disturb(rig, rng.u64(..), steps / 4)).await;
    for user in users {
        user.await;
    }
    let mut files = Vec::new();
    for writer in writers {
        files.push(writer.await);
    }

    rig.heal();
    // The first reports what failed before.
    let _ = rig.cache.sync().await;
    rig.cache.sync().await.unwrap();
    model.lock().unwrap().assert_durable(&rig);
    files.iter().for_each(|file| file.assert_durable(&rig));
    rig.sleep(20).await;
    rig.cache.stats()
}

/// `HEADCRASH_SEEDS` sets a longer run.
#[test]
fn no_update_is_lost_no_block_has_two_buffers_and_nothing_deadlocks() {
    let seeds = std::env::var("HEADCRASH_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut cases = [[0; 6]; PROFILES.len()];
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(!seed);
        let profile = seed as usize % PROFILES.len();
        let buffers = rng.choice([1, 2, 3, 4, 6, 24]).unwrap();
        let words = format!(
            "profile={} buffers={buffers} flush-interval=5ms dirty-expire=10ms",
            PROFILES[profile]
        );
        println!("seed {seed}: {words}");
        let stats = run_seeded(seed, &words, async |rig| {
            rig.disks.state().latency = 0..rng.choice([1, 3, 1_000]).unwrap();
            rig.disks.state().error_rate = rng.choice([0.0, 0.02, 0.15]).unwrap();
            let stats = scenario(rig.clone(), seed, 100).await;
            rig.cache.drop_caches();
            assert_eq!(rig.cache.stats().cached_pages, 0, "a reference leaked");
            stats
        });
        let Stats {
            hits,
            busy_waits,
            evictions,
            dirty_victims,
            pool_waits,
            errors,
            ..
        } = stats;
        let seen = [
            hits,
            busy_waits,
            evictions,
            dirty_victims,
            pool_waits,
            errors,
        ];
        (cases[profile].iter_mut().zip(seen)).for_each(|(total, seen)| *total += seen);
    }
    for (profile, cases) in PROFILES.into_iter().zip(cases) {
        println!("{profile}: the five cases of getblk, and errors: {cases:?}");
        // Where buffers are written on release, no victim is dirty.
        let occurred = [true, true, true, profile != "minios", true, true];
        assert_eq!(cases.map(|count| count > 0), occurred);
    }
}

//! `bench`: times requests through the queue and the drivers, and hits in the cache.

use alloc::collections::VecDeque;
use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_drivers::DriveInfo;
use headcrash_rt::DmaBuffer;
use headcrash_rt::block::{self, DeviceId, InFlight};
use headcrash_text::counted;

use crate::pattern::{Stamp, UNIT, split_mix};
use crate::{CommandLine, Failure, Guest, Overwrite, Size, Workload};

/// Without `count`, a test ends at the first of these.
const DEFAULT_COUNT: u64 = 2000;
const DEFAULT_BYTES: u64 = 256 << 20;
const DEFAULT_TIME: Duration = Duration::from_secs(1);

const CACHE_HITS: u32 = 100_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mix {
    Read,
    Write,
    /// Reads the first half of the disk and writes the second, so that the order does not matter.
    Mixed,
}

const MIXES: [(&str, Mix); 3] = [
    ("read", Mix::Read),
    ("write", Mix::Write),
    ("mixed", Mix::Mixed),
];

#[derive(Clone, Copy)]
struct Test {
    mix: Mix,
    random: bool,
    size: u64,
    depth: usize,
}

const SMALL_READS: Test = Test {
    mix: Mix::Read,
    random: true,
    size: 4096,
    depth: 1,
};

pub(crate) struct Bench {
    disk: Option<u16>,
    count: Option<u64>,
    /// `None` for the usual set, which writes nothing.
    test: Option<Test>,
    may_overwrite: bool,
}

impl Workload for Bench {
    fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        let mix = line.choice("op", &MIXES)?;
        let random = line.choice("order", &[("random", true), ("sequential", false)])?;
        let size = line.bounded("size", Size(512)..=Size(64 << 20))?;
        let depth = line.bounded("depth", 1..=256)?;
        let chosen = mix.is_some() || random.is_some() || size.is_some() || depth.is_some();
        Ok(Self {
            disk: line.setting("disk")?,
            count: line.bounded("count", 1..=1 << 32)?,
            test: chosen.then_some(Test {
                mix: mix.unwrap_or(SMALL_READS.mix),
                random: random.unwrap_or(SMALL_READS.random),
                size: size.map_or(SMALL_READS.size, |size| size.0),
                depth: depth.unwrap_or(SMALL_READS.depth),
            }),
            may_overwrite: line.setting("overwrite")?.unwrap_or(false),
        })
    }

    fn overwrites(&self) -> Option<Overwrite> {
        let writes = self.test.is_some_and(|test| test.mix != Mix::Read);
        (writes && !self.may_overwrite).then_some(Overwrite {
            workload: "bench",
            disk: self.disk,
            keeps_table: false,
        })
    }

    async fn run(self, guest: &Arc<Guest>) -> Result<String, Failure> {
        let disks = guest.disks(self.disk)?;
        for &(drive, info) in &disks {
            let device = DeviceId::new(drive, 0);
            let on_device = |failure| failure!("{device}: {failure}");
            for test in self.test.map_or_else(|| usual(info), |test| vec![test]) {
                let run = Run::new(guest, device, info, test).map_err(on_device)?;
                run.measure(self.count).await.map_err(on_device)?;
            }
            if self.test.is_none() {
                cache_hits(guest, device).await.map_err(on_device)?;
            }
        }
        Ok(format!("measured {}", counted(disks.len(), "disk")))
    }
}

fn usual(drive: &DriveInfo) -> Vec<Test> {
    let queued = Test {
        depth: drive.depth,
        ..SMALL_READS
    };
    let large = Test {
        random: false,
        size: drive.geometry.bytes().min(1 << 20),
        ..SMALL_READS
    };
    match drive.depth {
        1 => vec![SMALL_READS, large],
        _ => vec![SMALL_READS, queued, large],
    }
}

async fn cache_hits(guest: &Guest, device: DeviceId) -> Result<(), Failure> {
    guest.cache.bread(device, 0).await?;
    let start = guest.machine.runtime.now();
    for _ in 0..CACHE_HITS {
        guest.cache.bread(device, 0).await?;
    }
    let each = ((guest.machine.runtime.now() - start) / CACHE_HITS).as_nanos();
    writeln!(guest.machine, "{device}: cache hit: {each} ns");
    Ok(())
}

/// One test on one disk.
struct Run<'a> {
    guest: &'a Guest,
    device: DeviceId,
    test: Test,
    /// How many requests fit side by side: on the disk, or in each half for a mixed test.
    places: u64,
}

impl<'a> Run<'a> {
    fn new(
        guest: &'a Guest,
        device: DeviceId,
        drive: &DriveInfo,
        test: Test,
    ) -> Result<Self, Failure> {
        let halves = if test.mix == Mix::Mixed { 2 } else { 1 };
        let places = drive.geometry.bytes() / test.size / halves;
        if places == 0 || !test.size.is_multiple_of(drive.geometry.sector_size.into()) {
            let size = Size(test.size);
            return Err(failure!("{size} is not whole sectors that fit the disk"));
        }
        Ok(Self {
            guest,
            device,
            test,
            places,
        })
    }

    async fn measure(&self, count: Option<u64>) -> Result<(), Failure> {
        let runtime = &self.guest.machine.runtime;
        let Test { size, depth, .. } = self.test;
        let allocate = |_| self.guest.io.allocate(size as usize);
        let mut idle: Vec<DmaBuffer> = (0..depth)
            .map(allocate)
            .collect::<Option<_>>()
            .ok_or_else(|| failure!("the buffers need more memory than the machine has"))?;
        // The first touch of a page is slow.
        idle.iter_mut().for_each(|buffer| buffer.fill(0));

        let most = count.unwrap_or(DEFAULT_COUNT.min(DEFAULT_BYTES / size));
        let start = runtime.now();
        let in_time = || count.is_some() || runtime.now() - start < DEFAULT_TIME;
        let (mut issued, mut checksum) = (0, 0_u64);
        let mut in_flight = VecDeque::new();
        loop {
            while issued < most
                && in_time()
                && let Some(buffer) = idle.pop()
            {
                in_flight.push_back(self.issue(issued, buffer));
                issued += 1;
            }
            let Some((request, is_read)) = in_flight.pop_front() else {
                break;
            };
            let (buffer, result) = request.await;
            result?;
            if is_read {
                let words = buffer.as_chunks().0.iter().step_by(UNIT / 8);
                checksum = words.fold(checksum, |sum, &word| {
                    sum.wrapping_add(u64::from_le_bytes(word))
                });
            }
            idle.push(buffer);
        }
        self.report(issued, runtime.now() - start, checksum);
        Ok(())
    }

    /// Starts request number `index`, and says whether it is a read.
    fn issue(&self, index: u64, mut buffer: DmaBuffer) -> (InFlight, bool) {
        let (is_read, first_place, nth) = match self.test.mix {
            Mix::Mixed => (index.is_multiple_of(2), index % 2 * self.places, index / 2),
            mix => (mix == Mix::Read, 0, index),
        };
        let place = if self.test.random {
            split_mix(1, index)
        } else {
            nth
        };
        let position = (first_place + place % self.places) * self.test.size;
        let (io, device) = (&*self.guest.io, self.device);
        if is_read {
            return (block::read_block(io, device, position, buffer), true);
        }
        let stamp = Stamp {
            device,
            position,
            round: 0,
            seed: 0,
        };
        stamp.fill(&mut buffer);
        (block::write_block(io, device, position, buffer), false)
    }

    fn report(&self, requests: u64, elapsed: Duration, checksum: u64) {
        let Test {
            mix, size, depth, ..
        } = self.test;
        let order = if self.test.random {
            "random"
        } else {
            "sequential"
        };
        let micros = elapsed.as_micros().max(1);
        let rate = Size((u128::from(requests * size) * 1_000_000 / micros) as u64);
        writeln!(
            self.guest.machine,
            "{}: {order} {}, {}, depth {depth}: {requests} requests in {micros} us, {rate}/s, \
             checksum {checksum:#x}",
            self.device,
            MIXES[mix as usize].0,
            Size(size),
        );
    }
}

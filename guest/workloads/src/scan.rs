//! `scan`: reads the disks through the cache, and lists the sectors that cannot be read.

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec;
use core::ops::Range;
use core::time::Duration;

use headcrash_cache::PAGE_SIZE;
use headcrash_rt::block::{self, DeviceId, IoError};
use headcrash_text::counted;

use crate::sectors::{Lba, SectorSize};
use crate::{CommandLine, Failure, Guest, Size, Workload};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// A scan of more than this takes minutes at best, so it says at once how to scan less.
const LONG_SCAN: Size = Size(16 << 30);

pub(crate) struct Scan {
    disk: Option<u16>,
    from: Lba,
    to: Lba,
    /// The most unreadable sectors to list.
    limit: u64,
    /// How many unreadable sectors make the run pass.
    expected: u64,
}

impl Workload for Scan {
    fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        let scan = Self {
            disk: line.setting("disk")?,
            from: Lba(line.setting("from")?.unwrap_or(0)),
            to: Lba(line.setting("to")?.unwrap_or(u64::MAX)),
            limit: line.bounded("limit", 1..=u64::MAX)?.unwrap_or(10_000),
            expected: line.setting("unreadable")?.unwrap_or(0),
        };
        match scan.from <= scan.to {
            true => Ok(scan),
            false => Err(failure!("from={} is after to={}", scan.from, scan.to)),
        }
    }

    async fn run(self, guest: &Arc<Guest>) -> Result<String, Failure> {
        let (mut bytes, mut disks, mut unreadable) = (0_u64, 0, 0);
        for (drive, info) in guest.disks(self.disk)? {
            let sectors = self.from..Lba(info.geometry.sectors).min(self.to.next());
            if sectors.is_empty() {
                continue;
            }
            let mut scanner = Scanner {
                guest,
                device: DeviceId::new(drive, 0),
                sector_size: SectorSize::of(info.geometry),
                unreadable,
                limit: self.limit,
            };
            scanner.scan(sectors.clone()).await?;
            unreadable = scanner.unreadable;
            bytes += scanner.sector_size.size_of(sectors).0;
            disks += 1;
        }
        let scanned = format!("{} on {}", Size(bytes), counted(disks, "disk"));
        let found = format!("{} in {scanned}", counted(unreadable, "unreadable sector"));
        match (unreadable, self.expected) {
            _ if disks == 0 => Err(failure!("from={} is past the last sector", self.from)),
            (0, 0) => Ok(format!("read every sector of {scanned}")),
            (_, 0) => Err(Failure(found)),
            (_, expected) if unreadable == expected => Ok(format!("{found}, as expected")),
            (_, expected) => Err(failure!("{found}, but expected {expected}")),
        }
    }
}

struct Scanner<'a> {
    guest: &'a Guest,
    device: DeviceId,
    sector_size: SectorSize,
    unreadable: u64,
    limit: u64,
}

impl Scanner<'_> {
    async fn scan(&mut self, sectors: Range<Lba>) -> Result<(), Failure> {
        let runtime = &self.guest.machine.runtime;
        let sector_size = self.sector_size;
        let mut page = vec![0; PAGE_SIZE];
        let size = sector_size.size_of(sectors.clone());
        if size > LONG_SCAN {
            let (machine, device) = (&self.guest.machine, self.device);
            writeln!(
                machine,
                "{device}: reading all {size}; from=LBA and to=LBA choose a part"
            );
        }
        let started = runtime.now();
        let mut next_report = started + PROGRESS_INTERVAL;
        let mut lba = sectors.start;
        while lba < sectors.end {
            let end = sector_size.next_page(lba).min(sectors.end);
            let bytes = &mut page[..sector_size.size_of(lba..end).0 as usize];
            let position = sector_size.position_of(lba);
            let read = self.guest.cache.read(self.device, position, bytes).await;
            if read.is_err() {
                self.one_by_one(lba, bytes).await?;
            }
            lba = end;
            let now = runtime.now();
            if now >= next_report {
                let done = sector_size.size_of(sectors.start..lba);
                let left = sector_size.size_of(lba..sectors.end);
                self.report(done, left, now - started);
                next_report = now + PROGRESS_INTERVAL;
            }
        }
        Ok(())
    }

    /// The cache fails a whole block, so this asks the queue for each of its sectors.
    async fn one_by_one(&mut self, first: Lba, bytes: &mut [u8]) -> Result<(), Failure> {
        let (guest, device) = (self.guest, self.device);
        for (lba, sector) in self.sector_size.split(first, bytes) {
            let position = self.sector_size.position_of(lba);
            let read = block::read_bytes(&*guest.io, device, position, sector);
            match read.await {
                Ok(()) => continue,
                Err(error @ (IoError::NoDevice | IoError::Offline)) => {
                    return Err(failure!("{device} is gone, at LBA {lba}: {error}"));
                }
                Err(_) if self.unreadable == self.limit => {
                    let limit = self.limit;
                    return Err(failure!(
                        "more than limit={limit} sectors are unreadable; \
                         `scan disk={} from={lba}` goes on",
                        device.drive()
                    ));
                }
                Err(IoError::Media { .. }) => {
                    writeln!(
                        guest.machine,
                        "{device}: unreadable LBA {lba} (media error)"
                    );
                }
                Err(error) => writeln!(guest.machine, "{device}: unreadable LBA {lba} ({error})"),
            }
            self.unreadable += 1;
        }
        Ok(())
    }

    fn report(&self, done: Size, left: Size, elapsed: Duration) {
        let millis = elapsed.as_millis() * u128::from(left.0) / u128::from(done.0);
        let minutes = millis.div_ceil(60_000);
        writeln!(
            self.guest.machine,
            "{}: {done} read, {left} to go, about {minutes} min",
            self.device,
        );
    }
}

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

use crate::{CommandLine, Failure, Guest, Size, Workload};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);
/// A scan of more than this takes minutes at best, so it says at once how to scan less.
const LONG_SCAN: Size = Size(16 << 30);

pub(crate) struct Scan {
    disk: Option<u16>,
    from: u64,
    to: u64,
    /// The most unreadable sectors to list.
    limit: u64,
    /// How many unreadable sectors make the run pass.
    expected: u64,
}

impl Workload for Scan {
    fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        let scan = Self {
            disk: line.setting("disk")?,
            from: line.setting("from")?.unwrap_or(0),
            to: line.setting("to")?.unwrap_or(u64::MAX),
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
            let sectors = self.from..info.geometry.sectors.min(self.to.saturating_add(1));
            if sectors.is_empty() {
                continue;
            }
            let mut scanner = Scanner {
                guest,
                device: DeviceId::new(drive, 0),
                sector_size: info.geometry.sector_size.into(),
                unreadable,
                limit: self.limit,
            };
            scanner.scan(sectors.clone()).await?;
            unreadable = scanner.unreadable;
            bytes += (sectors.end - sectors.start) * scanner.sector_size;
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
    sector_size: u64,
    unreadable: u64,
    limit: u64,
}

impl Scanner<'_> {
    async fn scan(&mut self, sectors: Range<u64>) -> Result<(), Failure> {
        let runtime = &self.guest.machine.runtime;
        let per_page = PAGE_SIZE as u64 / self.sector_size;
        let mut page = vec![0; PAGE_SIZE];
        let size = Size((sectors.end - sectors.start) * self.sector_size);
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
            let end = (lba + 1).next_multiple_of(per_page).min(sectors.end);
            let bytes = &mut page[..((end - lba) * self.sector_size) as usize];
            let position = lba * self.sector_size;
            let read = self.guest.cache.read(self.device, position, bytes).await;
            if read.is_err() {
                self.one_by_one(lba..end, bytes).await?;
            }
            lba = end;
            let now = runtime.now();
            if now >= next_report {
                self.report(lba - sectors.start, sectors.end - lba, now - started);
                next_report = now + PROGRESS_INTERVAL;
            }
        }
        Ok(())
    }

    /// The cache fails a whole block, so this asks the queue for each of its sectors.
    async fn one_by_one(&mut self, sectors: Range<u64>, bytes: &mut [u8]) -> Result<(), Failure> {
        let (guest, device) = (self.guest, self.device);
        for (lba, sector) in sectors.zip(bytes.chunks_mut(self.sector_size as usize)) {
            let read = block::read_bytes(&*guest.io, device, lba * self.sector_size, sector);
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

    fn report(&self, done: u64, left: u64, elapsed: Duration) {
        let minutes = (elapsed.as_millis() * u128::from(left) / u128::from(done)).div_ceil(60_000);
        writeln!(
            self.guest.machine,
            "{}: {} read, {} to go, about {minutes} min",
            self.device,
            Size(done * self.sector_size),
            Size(left * self.sector_size),
        );
    }
}

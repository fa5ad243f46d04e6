//! The storage stack that a workload runs on, and its settings.

use alloc::string::{String, ToString};
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_cache::{Cache, PAGE_SIZE, Profile};
use headcrash_drivers::{AtaDrive, DriveInfo, Interrupts};
use headcrash_queue::Queue;
use headcrash_queue::partition::Table;
use headcrash_rt::Machine;
use headcrash_rt::block::{BlockIo, DeviceId};
use headcrash_text::counted;

use crate::value::Size;
use crate::{CommandLine, Failure};

/// The settings that every workload has.
pub(crate) struct Settings {
    pub(crate) drivers: headcrash_drivers::Settings,
    queue: headcrash_queue::Settings,
    cache: headcrash_cache::Settings,
}

impl Settings {
    pub(crate) fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        let mut pairs = Vec::new();
        for &key in headcrash_cache::Settings::KEYS {
            pairs.extend(line.setting::<String>(key)?.map(|value| (key, value)));
        }
        let pairs = pairs.iter().map(|(key, value)| (*key, value.as_str()));
        let cache = headcrash_cache::Settings::parse(pairs)?;

        let mut queue = headcrash_queue::Settings::default();
        let predates_merging = matches!(cache.profile, Profile::Minios | Profile::V6);
        queue.merge = line.setting("merge")?.unwrap_or(!predates_merging);
        queue.retries = line.bounded("retries", 0..=100)?.unwrap_or(queue.retries);
        queue.timeout = line.setting("timeout")?.unwrap_or(queue.timeout);
        if queue.timeout == Duration::ZERO {
            return Err(failure!("timeout must be more than 0"));
        }
        let deadline = line.setting("write-deadline")?;
        queue.write_deadline = deadline.unwrap_or(queue.write_deadline);

        let mut drivers = headcrash_drivers::Settings::default();
        let kinds = [("msi", Interrupts::Msi), ("intx", Interrupts::Intx)];
        drivers.interrupts = line.choice("irq", &kinds)?.unwrap_or(drivers.interrupts);
        drivers.ncq = line.setting("ncq")?.unwrap_or(drivers.ncq);
        drivers.lba48 = line.setting("lba48")?.unwrap_or(drivers.lba48);
        drivers.unplug_wait = line.setting("unplug-wait")?.unwrap_or(drivers.unplug_wait);
        drivers.timeout = drivers.timeout.max(queue.timeout);
        Ok(Self {
            drivers,
            queue,
            cache,
        })
    }
}

/// What a workload is given.
pub(crate) struct Guest {
    pub(crate) machine: Machine,
    pub(crate) queue: Arc<Queue>,
    /// The queue again, as the uncached path.
    pub(crate) io: Arc<dyn BlockIo>,
    pub(crate) cache: Cache,
}

impl Guest {
    /// Lists the drives, and puts a queue and a cache on them.
    pub(crate) fn new(
        machine: &Machine,
        mut settings: Settings,
        drives: Vec<AtaDrive>,
    ) -> Result<Self, Failure> {
        let (runtime, dma) = (&machine.runtime, machine.platform.dma());
        let queue = Arc::new(Queue::new(runtime, dma, settings.queue, drives));
        for (number, drive) in queue.drives() {
            let DriveInfo { place, mode, .. } = drive;
            let (size, sector) = (Size(drive.geometry.bytes()), drive.geometry.sector_size);
            writeln!(
                machine,
                "disk {number}: {place}, {size} in {sector}-byte sectors, {mode}"
            );
        }
        // The profile's own size shrinks to fit a small machine. Any other is kept or refused.
        let pages = &mut settings.cache.pages;
        if *pages == headcrash_cache::Settings::of(settings.cache.profile).pages {
            let fitting = (dma.available() / 2 / PAGE_SIZE).min(*pages);
            *pages = fitting.max(settings.cache.min_pages.unwrap_or(0));
        }
        Ok(Self {
            machine: machine.clone(),
            io: queue.clone(),
            cache: Cache::new(queue.clone(), runtime.clone(), settings.cache)?,
            queue,
        })
    }

    /// Every disk, or `only` one.
    pub(crate) fn disks(&self, only: Option<u16>) -> Result<Vec<(u16, &DriveInfo)>, Failure> {
        let mut disks: Vec<_> = self.queue.drives().collect();
        let all = counted(disks.len(), "disk");
        disks.retain(|&(number, _)| only.is_none_or(|only| only == number));
        match only {
            Some(only) if disks.is_empty() => {
                Err(failure!("there is no disk {only}: the machine has {all}"))
            }
            _ => Ok(disks),
        }
    }

    pub(crate) async fn partition_table(&self, drive: u16) -> Result<Table, Failure> {
        let table = self.queue.read_partitions(drive).await;
        table.map_err(|error| failure!("disk {drive}: {error}"))
    }

    /// A disk's partitions, or the whole of it if it has none.
    pub(crate) async fn volumes(&self, drive: u16) -> Result<Vec<DeviceId>, Failure> {
        let partitions = self.partition_table(drive).await?.partitions;
        let devices = partitions.iter().map(|p| DeviceId::new(drive, p.number));
        Ok(match partitions.len() {
            0 => vec![DeviceId::new(drive, 0)],
            _ => devices.collect(),
        })
    }

    /// Prepares for power-off, and prints the counters.
    pub(crate) async fn shut_down(&self) -> Result<(), Failure> {
        let closed = self.queue.close().await;
        writeln!(self.machine, "cache: {}", self.cache.stats());
        writeln!(
            self.machine,
            "cache paths: {}",
            self.cache.stats().details()
        );
        if let by_cpu @ [_, _, ..] = &self.cache.hits_by_cpu()[..] {
            let hits = Vec::from_iter(by_cpu.iter().map(u64::to_string));
            writeln!(self.machine, "cache hits by CPU: {}", hits.join(", "));
        }
        writeln!(self.machine, "queue: {}", self.queue.stats());
        if let by_device @ [_, _, ..] = &self.queue.errors()[..] {
            for &(device, errors) in by_device {
                writeln!(self.machine, "{device}: {}", counted(errors, "error"));
            }
        }
        closed.map_err(|(device, error)| failure!("{device}: cannot flush: {error}"))
    }
}

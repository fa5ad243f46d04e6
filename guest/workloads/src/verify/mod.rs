//! `verify`: several tasks write through the cache, sync, drop the cache and read back.
//!
//! It does so twice, with different data, so that what an earlier run left behind cannot hide a
//! lost write.

mod pass;
mod volume;

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;

use headcrash_queue::partition::Table;
use headcrash_text::counted;

use self::pass::{Action, Pass};
use self::volume::Volume;
use crate::{CommandLine, Failure, Guest, Overwrite, Size, Workload};

const ROUNDS: u32 = 2;
const DMA_BYTES: u64 = 1 << 20;
/// Under some hypervisors every word written to the data port is an exit.
const PIO_BYTES: u64 = 128 << 10;

pub(crate) struct Verify {
    disk: Option<u16>,
    size: Option<Size>,
    tasks: Option<usize>,
    seed: u64,
    /// Write nothing, and expect what an earlier run had synced in this round.
    synced: Option<u32>,
    may_overwrite: bool,
}

impl Workload for Verify {
    fn parse(line: &mut CommandLine) -> Result<Self, Failure> {
        Ok(Self {
            disk: line.setting("disk")?,
            size: line.bounded("size", Size(16 << 10)..=Size(4 << 30))?,
            tasks: line.bounded("tasks", 1..=256)?,
            seed: line.setting("seed")?.unwrap_or(0),
            synced: line.bounded("synced", 1..=ROUNDS)?,
            may_overwrite: line.setting("overwrite")?.unwrap_or(false),
        })
    }

    fn overwrites(&self) -> Option<Overwrite> {
        (self.synced.is_none() && !self.may_overwrite).then_some(Overwrite {
            workload: "verify",
            disk: self.disk,
            keeps_table: true,
        })
    }

    async fn run(self, guest: &Arc<Guest>) -> Result<String, Failure> {
        let (mut tables, mut volumes) = (Vec::new(), Vec::new());
        for (drive, info) in guest.disks(self.disk)? {
            // Twice, since one misread bit could send the writes to the wrong place.
            let table = guest.partition_table(drive).await?;
            expect_table(guest, drive, &table).await?;
            let default = if info.uses_dma { DMA_BYTES } else { PIO_BYTES };
            let bytes = self.size.map_or(default, |size| size.0);
            let found = Volume::all(drive, info.geometry, &table, bytes)?;
            volumes.extend(found.into_iter().map(Arc::new));
            tables.push((drive, table));
        }
        let bytes = Size(volumes.iter().map(|volume| volume.written()).sum());
        let partitions = tables
            .iter()
            .map(|(_, table)| table.partitions.len() as u64);
        let disks = counted(tables.len(), "disk");
        let place = match partitions.sum() {
            0 => disks,
            partitions => format!("{disks} with {}", counted(partitions, "partition")),
        };

        if let Some(round) = self.synced {
            let action = Action::Check(round..=ROUNDS);
            self.everywhere(guest, &volumes, action).await?;
            return Ok(format!("{bytes} on {place} are of round {round} or later"));
        }
        for round in 1..=ROUNDS {
            self.round(guest, &volumes, round).await?;
        }
        for (drive, table) in tables.iter().filter(|(_, t)| !t.partitions.is_empty()) {
            expect_table(guest, *drive, table).await?;
        }
        let tasks = counted(self.tasks(guest) * volumes.len(), "task");
        Ok(format!(
            "{tasks} wrote {bytes} to {place} twice, and read it back from cache and disk"
        ))
    }
}

impl Verify {
    /// On each volume.
    fn tasks(&self, guest: &Guest) -> usize {
        (self.tasks).unwrap_or(guest.machine.runtime.cpu_count().max(4))
    }

    async fn round(
        &self,
        guest: &Arc<Guest>,
        volumes: &[Arc<Volume>],
        round: u32,
    ) -> Result<(), Failure> {
        let check = Action::Check(round..=round);
        self.everywhere(guest, volumes, Action::Write(round))
            .await?;
        self.everywhere(guest, volumes, check.clone()).await?;
        for device in volumes.iter().map(|volume| volume.device) {
            let synced = guest.cache.sync_dev(device).await;
            synced.map_err(|error| failure!("{device}: cannot sync: {error}"))?;
            if round == ROUNDS {
                guest.cache.invalidate_buffers(device).await;
            }
        }
        writeln!(guest.machine, "round {round} synced");
        guest.cache.drop_caches();
        self.everywhere(guest, volumes, check).await
    }

    /// Runs `action` on all volumes at once, and waits for every task.
    async fn everywhere(
        &self,
        guest: &Arc<Guest>,
        volumes: &[Arc<Volume>],
        action: Action,
    ) -> Result<(), Failure> {
        let mut running = Vec::new();
        for volume in volumes {
            for task in 0..self.tasks(guest) {
                let pass = Pass {
                    guest: guest.clone(),
                    volume: volume.clone(),
                    seed: self.seed,
                };
                let share = pass.run(action.clone(), task, self.tasks(guest));
                running.push(guest.machine.runtime.spawn(share));
            }
        }
        let mut result = Ok(());
        for task in running {
            result = result.and(task.await);
        }
        result
    }
}

async fn expect_table(guest: &Guest, drive: u16, table: &Table) -> Result<(), Failure> {
    let same = guest.partition_table(drive).await? == *table;
    same.then_some(()).ok_or_else(|| {
        failure!("disk {drive}: wrong data where the partition table lies: two reads differ")
    })
}

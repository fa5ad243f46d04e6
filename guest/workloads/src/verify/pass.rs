//! One task's share of writing or checking a volume. Stripes take turns at the cache's calls.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt::Display;
use core::ops::{Range, RangeInclusive};

use headcrash_cache::{Error, PAGE_SIZE};
use headcrash_rt::block;

use super::volume::{STRIPE, Volume};
use crate::pattern::Stamp;
use crate::{Failure, Guest};

#[derive(Clone)]
pub(super) enum Action {
    /// Writes this round.
    Write(u32),
    /// Expects any of these rounds.
    Check(RangeInclusive<u32>),
}

pub(super) struct Pass {
    pub(super) guest: Arc<Guest>,
    pub(super) volume: Arc<Volume>,
    pub(super) seed: u64,
}

impl Pass {
    /// Does the share of task number `task` of `tasks`.
    pub(super) async fn run(
        self,
        action: Action,
        task: usize,
        tasks: usize,
    ) -> Result<(), Failure> {
        let stripes = self.volume.stripes.iter().enumerate();
        for (index, &start) in stripes.skip(task).step_by(tasks) {
            let turn = index / tasks + task;
            match &action {
                Action::Write(round) => {
                    let written = self.write_stripe(start, *round, turn).await;
                    written.map_err(|error| self.cannot("write", start, error))?;
                }
                Action::Check(rounds) => {
                    let mut bytes = vec![0; STRIPE as usize];
                    let read = self.read_stripe(start, &mut bytes, turn).await;
                    read.map_err(|error| self.cannot("read", start, error))?;
                    self.compare(start, &bytes, rounds)?;
                }
            }
        }
        match task {
            0 => self.tail(&action).await,
            _ => Ok(()),
        }
    }

    async fn write_stripe(&self, start: u64, round: u32, turn: usize) -> Result<(), Error> {
        let blocks = self.blocks(start);
        for block in blocks.clone() {
            let mut buffer = self.guest.cache.getblk(self.volume.device, block).await?;
            let position = block * buffer.len() as u64;
            self.stamp(position, round).fill(&mut buffer);
            match turn % 4 {
                0 => {
                    buffer.mark_dirty();
                    buffer.brelse().await?;
                }
                1 => buffer.bdwrite().await,
                2 if block + 1 == blocks.end => buffer.bwrite().await?,
                _ => buffer.bawrite(),
            }
        }
        Ok(())
    }

    async fn read_stripe(&self, start: u64, bytes: &mut [u8], turn: usize) -> Result<(), Error> {
        let (cache, device) = (&self.guest.cache, self.volume.device);
        let (blocks, block_size) = (self.blocks(start), self.block_size());
        if turn % 3 == 2 {
            let numbers: Vec<_> = blocks.map(Some).collect();
            let pages = bytes.as_chunks_mut().0;
            for (page, numbers) in pages.iter_mut().zip(numbers.chunks(PAGE_SIZE / block_size)) {
                cache.bread_page(device, numbers, page).await?;
            }
            return Ok(());
        }
        for (block, copy) in blocks.clone().zip(bytes.chunks_mut(block_size)) {
            let buffer = match turn % 3 == 1 && block == blocks.start {
                true => cache.breada(device, block, block + 1..blocks.end).await?,
                false => cache.bread(device, block).await?,
            };
            copy.copy_from_slice(&buffer);
        }
        Ok(())
    }

    /// The tail may be less than a block, so it takes the uncached path.
    async fn tail(&self, action: &Action) -> Result<(), Failure> {
        let (io, device) = (&*self.guest.io, self.volume.device);
        let Range { start, end } = self.volume.tail;
        let mut bytes = vec![0; (end - start) as usize];
        match action {
            Action::Write(round) => {
                self.stamp(start, *round).fill(&mut bytes);
                let written = block::write_bytes(io, device, start, &bytes).await;
                written.map_err(|error| self.cannot("write", start, error))
            }
            Action::Check(rounds) => {
                let read = block::read_bytes(io, device, start, &mut bytes).await;
                read.map_err(|error| self.cannot("read", start, error))?;
                self.compare(start, &bytes, rounds)
            }
        }
    }

    fn compare(
        &self,
        start: u64,
        bytes: &[u8],
        rounds: &RangeInclusive<u32>,
    ) -> Result<(), Failure> {
        for (index, unit) in bytes.as_chunks().0.iter().enumerate() {
            let stamp = |round| self.stamp(start, round).skip(index);
            if !rounds.clone().any(|round| stamp(round).unit() == *unit) {
                let expected = stamp(*rounds.start());
                let (device, lba) = (expected.device, self.volume.lba(expected.position));
                let why = expected.explain(unit);
                return Err(failure!("{device}: wrong data at LBA {lba}: {why}"));
            }
        }
        Ok(())
    }

    fn cannot(&self, verb: &str, start: u64, error: impl Display) -> Failure {
        let (device, lba) = (self.volume.device, self.volume.lba(start));
        failure!("{device}: cannot {verb} the stripe that starts at LBA {lba}: {error}")
    }

    fn stamp(&self, position: u64, round: u32) -> Stamp {
        Stamp {
            device: self.volume.device,
            position,
            round,
            seed: self.seed,
        }
    }

    fn block_size(&self) -> usize {
        self.guest.cache.settings().block_size.bytes()
    }

    fn blocks(&self, start: u64) -> Range<u64> {
        let block_size = self.block_size() as u64;
        start / block_size..(start + STRIPE) / block_size
    }
}

//! The requests of a run, the check of their data, and its clock.
//!
//! Reads go to the first 64 MiB, where each sector starts with its own number. Writes go to the
//! next 64 MiB, and start each sector with its number plus the salt.

use core::time::Duration;

use headcrash_rt::{Machine, Runtime};

pub(crate) const SECTOR: usize = 512;
const HALF: u64 = (64 << 20) / SECTOR as u64;
/// Odd, so that its multiples visit every block before any twice.
const STRIDE: u64 = 0x9E37_79B1;

#[derive(Clone, Copy, Default)]
pub(crate) struct Request {
    pub(crate) lba: u64,
    pub(crate) write: bool,
}

pub(crate) struct Load {
    runtime: Runtime,
    /// Whether even and odd requests write.
    writes: [bool; 2],
    commands: u64,
    pub(crate) sectors: u64,
    salt: u64,
    started: u64,
    /// The reads and the writes among them.
    by_direction: [u64; 2],
    ended: u64,
    /// The first quarter warms up both the guest's memory and the VMM, and is not timed.
    timed: [Duration; 2],
    wrong_sectors: u64,
    failed: u64,
    failed_lba_sum: u64,
}

impl Load {
    pub(crate) fn new(machine: &Machine, op: &str, commands: u64, sectors: u64, salt: u64) -> Self {
        Self {
            runtime: machine.runtime.clone(),
            writes: [op == "write", op != "read"],
            commands,
            sectors,
            salt,
            started: 0,
            by_direction: [0; 2],
            ended: 0,
            timed: [machine.runtime.now(); 2],
            wrong_sectors: 0,
            failed: 0,
            failed_lba_sum: 0,
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.sectors as usize * SECTOR
    }

    /// The next request, with its data in `buffer` if it is a write.
    pub(crate) fn start(&mut self, buffer: &mut [u8]) -> Option<Request> {
        if self.started == self.commands {
            return None;
        }
        let write = self.writes[self.started as usize % 2];
        self.started += 1;
        let index = &mut self.by_direction[usize::from(write)];
        *index += 1;
        let lba = *index * STRIDE * self.sectors % HALF + u64::from(write) * HALF;
        if write {
            for (sector, number) in buffer.chunks_mut(SECTOR).zip(lba + self.salt..) {
                sector[..8].copy_from_slice(&number.to_le_bytes());
            }
        }
        Some(Request { lba, write })
    }

    pub(crate) fn succeeded(&mut self, request: Request, buffer: &[u8]) {
        if !request.write {
            let numbered = buffer.chunks(SECTOR).zip(request.lba..);
            let wrong = numbered.filter(|(sector, number)| sector[..8] != number.to_le_bytes());
            self.wrong_sectors += wrong.count() as u64;
        }
        self.end();
    }

    pub(crate) fn failed_at(&mut self, lba: u64) {
        self.failed += 1;
        self.failed_lba_sum += lba;
        self.end();
    }

    fn end(&mut self) {
        self.ended += 1;
        if self.ended == self.commands / 4 || self.ended == self.commands {
            self.timed = [self.timed[1], self.runtime.now()];
        }
    }

    /// Prints the result, and returns the exit code.
    pub(crate) fn report(&self, machine: &Machine) -> u32 {
        let each =
            (self.timed[1] - self.timed[0]) / (self.commands - self.commands / 4).max(1) as u32;
        writeln!(
            machine,
            "commands={} wrong={} failed={} failed_lba_sum={}\nnanoseconds={}",
            self.ended,
            self.wrong_sectors,
            self.failed,
            self.failed_lba_sum,
            each.as_nanos()
        );
        u32::from(self.wrong_sectors > 0)
    }
}

//! How a run differs from the clean runs.

use headcrash_devices::{CommandResult, Unmended};
use headcrash_disk::{BlockDifference, ExtentMap};
use headcrash_faults::Op;
use xxhash_rust::xxh3::xxh3_64;

use super::console::{CleanConsole, ConsoleChange, Field};
use super::evidence::Evidence;
use super::verdict::{Difference, Sectors};

/// How many differing lines, and runs of sectors, a verdict keeps.
const KEPT_DIFFERENCES: usize = 8;
/// A disk is steady if the clean runs differ in at most this many blocks, such as one with a time.
const STEADY_BLOCKS: usize = 2;

/// Two runs with nothing changed. What differs between them is noise.
pub(super) struct Baseline<'a> {
    pub(super) runs: [&'a Evidence; 2],
    console: CleanConsole<'a>,
}

/// A run against the baseline, less the noise.
pub(super) struct Comparison<'a> {
    pub(super) run: &'a Evidence,
    pub(super) console: ConsoleChange<'a>,
    /// By disk.
    pub(super) disks: Vec<DiskComparison>,
}

pub(super) struct DiskComparison {
    pub(super) blocks: Vec<BlockDifference>,
    /// What failed and was never made good, but for what also fails in a clean run.
    pub(super) unmended: Unmended,
    /// Whether the clean runs leave nearly the same bytes, so that any difference means something.
    pub(super) is_steady: bool,
    pub(super) reads: Footprint,
    pub(super) writes: Footprint,
}

/// The sectors that a run reached, against those that the clean runs reached.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    /// It left out sectors that both clean runs reach.
    pub(super) has_gaps: bool,
    /// It reached sectors that no clean run does.
    pub(super) has_extras: bool,
    /// It moved fewer sectors in all than either clean run.
    pub(super) is_smaller: bool,
}

impl Footprint {
    /// Whether the run did a part of the clean run's work, and nothing in place of the rest.
    pub(super) fn is_partial(self) -> bool {
        self.has_gaps && !self.has_extras
    }
}

impl<'a> Baseline<'a> {
    pub(super) fn new(first: &'a Evidence, second: &'a Evidence) -> Self {
        let output = &first.output;
        let required = &output[..output.floor_char_boundary(output.len() - first.late_output)];
        Self {
            runs: [first, second],
            console: CleanConsole::new(output, required, &second.output),
        }
    }

    pub(super) fn compare(&self, run: &'a Evidence) -> Comparison<'a> {
        Comparison {
            run,
            console: self.console.compare(&run.output),
            disks: Vec::from_iter((0..run.disks.len()).map(|disk| self.compare_disk(run, disk))),
        }
    }

    fn compare_disk(&self, run: &Evidence, disk: usize) -> DiskComparison {
        let mut unmended = run.disks[disk].unmended.clone();
        for usual in self.runs.map(|clean| &clean.disks[disk].unmended) {
            (usual.reads.iter()).for_each(|(sectors, ())| unmended.reads.remove(sectors));
            (usual.writes.iter()).for_each(|(sectors, ())| unmended.writes.remove(sectors));
            (unmended.commands).retain(|kind, _| !usual.commands.contains_key(kind));
        }
        // A write in flight at the end may or may not have landed.
        let mut in_flight = ExtentMap::default();
        let commands = self
            .runs
            .into_iter()
            .chain([run])
            .flat_map(|it| &it.commands);
        for write in commands.filter(|it| {
            (it.disk, it.op, it.result) == (disk, Op::Write, CommandResult::Unfinished)
        }) {
            (write.lba.iter()).for_each(|&lba| in_flight.insert(lba..lba + write.sectors, ()));
        }
        let noise = &self.runs[1].disks[disk].differences;
        let mut blocks = run.disks[disk].differences.clone();
        blocks.retain(|block| {
            let lba = block.offset / run.disks[disk].sector_size;
            let is_noise = noise
                .binary_search_by_key(&block.offset, |it| it.offset)
                .is_ok();
            // A write that failed is lost whatever it held.
            covers(&unmended.writes, lba) || !is_noise && !covers(&in_flight, lba)
        });
        DiskComparison {
            blocks,
            unmended,
            is_steady: noise.len() <= STEADY_BLOCKS,
            reads: self.footprint(run, disk, Op::Read),
            writes: self.footprint(run, disk, Op::Write),
        }
    }

    fn footprint(&self, run: &Evidence, disk: usize, op: Op) -> Footprint {
        let [first, second] = self.runs.map(|clean| clean.sectors(disk, &[op]));
        let ours = run.sectors(disk, &[op]);
        let total = |run: &Evidence| -> u64 {
            let commands = run.of_guest().filter(|it| (it.disk, it.op) == (disk, op));
            commands.map(|command| command.sectors).sum()
        };
        let mut missed = first.iter().flat_map(|(sectors, ())| ours.gaps(sectors));
        let mut new = ours.iter().flat_map(|(sectors, ())| first.gaps(sectors));
        Footprint {
            has_gaps: missed.any(|gap| second.segments(gap).any(|(_, it)| it.is_some())),
            has_extras: new.any(|extra| second.gaps(extra).next().is_some()),
            is_smaller: self.runs.iter().all(|clean| total(run) < total(clean)),
        }
    }
}

pub(super) fn covers(sectors: &ExtentMap<()>, lba: u64) -> bool {
    sectors.gaps(lba..lba + 1).next().is_none()
}

impl DiskComparison {
    /// Whether a read or a write failed, and was never made good.
    pub(super) fn lacks_data(&self) -> bool {
        let Unmended { reads, writes, .. } = &self.unmended;
        reads.iter().chain(writes.iter()).next().is_some()
    }
}

/// A part of what a run has left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Output {
    Number(Field),
    /// All of the lines that the clean console does not have.
    Lines,
    /// A disk's number, and the offset of a block on it.
    Block(usize, u64),
}

impl Comparison<'_> {
    /// Each number and each written block that differs from the clean run's.
    pub(super) fn outputs(&self) -> Vec<Output> {
        let numbers = self.console.altered.keys().copied().map(Output::Number);
        let blocks = self
            .rewritten()
            .map(|(disk, it)| Output::Block(disk, it.offset));
        numbers.chain(blocks).collect()
    }

    /// A hash of that output. `None` if it is the clean run's, or is missing.
    pub(super) fn value(&self, output: Output) -> Option<u64> {
        match output {
            Output::Number(field) => self.console.value(field).map(|it| xxh3_64(it.as_bytes())),
            Output::Lines => Some(&self.console.added)
                .filter(|it| !it.is_empty())
                .map(|it| xxh3_64(it.join("\n").as_bytes())),
            Output::Block(disk, offset) => {
                let blocks = &self.disks[disk].blocks;
                let block = blocks[blocks.binary_search_by_key(&offset, |it| it.offset).ok()?];
                block.is_written.then_some(block.hash)
            }
        }
    }

    /// Each block that the run wrote with other data, with its disk's number.
    pub(super) fn rewritten(&self) -> impl Iterator<Item = (usize, &BlockDifference)> {
        let disks = self.disks.iter().enumerate();
        let blocks =
            disks.flat_map(|(number, disk)| disk.blocks.iter().map(move |it| (number, it)));
        blocks.filter(|(_, block)| block.is_written)
    }

    /// Whether the console has new words, or a number that may be a status.
    pub(super) fn has_new_message(&self) -> bool {
        !self.console.added.is_empty() || self.console.flags().next().is_some()
    }

    pub(super) fn difference(&self) -> Difference {
        let mut sectors: Vec<Sectors> = Vec::new();
        for (disk, comparison) in self.disks.iter().enumerate() {
            let size = self.run.disks[disk].sector_size;
            let mut lbas = Vec::from_iter(comparison.blocks.iter().map(|it| it.offset / size));
            lbas.dedup();
            let runs = lbas.chunk_by(|a, b| a + 1 == *b);
            sectors.extend(runs.take(KEPT_DIFFERENCES).map(|run| Sectors {
                disk,
                lba: run[0],
                sectors: run.len() as u64,
            }));
        }
        sectors.truncate(KEPT_DIFFERENCES);
        let mut disks = self.disks.iter().enumerate();
        let quote = &self.console.quote;
        // Where many lines are lost, the first new ones still show.
        let lost = quote
            .iter()
            .take_while(|line| line.starts_with('-'))
            .count();
        let (lost, others) = quote.split_at(lost);
        let lines = lost.iter().take(KEPT_DIFFERENCES / 2).chain(others);
        Difference {
            unmended: disks
                .find_map(|(disk, it)| Some(format!("{} on disk {disk}", it.unmended.first()?))),
            lines: lines.take(KEPT_DIFFERENCES).cloned().collect(),
            sectors,
        }
    }
}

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
    /// The written blocks that vary anyway, as one with a time does, less the pieces that vary.
    varying: Vec<BlockDifference>,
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
        let trims = |run: &Evidence| run.moved(disk, Op::Trim).next().is_some();
        // A drive may lack TRIM, and then keeps the data that the clean run's dropped.
        let lacks_trim = !run.trial.quirks.is_empty() && trims(self.runs[0]) && !trims(run);
        let is_steady = noise.len() <= STEADY_BLOCKS && !lacks_trim;
        let (mut blocks, mut varying) = (Vec::new(), Vec::new());
        for mut block in run.disks[disk].differences.iter().copied() {
            let lba = block.offset / run.disks[disk].sector_size;
            match block_at(noise, block.offset) {
                // A write that failed is lost whatever it held.
                _ if covers(&unmended.writes, lba) => blocks.push(block),
                _ if covers(&in_flight, lba) => {}
                None => blocks.push(block),
                Some(noise) if is_steady && block.is_written => {
                    for (piece, noise) in block.pieces.iter_mut().zip(noise.pieces) {
                        piece.take_if(|_| noise.is_some());
                    }
                    varying.push(block);
                }
                Some(_) => {}
            }
        }
        DiskComparison {
            blocks,
            varying,
            unmended,
            is_steady,
            reads: self.footprint(run, disk, Op::Read),
            writes: self.footprint(run, disk, Op::Write),
        }
    }

    fn footprint(&self, run: &Evidence, disk: usize, op: Op) -> Footprint {
        let [first, second, ours] = [self.runs[0], self.runs[1], run].map(|run| {
            let mut bytes = ExtentMap::default();
            run.moved(disk, op)
                .for_each(|range| bytes.insert(range, ()));
            bytes
        });
        let total =
            |run: &Evidence| -> u64 { run.moved(disk, op).map(|it| it.end - it.start).sum() };
        let mut missed = first.iter().flat_map(|(sectors, ())| ours.gaps(sectors));
        let mut new = ours.iter().flat_map(|(sectors, ())| first.gaps(sectors));
        Footprint {
            has_gaps: missed.any(|gap| second.segments(gap).any(|(_, it)| it.is_some())),
            has_extras: new.any(|extra| second.gaps(extra).next().is_some()),
            is_smaller: self.runs.iter().all(|clean| total(run) < total(clean)),
        }
    }
}

fn block_at(blocks: &[BlockDifference], offset: u64) -> Option<&BlockDifference> {
    Some(&blocks[blocks.binary_search_by_key(&offset, |it| it.offset).ok()?])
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
    /// The same for a block that varies anyway, and the index of a piece of it that does not.
    Piece(usize, u64, usize),
}

impl Output {
    /// The disk that holds it, unless it is on the console.
    pub(super) fn disk(self) -> Option<usize> {
        match self {
            Output::Block(disk, _) | Output::Piece(disk, ..) => Some(disk),
            Output::Number(_) | Output::Lines => None,
        }
    }
}

impl Comparison<'_> {
    /// Each number and each written block that differs from the clean run's.
    pub(super) fn outputs(&self) -> Vec<Output> {
        let numbers = self.console.altered.keys().copied().map(Output::Number);
        numbers.chain(self.rewritten()).collect()
    }

    /// A hash of that output. `None` if it is the clean run's, or is missing.
    pub(super) fn value(&self, output: Output) -> Option<u64> {
        match output {
            Output::Number(field) => self.console.value(field).map(|it| xxh3_64(it.as_bytes())),
            Output::Lines => Some(&self.console.added)
                .filter(|it| !it.is_empty())
                .map(|it| xxh3_64(it.join("\n").as_bytes())),
            Output::Block(disk, offset) => {
                let block = block_at(&self.disks[disk].blocks, offset)?;
                block.is_written.then_some(block.hash)
            }
            Output::Piece(disk, offset, piece) => {
                block_at(&self.disks[disk].varying, offset)?.pieces[piece].map(u64::from)
            }
        }
    }

    /// Each block, or piece of one, that the run wrote with other data.
    pub(super) fn rewritten(&self) -> impl Iterator<Item = Output> {
        let outputs = self.disks.iter().enumerate().flat_map(|(number, disk)| {
            let blocks = (disk.blocks.iter()).map(move |it| Output::Block(number, it.offset));
            blocks.chain(disk.varying.iter().flat_map(move |it| {
                (0..it.pieces.len()).map(move |piece| Output::Piece(number, it.offset, piece))
            }))
        });
        outputs.filter(|&it| self.value(it).is_some())
    }

    /// Whether the console has new words, or a number that may be a status.
    pub(super) fn has_new_message(&self) -> bool {
        !self.console.added.is_empty() || self.console.flags().next().is_some()
    }

    pub(super) fn difference(&self) -> Difference {
        let mut sectors: Vec<Sectors> = Vec::new();
        for (disk, comparison) in self.disks.iter().enumerate() {
            let size = self.run.disks[disk].sector_size;
            let varying =
                (comparison.varying.iter()).filter(|it| it.pieces.iter().any(Option::is_some));
            let mut lbas = Vec::from_iter(
                comparison
                    .blocks
                    .iter()
                    .chain(varying)
                    .map(|it| it.offset / size),
            );
            lbas.sort_unstable();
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

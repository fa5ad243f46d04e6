//! What a run left on a disk, in a form that outlives its snapshot.

use std::collections::{BTreeMap, HashSet};
use std::io;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use crate::{Disk, ExtentMap};

const BLOCK: usize = 512;
const PIECES: usize = 16;

/// The hash of a block, and short ones of its pieces, which tell a timestamp from the data beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Hashes {
    whole: u64,
    pieces: [u16; PIECES],
}

impl Hashes {
    fn of(block: &[u8]) -> Self {
        let mut pieces = block.chunks(BLOCK / PIECES).map(xxh3_64);
        Self {
            whole: xxh3_64(block),
            pieces: std::array::from_fn(|_| pieces.next().unwrap_or_default() as u16),
        }
    }
}

/// A hash of each block that a run has written. Its size follows their number.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fingerprint {
    touched: ExtentMap<()>,
    /// By offset. Blocks of zeros have none.
    hashes: BTreeMap<u64, Hashes>,
}

impl Disk {
    /// Notes from now on what is written, for [`fingerprint`](Self::fingerprint).
    #[doc(hidden)]
    pub fn track_changes(&mut self) {
        self.touched = Some(ExtentMap::default());
    }

    /// `None` unless changes are tracked.
    #[doc(hidden)]
    pub fn fingerprint(&mut self) -> io::Result<Option<Fingerprint>> {
        let Some(touched) = self.touched.take() else {
            return Ok(None);
        };
        let mut hashes = BTreeMap::new();
        for (range, ()) in touched.iter() {
            hash_blocks(self, range, &mut hashes)?;
        }
        Ok(Some(Fingerprint { touched, hashes }))
    }
}

fn hash_blocks(
    disk: &mut Disk,
    range: Range<u64>,
    into: &mut BTreeMap<u64, Hashes>,
) -> io::Result<()> {
    disk.for_each_data(range, |offset, data| {
        into.extend(
            (offset..)
                .step_by(BLOCK)
                .zip(data.chunks(BLOCK).map(Hashes::of)),
        );
        Ok(())
    })
}

/// A block of 512 bytes in which two runs have left different data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BlockDifference {
    /// Where it starts, in bytes.
    pub offset: u64,
    /// The hash of what this run left.
    pub hash: u64,
    /// The hash of what the other run left.
    pub other_hash: u64,
    /// The hash of each piece that this run left, where the other run left another.
    pub pieces: [Option<u16>; PIECES],
    /// Whether this run wrote it.
    pub is_written: bool,
    /// Whether the other run wrote it.
    pub was_written: bool,
    /// Whether this run left the data that both runs wrote to another block.
    pub is_copy: bool,
}

impl BlockDifference {
    /// The hash that stands for a block of zeros.
    pub const ZEROS: u64 = 0;
}

impl Fingerprint {
    /// The blocks, in order, in which two runs that began with `base` have left other data.
    pub fn differences(&self, other: &Self, base: &mut Disk) -> io::Result<Vec<BlockDifference>> {
        let (ours, theirs) = (self.widened(other, base)?, other.widened(self, base)?);
        let only_theirs = theirs.keys().filter(|offset| !ours.contains_key(offset));
        let zeros = Hashes {
            whole: BlockDifference::ZEROS,
            ..Hashes::of(&[0; BLOCK])
        };
        let mut differences = Vec::new();
        for &offset in ours.keys().chain(only_theirs) {
            let [new, old] = [&ours, &theirs].map(|it| it.get(&offset).unwrap_or(&zeros));
            if new.whole != old.whole {
                let [is_written, was_written] =
                    [self, other].map(|it| it.touched.first_in(&(offset..offset + 1)).is_some());
                differences.push(BlockDifference {
                    offset,
                    hash: new.whole,
                    other_hash: old.whole,
                    pieces: std::array::from_fn(|it| {
                        (new.pieces[it] != old.pieces[it]).then_some(new.pieces[it])
                    }),
                    is_written,
                    was_written,
                    is_copy: false,
                });
            }
        }
        differences.sort_unstable_by_key(|it| it.offset);
        if differences.iter().any(|it| it.is_written) {
            let is_shared =
                |(offset, hash): &(&u64, &Hashes)| other.hashes.get(offset) == Some(hash);
            let shared = HashSet::<u64>::from_iter(
                self.hashes
                    .iter()
                    .filter(is_shared)
                    .map(|(_, hash)| hash.whole),
            );
            (differences.iter_mut()).for_each(|it| it.is_copy = shared.contains(&it.hash));
        }
        Ok(differences)
    }

    /// Its hashes, and those of `base` where only `other` has written.
    fn widened(&self, other: &Self, base: &mut Disk) -> io::Result<BTreeMap<u64, Hashes>> {
        let mut hashes = self.hashes.clone();
        for range in (other.touched.iter()).flat_map(|(range, ())| self.touched.gaps(range)) {
            // A disk that has grown held zeros past its base.
            hash_blocks(base, range.start..range.end.min(base.size()), &mut hashes)?;
        }
        Ok(hashes)
    }
}

//! Reading a log, in constant memory, trusting nothing in it.

use std::io::{self, Read};
use std::ops::Range;

use byteorder::{LE, ReadBytesExt};
use xxhash_rust::xxh3::Xxh3Default;

use super::{Base, CHANGES, LogError, MAGIC, MAX_DISKS, Standing, VERSION, kind};
use crate::disk::MAX_SIZE;
use crate::{Disk, Durability};

/// A write or a trim.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// The disk's number.
    pub disk: usize,
    /// The bytes of the disk that it changes.
    pub range: Range<u64>,
    /// Where in the log's file its data starts. A trim has none.
    pub data_at: Option<u64>,
    /// What its completion promised.
    pub durability: Durability,
    /// How many changes and flushes had completed when the drive was given it.
    pub issued: u64,
    /// How many bytes the console had shown by then. A log before version 3 does not say, so there
    /// it is the console's length when the change ended.
    pub printed: u64,
    /// Whether it is a command that succeeded.
    pub standing: Standing,
}

/// One entry of a log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Record {
    /// A write or a trim ended.
    Change(Change),
    /// A flush of the disk with this number completed.
    Flush(usize),
    /// The guest printed these bytes of the log's file.
    Console(Range<u64>),
}

/// What a log says of its run as a whole.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Trailer {
    /// The run's exit status. A log before version 3 has 0.
    pub status: u8,
    /// The bytes of the log's file that give the reason for that status.
    pub reason: Range<u64>,
    /// Whether queued writes could have landed in orders that the log does not hold.
    pub omits_orders: bool,
}

/// Yields a log's records, each after it has been verified. Stops after an error.
pub struct LogReader<R> {
    input: Checksummed<R>,
    bases: Vec<Base>,
    version: u32,
    position: u64,
    printed: u64,
    trailer: Trailer,
    ended: bool,
}

impl<R: Read> LogReader<R> {
    /// Reads the header. `input` should be buffered.
    pub fn new(input: R) -> Result<Self, LogError> {
        let mut input = Checksummed {
            input,
            checksum: Xxh3Default::new(),
            offset: 0,
        };
        let mut magic = Vec::new();
        input
            .by_ref()
            .take(MAGIC.len() as u64)
            .read_to_end(&mut magic)?;
        if magic != MAGIC {
            return Err(LogError::NotALog);
        }
        let version = input.read_u32::<LE>()?;
        if !(1..=VERSION).contains(&version) {
            return Err(LogError::Version(version));
        }
        let disks = input.read_u32::<LE>()? as usize;
        input.require(disks <= MAX_DISKS, "too many disks")?;
        let bases = (0..disks)
            .map(|_| read_base(&mut input))
            .collect::<Result<_, _>>()?;
        input.verify()?;
        Ok(Self {
            input,
            bases,
            version,
            position: 0,
            printed: 0,
            trailer: Trailer::default(),
            ended: false,
        })
    }

    /// The disks as they were when recording began.
    pub fn bases(&self) -> &[Base] {
        &self.bases
    }

    /// The log's trailer, once every record has been read.
    pub fn trailer(&self) -> &Trailer {
        &self.trailer
    }

    /// Refuses disks that are not the ones on which this log was recorded. Reads all their data.
    pub fn check_bases(&self, disks: &mut [Disk]) -> Result<(), LogError> {
        if disks.len() != self.bases.len() {
            return Err(LogError::DiskCount {
                recorded: self.bases.len(),
                given: disks.len(),
            });
        }
        for (number, (disk, base)) in disks.iter_mut().zip(&self.bases).enumerate() {
            let differs = if disk.size() != base.size {
                "size"
            } else if Base::of(disk).map_err(LogError::Io)?.digest != base.digest {
                "content"
            } else {
                continue;
            };
            return Err(LogError::ForeignBase {
                disk: number,
                differs,
            });
        }
        Ok(())
    }

    fn read_record(&mut self) -> Result<Option<Record>, LogError> {
        let input = &mut self.input;
        let (kind, disk) = (input.read_u8()?, usize::from(input.read_u8()?));
        let mut fields = [0; 3];
        input.read_u64_into::<LE>(&mut fields)?;
        let [offset, len, issued] = fields;
        let printed = match self.version {
            ..3 => self.printed,
            _ => input.read_u64::<LE>()?,
        };
        let data_at = input.offset;
        let change = CHANGES.into_iter().find(|&(code, ..)| code == kind);
        let has_text = kind == kind::CONSOLE || kind == kind::END;
        if change.map_or(has_text, |(_, has_data, ..)| has_data) {
            io::copy(&mut input.by_ref().take(len), &mut io::sink())?;
        }
        input.verify()?;
        match kind {
            kind::CONSOLE => {
                self.printed += len;
                return Ok(Some(Record::Console(data_at..data_at + len)));
            }
            kind::END => {
                input.require(offset <= u8::MAX.into(), "impossible exit status")?;
                self.trailer = Trailer {
                    status: offset as u8,
                    reason: data_at..data_at + len,
                    omits_orders: disk != 0,
                };
                let is_last = input.read(&mut [0])? == 0;
                return input
                    .require(is_last, "data after the end mark")
                    .map(|()| None);
            }
            kind::FLUSH => {}
            _ => input.require(change.is_some(), "unknown kind of record")?,
        }
        input.require(disk < self.bases.len(), "no such disk")?;
        input.require(
            issued <= self.position && printed <= self.printed,
            "a command completes before it is issued",
        )?;
        self.position += 1;
        let Some((_, has_data, durability, standing)) = change else {
            return Ok(Some(Record::Flush(disk)));
        };
        let base = self.bases[disk];
        let range = offset..offset.saturating_add(len);
        let is_aligned = (offset | len).is_multiple_of(base.sector_size.into());
        input.require(
            is_aligned && len > 0 && range.end <= base.size,
            "not whole sectors of the disk",
        )?;
        Ok(Some(Record::Change(Change {
            disk,
            range,
            data_at: has_data.then_some(data_at),
            durability,
            issued,
            printed,
            standing,
        })))
    }
}

impl<R: Read> Iterator for LogReader<R> {
    type Item = Result<Record, LogError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let record = self.read_record().transpose();
        self.ended = !matches!(record, Some(Ok(_)));
        record
    }
}

fn read_base(input: &mut Checksummed<impl Read>) -> Result<Base, LogError> {
    let base = Base {
        size: input.read_u64::<LE>()?,
        sector_size: input.read_u32::<LE>()?,
        physical_sector_size: input.read_u32::<LE>()?,
        digest: input.read_u64::<LE>()?,
    };
    let is_possible = base.size <= MAX_SIZE
        && matches!(base.sector_size, 512 | 4096)
        && base.physical_sector_size > 0
        && base.physical_sector_size.is_multiple_of(base.sector_size);
    input
        .require(is_possible, "impossible disk geometry")
        .map(|()| base)
}

struct Checksummed<R> {
    input: R,
    checksum: Xxh3Default,
    offset: u64,
}

impl<R: Read> Checksummed<R> {
    fn verify(&mut self) -> Result<(), LogError> {
        let stored = self.input.read_u64::<LE>()?;
        self.require(stored == self.checksum.digest(), "wrong checksum")?;
        self.offset += 8;
        Ok(())
    }

    fn require(&self, holds: bool, cause: &'static str) -> Result<(), LogError> {
        if holds {
            Ok(())
        } else {
            Err(LogError::Corrupt {
                offset: self.offset,
                cause,
            })
        }
    }
}

impl<R: Read> Read for Checksummed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.input.read(buffer)?;
        self.checksum.update(&buffer[..len]);
        self.offset += len as u64;
        Ok(len)
    }
}

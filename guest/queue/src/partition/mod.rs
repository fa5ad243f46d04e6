//! Partition tables: MBR with logical partitions, and GPT.

mod gpt;
mod mbr;

use alloc::vec;
use alloc::vec::Vec;
use core::fmt;
use core::pin::pin;
use core::task::{Context, Poll, Waker};

use crc::{CRC_32_ISO_HDLC, Crc};
use headcrash_rt::block::{Geometry, IoError};

use crate::sectors::{Lba, SectorCount, SectorSize};

static CRC32: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

/// A part of a drive. It is never empty, never holds sector 0, and ends within the drive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Partition {
    /// Its number, as Linux gives it: logical partitions start at 5.
    pub number: u16,
    /// Its first sector.
    pub start: u64,
    /// Its length in sectors.
    pub sectors: u64,
}

/// What a drive's partition table says.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Table {
    /// None if the drive has no table. An extended partition is not listed.
    pub partitions: Vec<Partition>,
    /// A checksum of every sector that was read to find them.
    pub checksum: u32,
}

/// Why a partition table cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableError {
    /// One of its sectors cannot be read.
    Io(IoError),
    /// The drive has a GPT, and both copies are damaged.
    DamagedGpt,
}

impl From<IoError> for TableError {
    fn from(error: IoError) -> Self {
        Self::Io(error)
    }
}

impl fmt::Display for TableError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Io(error) => write!(f, "cannot read the partition table: {error}"),
            Self::DamagedGpt => f.write_str("both copies of the GPT are damaged"),
        }
    }
}

impl core::error::Error for TableError {}

/// Reads the table of a drive of `size` bytes, at once. `read_at` fills whole sectors from a
/// position, and returns whether it could.
///
/// # Panics
///
/// If `sector_size` is less than 512.
pub fn parse(
    size: u64,
    sector_size: u32,
    read_at: impl FnMut(u64, &mut [u8]) -> bool + Send,
) -> Result<Table, TableError> {
    assert!(sector_size >= 512, "a sector holds an MBR");
    let geometry = Geometry {
        sector_size,
        sectors: size / u64::from(sector_size),
    };
    match pin!(read(Immediate(read_at), geometry)).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(table) => table,
        Poll::Pending => unreachable!("this source never sleeps"),
    }
}

/// The bytes of a drive.
pub(crate) trait Source: Send {
    fn read(
        &mut self,
        position: u64,
        bytes: &mut [u8],
    ) -> impl Future<Output = Result<(), IoError>> + Send;
}

struct Immediate<F>(F);

impl<F: FnMut(u64, &mut [u8]) -> bool + Send> Source for Immediate<F> {
    async fn read(&mut self, position: u64, bytes: &mut [u8]) -> Result<(), IoError> {
        (self.0)(position, bytes)
            .then_some(())
            .ok_or(IoError::OutOfRange)
    }
}

pub(crate) async fn read(source: impl Source, geometry: Geometry) -> Result<Table, TableError> {
    let mut reader = Reader {
        source,
        sector_size: SectorSize::of(geometry),
        end: Lba(geometry.sectors),
        table: Table::default(),
    };
    match mbr::parse(&reader.sector(Lba(0)).await?) {
        Some(entries) if mbr::protects_gpt(&entries) => gpt::read(&mut reader).await?,
        Some(entries) => mbr::read(&mut reader, entries).await?,
        None => {}
    }
    Ok(reader.table)
}

/// A table in the making.
struct Reader<S> {
    source: S,
    sector_size: SectorSize,
    /// One past the drive's last sector.
    end: Lba,
    table: Table,
}

impl<S: Source> Reader<S> {
    async fn sector(&mut self, lba: Lba) -> Result<Vec<u8>, IoError> {
        self.sectors(lba, SectorCount::ONE).await
    }

    async fn sectors(&mut self, first: Lba, count: SectorCount) -> Result<Vec<u8>, IoError> {
        if first + count > self.end {
            return Err(IoError::OutOfRange);
        }
        let mut bytes = vec![0; self.sector_size.len_of(count)];
        let position = self.sector_size.position_of(first);
        self.source.read(position, &mut bytes).await?;
        self.table.checksum = self.table.checksum.rotate_left(1) ^ CRC32.checksum(&bytes);
        Ok(bytes)
    }

    /// Adds the part of a partition that is on the drive. An entry that starts at sector 0 is a
    /// bare file system's description of itself.
    fn add(&mut self, number: u16, start: Lba, sectors: SectorCount) {
        let sectors = sectors.min(start.until(self.end));
        if start != Lba(0) && sectors != SectorCount::ZERO {
            self.table.partitions.push(Partition {
                number,
                start: start.0,
                sectors: sectors.0,
            });
        }
    }
}

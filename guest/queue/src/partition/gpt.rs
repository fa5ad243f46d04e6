//! The GUID partition table (UEFI 2.10, 5.3).

use byteorder::{ByteOrder, LittleEndian};
use headcrash_rt::block::IoError;

use super::{CRC32, Reader, Source, TableError};
use crate::sectors::{Lba, SectorCount};

const SIGNATURE: &[u8] = b"EFI PART";
const MIN_HEADER_BYTES: usize = 92;
const MIN_ENTRY_BYTES: usize = 128;
/// Room for 4,096 entries, where 128 is usual.
const MAX_ARRAY_BYTES: usize = 512 << 10;

struct Header {
    array_lba: Lba,
    array_bytes: usize,
    array_crc: u32,
    entry_bytes: usize,
}

/// Reads the primary table, or else the backup at the end of the drive.
pub(super) async fn read(reader: &mut Reader<impl Source>) -> Result<(), TableError> {
    let Err(primary) = read_copy(reader, Lba(1)).await else {
        return Ok(());
    };
    let backup = read_copy(reader, Lba(reader.end.0 - 1)).await;
    backup.map_err(|_| match primary {
        TableError::Io(IoError::OutOfRange) => TableError::DamagedGpt,
        other => other,
    })
}

async fn read_copy(reader: &mut Reader<impl Source>, lba: Lba) -> Result<(), TableError> {
    let mut sector = reader.sector(lba).await?;
    let header = parse_header(&mut sector, lba).ok_or(TableError::DamagedGpt)?;
    let count = reader.sector_size.count_for(header.array_bytes);
    let array = reader.sectors(header.array_lba, count).await?;
    let array = &array[..header.array_bytes];
    if CRC32.checksum(array) != header.array_crc {
        return Err(TableError::DamagedGpt);
    }
    for (number, entry) in (1..).zip(array.chunks_exact(header.entry_bytes)) {
        let [first, last] = [32, 40].map(|offset| Lba(LittleEndian::read_u64(&entry[offset..])));
        let has_type = entry[..16] != [0; 16];
        if has_type && first <= last {
            reader.add(number, first, first.until(last + SectorCount::ONE));
        }
    }
    Ok(())
}

fn parse_header(sector: &mut [u8], lba: Lba) -> Option<Header> {
    let [header_bytes, crc, entries, entry_bytes, array_crc] =
        [12, 16, 80, 84, 88].map(|offset| LittleEndian::read_u32(&sector[offset..]));
    let [own_lba, array_lba] =
        [24, 72].map(|offset| Lba(LittleEndian::read_u64(&sector[offset..])));
    // The checksum covers the header with its own field zero.
    sector[16..20].fill(0);
    let covered = sector.get(..header_bytes as usize)?;
    let header = Header {
        array_lba,
        array_bytes: (entries as usize).checked_mul(entry_bytes as usize)?,
        array_crc,
        entry_bytes: entry_bytes as usize,
    };
    let valid = covered.len() >= MIN_HEADER_BYTES
        && covered.starts_with(SIGNATURE)
        && CRC32.checksum(covered) == crc
        && own_lba == lba
        && header.entry_bytes >= MIN_ENTRY_BYTES
        && header.array_bytes <= MAX_ARRAY_BYTES;
    valid.then_some(header)
}

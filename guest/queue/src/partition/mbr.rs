//! The master boot record, and the chain of records in an extended partition.

use alloc::vec::Vec;

use byteorder::{ByteOrder, LittleEndian};
use headcrash_rt::block::IoError;

use super::{Reader, Source};
use crate::sectors::{Lba, SectorCount};

const MBR: Lba = Lba(0);
const ENTRIES: usize = 446;
const ENTRY_BYTES: usize = 16;
const SIGNATURE: [u8; 2] = [0x55, 0xAA];
const FIRST_LOGICAL: u16 = 5;
const MAX_RECORDS: usize = 256;

const TYPE_GPT: u8 = 0xEE;
const TYPES_EXTENDED: [u8; 3] = [0x05, 0x0F, 0x85];

#[derive(Clone, Copy)]
pub(super) struct Entry {
    kind: u8,
    /// How far it starts from sector 0, or from another place in an extended partition.
    offset: SectorCount,
    sectors: SectorCount,
}

impl Entry {
    fn is_extended(&self) -> bool {
        self.sectors != SectorCount::ZERO && TYPES_EXTENDED.contains(&self.kind)
    }

    fn is_data(&self) -> bool {
        self.sectors != SectorCount::ZERO && !self.is_extended()
    }
}

/// A record's entries, or `None` if the sector is something else, such as a FAT boot sector with
/// code where they would be.
pub(super) fn parse(sector: &[u8]) -> Option<[Entry; 4]> {
    let (entries, signature) = sector[ENTRIES..512].as_chunks::<ENTRY_BYTES>();
    let plausible = entries.iter().all(|entry| matches!(entry[0], 0x00 | 0x80));
    (signature == SIGNATURE && plausible).then(|| {
        core::array::from_fn(|index| Entry {
            kind: entries[index][4],
            offset: SectorCount(LittleEndian::read_u32(&entries[index][8..]).into()),
            sectors: SectorCount(LittleEndian::read_u32(&entries[index][12..]).into()),
        })
    })
}

pub(super) fn protects_gpt(entries: &[Entry; 4]) -> bool {
    entries.iter().any(|entry| entry.kind == TYPE_GPT)
}

pub(super) async fn read(
    reader: &mut Reader<impl Source>,
    entries: [Entry; 4],
) -> Result<(), IoError> {
    for (number, entry) in (1..).zip(entries).filter(|(_, entry)| entry.is_data()) {
        reader.add(number, MBR + entry.offset, entry.sectors);
    }
    match entries.into_iter().find(Entry::is_extended) {
        Some(extended) => read_logical(reader, MBR + extended.offset).await,
        None => Ok(()),
    }
}

/// A record's partition counts from the record, and its link from the extended partition's `base`.
async fn read_logical(reader: &mut Reader<impl Source>, base: Lba) -> Result<(), IoError> {
    let mut visited = Vec::from([MBR]);
    let mut number = FIRST_LOGICAL;
    let mut next = Some(base);
    while let Some(record) = next
        && record < reader.end
        && visited.len() <= MAX_RECORDS
        && !visited.contains(&record)
        && let Some(entries) = parse(&reader.sector(record).await?)
    {
        visited.push(record);
        if let Some(data) = entries.into_iter().find(Entry::is_data) {
            reader.add(number, record + data.offset, data.sectors);
            number += 1;
        }
        let link = entries.into_iter().find(Entry::is_extended);
        next = link.map(|link| base + link.offset);
    }
    Ok(())
}

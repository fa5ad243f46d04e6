//! The records in a directory block.
//!
//! A block is a chain of records, each with the distance to the next. Every change here falls in
//! one sector and never moves a sector's first record, so the chain survives a torn write.

use super::field::{U16, U32};

pub(super) const MAX_NAME: usize = 255;

const SECTOR: usize = 512;
const INODE: U32 = U32(0);
const LENGTH: U16 = U16(4);
const NAME_LENGTH: usize = 6;
const TYPE: usize = 7;
const NAME: usize = 8;

/// What a name leads to.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub(super) inode: u32,
    pub(super) record_type: u8,
}

/// Where a record lies in its block.
#[derive(Clone, Copy)]
pub(super) struct Record {
    /// 0 if the record is unused.
    pub(super) inode: u32,
    offset: usize,
    length: usize,
    name_length: usize,
    previous: Option<usize>,
}

/// The chain leaves the block, or a record is too short.
pub(super) struct BrokenChain;

/// The first record, used or not, for which `wanted` is true.
pub(super) fn find(
    block: &[u8],
    mut wanted: impl FnMut(&Record) -> bool,
) -> Result<Option<Record>, BrokenChain> {
    let (mut offset, mut previous) = (0, None);
    while offset < block.len() {
        let header = block.get(offset..offset + NAME).ok_or(BrokenChain)?;
        let record = Record {
            inode: INODE.get(header),
            offset,
            length: LENGTH.get(header).into(),
            name_length: header[NAME_LENGTH].into(),
            previous,
        };
        let lengths = room_for(record.name_length)..=block.len() - offset;
        if !record.length.is_multiple_of(4) || !lengths.contains(&record.length) {
            return Err(BrokenChain);
        }
        if wanted(&record) {
            return Ok(Some(record));
        }
        previous = Some(offset);
        offset += record.length;
    }
    Ok(None)
}

/// Fills a new block with one unused record a sector.
pub(super) fn format(block: &mut [u8]) {
    block.fill(0);
    for sector in block.chunks_mut(SECTOR) {
        LENGTH.set(sector, SECTOR as u16);
    }
}

impl Record {
    /// Its name, if it is in use.
    pub(super) fn name<'a>(&self, block: &'a [u8]) -> Option<&'a [u8]> {
        (self.inode != 0).then(|| &block[self.offset + NAME..][..self.name_length])
    }

    fn used(&self) -> usize {
        match self.inode {
            0 => 0,
            _ => room_for(self.name_length),
        }
    }

    pub(super) fn has_room_for(&self, name: &[u8]) -> bool {
        let in_sector = self.length.min(SECTOR - self.offset % SECTOR);
        self.used() + room_for(name.len()) <= in_sector
    }

    /// Puts a new record in this one's spare room.
    pub(super) fn insert(self, block: &mut [u8], name: &[u8], target: Target) {
        let used = self.used();
        LENGTH.set(&mut block[self.offset..], used as u16);
        let new = &mut block[self.offset + used..];
        LENGTH.set(new, (self.length - used) as u16);
        new[NAME_LENGTH] = name.len() as u8;
        new[NAME..][..name.len()].copy_from_slice(name);
        target.encode(new);
    }

    pub(super) fn redirect(self, block: &mut [u8], target: Target) {
        target.encode(&mut block[self.offset..]);
    }

    pub(super) fn remove(self, block: &mut [u8]) {
        INODE.set(&mut block[self.offset..], 0);
        let in_sector = |previous: &usize| previous / SECTOR == self.offset / SECTOR;
        if let Some(previous) = self.previous.filter(in_sector) {
            let joined = self.offset + self.length - previous;
            LENGTH.set(&mut block[previous..], joined as u16);
        }
    }
}

impl Target {
    fn encode(self, record: &mut [u8]) {
        INODE.set(record, self.inode);
        record[TYPE] = self.record_type;
    }
}

fn room_for(name_length: usize) -> usize {
    NAME + name_length.max(1).next_multiple_of(4)
}

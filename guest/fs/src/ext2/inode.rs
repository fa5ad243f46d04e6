//! An inode, as stored and as cached.

use super::field::{U16, U32};
use super::superblock::Layout;
use super::time::{EXTRA_SIZE, Time};
use super::units::{FileBlock, SectorCount};
use crate::error::damaged;
use crate::{Attributes, Error, Kind, Metadata, Node, Result, Special};

pub(super) const ROOT: u32 = 2;
/// The part of an inode that every revision has.
pub(super) const BASE_SIZE: usize = 128;
pub(super) const DIRECT_BLOCKS: usize = 12;
/// The direct pointers, then the single, double and triple indirect ones.
pub(super) const POINTERS: usize = DIRECT_BLOCKS + 3;

const MODE: U16 = U16(0);
const USER: [U16; 2] = [U16(2), U16(120)];
const SIZE: [U32; 2] = [U32(4), U32(108)];
const ACCESSED: Time = Time {
    seconds: U32(8),
    extra: U32(140),
};
const CHANGED: Time = Time {
    seconds: U32(12),
    extra: U32(132),
};
pub(super) const MODIFIED: Time = Time {
    seconds: U32(16),
    extra: U32(136),
};
const GROUP: [U16; 2] = [U16(24), U16(122)];
const LINKS: U16 = U16(26);
const SECTORS: U32 = U32(28);
const FLAGS: U32 = U32(32);
const BLOCKS: U32 = U32(40);
const GENERATION: U32 = U32(100);
const ATTRIBUTE_BLOCK: U32 = U32(104);

/// The extra fields that mke2fs and Linux give a large inode.
const USUAL_EXTRA_SIZE: u16 = 32;
const PERMISSIONS: u16 = 0o7777;
const FLAG_INDEXED: u32 = 1 << 12;
/// Extents and inline data, which would give the pointers another meaning.
const FLAGS_OF_EXT4: u32 = 1 << 19 | 1 << 28;

const FIFO: u16 = 0o01_0000;
const CHARACTER_DEVICE: u16 = 0o02_0000;
const DIRECTORY: u16 = 0o04_0000;
const BLOCK_DEVICE: u16 = 0o06_0000;
const FILE: u16 = 0o10_0000;
const SYMLINK: u16 = 0o12_0000;
const SOCKET: u16 = 0o14_0000;
/// The formats, in the order in which directory records number them from 1.
const FORMATS: [u16; 7] = [
    FILE,
    DIRECTORY,
    CHARACTER_DEVICE,
    BLOCK_DEVICE,
    FIFO,
    SOCKET,
    SYMLINK,
];

#[derive(Clone, Copy)]
pub(super) struct Inode {
    pub(super) number: u32,
    generation: u32,
    format: u16,
    flags: u32,
    pub(super) attributes: Attributes,
    /// When the inode last changed, in seconds since 1970 and nanoseconds.
    changed: (i64, u32),
    pub(super) size: u64,
    pub(super) links: u16,
    /// The room that its data, indirect and attribute blocks take.
    pub(super) sectors: SectorCount,
    pub(super) blocks: [u32; POINTERS],
    pub(super) attribute_block: u32,
    /// For a directory, the block where the last search ended. Not stored.
    pub(super) search_hint: u64,
    /// For a directory, the first block that may have room. Not stored.
    pub(super) room_hint: u64,
}

impl Inode {
    /// Turns a free slot of the inode table into a new inode, which is yet to be encoded there.
    pub(super) fn claim(number: u32, slot: &mut [u8], kind: Kind, now: u32) -> Result<Self> {
        if LINKS.get(slot) != 0 {
            return Err(damaged!("inode {number} is in use but marked free"));
        }
        Self::erase(slot);
        let mode = match kind {
            Kind::File => FILE | 0o644,
            Kind::Directory => DIRECTORY | 0o755,
            Kind::Symlink => SYMLINK | 0o777,
            Kind::Special(Special { format, device }) => {
                BLOCKS.set(slot, device[0]);
                BLOCKS.nth(1).set(slot, device[1]);
                format | 0o644
            }
        };
        MODE.set(slot, mode);
        LINKS.set(slot, if kind == Kind::Directory { 2 } else { 1 });
        if slot.len() > BASE_SIZE {
            EXTRA_SIZE.set(slot, USUAL_EXTRA_SIZE);
        }
        for time in [ACCESSED, CHANGED, MODIFIED] {
            time.set(slot, (now.into(), 0));
        }
        Ok(Self::decode(number, slot))
    }

    /// Empties a slot. Its next generation tells nodes of the old inode from those of a new one.
    pub(super) fn erase(slot: &mut [u8]) {
        let generation = GENERATION.get(slot).wrapping_add(1);
        slot.fill(0);
        GENERATION.set(slot, generation);
    }

    pub(super) fn decode(number: u32, slot: &[u8]) -> Self {
        let id = |[low, high]: [U16; 2]| u32::from(high.get(slot)) << 16 | u32::from(low.get(slot));
        let format = MODE.get(slot) & !PERMISSIONS;
        let size_high = if format == FILE { SIZE[1].get(slot) } else { 0 };
        let (modified, modified_nanoseconds) = MODIFIED.get(slot);
        Self {
            number,
            generation: GENERATION.get(slot),
            format,
            flags: FLAGS.get(slot),
            attributes: Attributes {
                permissions: MODE.get(slot) & PERMISSIONS,
                user: id(USER),
                group: id(GROUP),
                modified,
                modified_nanoseconds,
            },
            changed: CHANGED.get(slot),
            size: u64::from(size_high) << 32 | u64::from(SIZE[0].get(slot)),
            links: LINKS.get(slot),
            sectors: SectorCount(SECTORS.get(slot)),
            blocks: core::array::from_fn(|index| BLOCKS.nth(index).get(slot)),
            attribute_block: ATTRIBUTE_BLOCK.get(slot),
            search_hint: 0,
            room_hint: 0,
        }
    }

    /// Leaves alone the fields that it does not know, such as extended attributes.
    pub(super) fn encode(&self, slot: &mut [u8]) {
        let attributes = self.attributes;
        MODE.set(slot, self.format | attributes.permissions & PERMISSIONS);
        for ([low, high], id) in [(USER, attributes.user), (GROUP, attributes.group)] {
            low.set(slot, id as u16);
            high.set(slot, (id >> 16) as u16);
        }
        MODIFIED.set(slot, (attributes.modified, attributes.modified_nanoseconds));
        CHANGED.set(slot, self.changed);
        SIZE[0].set(slot, self.size as u32);
        SIZE[1].set(slot, (self.size >> 32) as u32);
        LINKS.set(slot, self.links);
        SECTORS.set(slot, self.sectors.0);
        FLAGS.set(slot, self.flags);
        for (index, &block) in self.blocks.iter().enumerate() {
            BLOCKS.nth(index).set(slot, block);
        }
    }

    /// Checks an inode that a directory names. The limits bound every walk over its blocks.
    pub(super) fn check(&self, layout: &Layout) -> Result<()> {
        let blocks = self.sectors.whole_blocks(layout.block_size);
        let size_is_possible = match self.kind() {
            Kind::File => self.size <= layout.max_file_size(),
            Kind::Directory => {
                let end = FileBlock::holding(self.size, layout.block_size);
                end.position(layout.block_size) == self.size && (1..=blocks.into()).contains(&end.0)
            }
            Kind::Symlink => (1..layout.block_bytes()).contains(&self.size),
            Kind::Special(_) => true,
        };
        let fault = if self.links == 0 {
            "is named but free"
        } else if !FORMATS.contains(&self.format) {
            "is of no known type"
        } else if self.flags & FLAGS_OF_EXT4 != 0 {
            "has extents or inline data"
        } else if blocks > layout.blocks {
            "has an impossible block count"
        } else if !size_is_possible {
            "has an impossible size"
        } else {
            return Ok(());
        };
        Err(damaged!("inode {} {fault}", self.number))
    }

    pub(super) fn node(&self) -> Node {
        Node(u64::from(self.generation) << 32 | u64::from(self.number))
    }

    pub(super) fn number_of(node: Node) -> u32 {
        node.0 as u32
    }

    pub(super) fn kind(&self) -> Kind {
        match self.format {
            FILE => Kind::File,
            DIRECTORY => Kind::Directory,
            SYMLINK => Kind::Symlink,
            format => Kind::Special(Special {
                format,
                device: [self.blocks[0], self.blocks[1]],
            }),
        }
    }

    pub(super) fn is_directory(&self) -> bool {
        self.format == DIRECTORY
    }

    pub(super) fn metadata(&self) -> Metadata {
        Metadata {
            kind: self.kind(),
            size: self.size,
            attributes: self.attributes,
        }
    }

    /// The type that a directory record gives it.
    pub(super) fn record_type(&self, layout: &Layout) -> u8 {
        let index = FORMATS.iter().position(|&format| format == self.format);
        let index = index.filter(|_| layout.features.filetype);
        index.map_or(0, |index| index as u8 + 1)
    }

    /// Whether `blocks` holds pointers, rather than a device number or a short link's text.
    pub(super) fn has_pointers(&self, layout: &Layout) -> bool {
        let attribute_blocks = u32::from(self.attribute_block != 0);
        match self.kind() {
            Kind::File | Kind::Directory => true,
            Kind::Symlink => self
                .sectors
                .exceeds_blocks(attribute_blocks, layout.block_size),
            Kind::Special(_) => false,
        }
    }

    /// Makes a hashed directory a plain one. Its index then reads as empty records.
    pub(super) fn drop_index(&mut self) {
        self.flags &= !FLAG_INDEXED;
    }

    /// Dates a change to the content.
    pub(super) fn touch(&mut self, now: u32) {
        self.mark_changed(now);
        (
            self.attributes.modified,
            self.attributes.modified_nanoseconds,
        ) = self.changed;
    }

    /// Dates a change to the inode alone.
    pub(super) fn mark_changed(&mut self, now: u32) {
        self.changed = (now.into(), 0);
    }

    pub(super) fn add_links(&mut self, change: i16) -> Result<()> {
        let links = self.links.checked_add_signed(change).filter(|&n| n > 0);
        self.links = links.ok_or_else(|| damaged!("inode {} miscounts its links", self.number))?;
        Ok(())
    }

    pub(super) fn into_directory(self) -> Result<Self> {
        let directory = self.is_directory().then_some(self);
        directory.ok_or(Error::NotADirectory)
    }

    pub(super) fn into_file(self) -> Result<Self> {
        match self.kind() {
            Kind::File => Ok(self),
            Kind::Directory => Err(Error::IsADirectory),
            _ => Err(Error::Invalid("not a regular file")),
        }
    }
}

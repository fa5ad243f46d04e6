//! The parts of a qcow2 file that `imago` does not show or check.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;

use byteorder::{BigEndian, ByteOrder, ReadBytesExt};
use flate2::read::DeflateDecoder;

const SECTOR: u64 = 512;
/// The bits of an L1 or L2 entry that hold a cluster's offset.
const OFFSET_BITS: u64 = 0x00FF_FFFF_FFFF_FE00;
const IS_COMPRESSED: u64 = 1 << 62;
const READS_AS_ZEROS: u64 = 1;

/// The first sector of a qcow2 file.
pub(crate) struct Header([u8; SECTOR as usize]);

impl Header {
    /// What a shorter file lacks reads as zeros.
    pub(crate) fn read(file: &File) -> io::Result<Header> {
        let mut bytes = [0; _];
        file.read_at(&mut bytes, 0)?;
        Ok(Header(bytes))
    }

    fn u32_at(&self, offset: usize) -> u64 {
        BigEndian::read_u32(&self.0[offset..]).into()
    }

    fn u64_at(&self, offset: usize) -> u64 {
        BigEndian::read_u64(&self.0[offset..])
    }

    pub(crate) fn version(&self) -> u64 {
        self.u32_at(4)
    }

    /// Whether it names a backing file or a data file.
    pub(crate) fn names_files(&self) -> bool {
        const HAS_DATA_FILE: u64 = 1 << 2;
        let (backing_name, incompatible_features) = (self.u64_at(8), self.u64_at(72));
        backing_name != 0 || (self.version() > 2 && incompatible_features & HAS_DATA_FILE != 0)
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.u32_at(32) != 0
    }

    /// `imago` reads header extensions only in version 3.
    pub(super) fn version_2_backing_format(&self) -> Option<&str> {
        const BACKING_FORMAT: u32 = 0xE279_2ACA;
        let mut extensions = (self.version() == 2).then_some(&self.0[72..])?;
        loop {
            let kind = extensions
                .read_u32::<BigEndian>()
                .ok()
                .filter(|&kind| kind != 0)?;
            let len = extensions.read_u32::<BigEndian>().ok()? as usize;
            if kind == BACKING_FORMAT {
                return str::from_utf8(extensions.get(..len)?).ok();
            }
            extensions = extensions.get(len.next_multiple_of(8)..)?;
        }
    }

    /// Whether the `len` bytes of `file` hold every table and cluster that the disk uses. `imago`
    /// would read the missing ones as zeros. It must have accepted the header before this call.
    pub(super) fn is_complete(&self, file: &File, len: u64) -> io::Result<bool> {
        match self.read_tables(file, len) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
            result => result.map(|()| true),
        }
    }

    fn read_tables(&self, file: &File, len: u64) -> io::Result<()> {
        let (cluster_bits, disk_size) = (self.u32_at(20), self.u64_at(24));
        let (l1_entries, l1_table) = (self.u32_at(36), self.u64_at(40));
        let (refcount_table, refcount_clusters) = (self.u64_at(48), self.u32_at(56));
        let (snapshots, snapshot_table) = (self.u32_at(60), self.u64_at(64));
        let cluster = 1 << cluster_bits;
        let require = |offset: u64, bytes: u64| match bytes <= len.saturating_sub(offset) {
            true => Ok(()),
            false => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
        };
        // Passes `visit` each entry that is not zero, with its index.
        let scan = |offset, bytes, visit: &mut dyn FnMut(u64, u64) -> io::Result<()>| {
            require(offset, bytes)?;
            let mut part = Vec::new();
            for start in (0..bytes).step_by(cluster as usize) {
                part.resize(cluster.min(bytes - start) as usize, 0);
                file.read_exact_at(&mut part, offset + start)?;
                let entries = (start / 8..).zip(part.chunks_exact(8).map(BigEndian::read_u64));
                for (index, entry) in entries.filter(|&(_, entry)| entry != 0) {
                    visit(index, entry)?;
                }
            }
            Ok(())
        };

        require(snapshot_table, snapshots)?;
        scan(
            refcount_table,
            refcount_clusters * cluster,
            &mut |_, block| require(block & !(SECTOR - 1), cluster),
        )?;
        // Each L2 table is read once, so the file's length bounds the work.
        let mut seen = BTreeSet::new();
        scan(l1_table, l1_entries * 8, &mut |l1_index, l1_entry| {
            let l2_table = l1_entry & OFFSET_BITS;
            if l2_table == 0 || !seen.insert(l2_table) {
                return Ok(());
            }
            scan(l2_table, cluster, &mut |l2_index, entry| {
                if entry & IS_COMPRESSED != 0 {
                    return require_compressed(file, len, entry, cluster_bits);
                }
                if entry & READS_AS_ZEROS != 0 {
                    return Ok(());
                }
                let start = (l1_index * (cluster / 8) + l2_index).saturating_mul(cluster);
                let used = disk_size.saturating_sub(start).min(cluster);
                require(entry & OFFSET_BITS, used)
            })
        })
    }
}

/// An L2 entry gives compressed data's length only in sectors, and a sound file may end within the
/// last of those. Then only inflating tells.
fn require_compressed(file: &File, len: u64, entry: u64, cluster_bits: u64) -> io::Result<()> {
    let (entry, offset_width) = (entry & (IS_COMPRESSED - 1), 70 - cluster_bits);
    let (offset, more_sectors) = (entry & ((1 << offset_width) - 1), entry >> offset_width);
    if (offset / SECTOR + 1 + more_sectors) * SECTOR <= len {
        return Ok(());
    }
    let mut data = vec![0; len.saturating_sub(offset) as usize];
    file.read_exact_at(&mut data, offset)?;
    DeflateDecoder::new(&data[..]).read_exact(&mut vec![0; 1 << cluster_bits])
}

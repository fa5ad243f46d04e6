//! Finds the programs in a file. They are remembered, since an audit runs one guest many times.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::{Arc, Mutex};

use object::ReadCache;
use object::elf::ELFMAG;

use super::program::Program;
use crate::sync::lock;

/// A file in an image starts on a sector.
const SECTOR: usize = 512;
/// A kernel lies near the start of what boots it. This bounds the wait for a large disk.
const SEARCHED_BYTES: u64 = 256 << 20;
const MAX_PROGRAMS: usize = 256;
const REMEMBERED_FILES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Elf,
    Image,
}

/// Changes when the file does.
#[derive(PartialEq, Eq)]
struct Identity {
    shape: Shape,
    inode: (u64, u64),
    length: u64,
    modified: (i64, i64),
}

/// Empty if the file cannot be read, or holds no x86 program.
pub(super) fn programs(path: &Path, shape: Shape) -> Vec<Arc<Program>> {
    static KNOWN: Mutex<Vec<(Identity, Vec<Arc<Program>>)>> = Mutex::new(Vec::new());
    // A pipe was emptied when the kernel was loaded, and opening it again would block.
    let Some(metadata) = fs::metadata(path).ok().filter(|it| it.is_file()) else {
        return Vec::new();
    };
    let identity = Identity {
        shape,
        inode: (metadata.dev(), metadata.ino()),
        length: metadata.len(),
        modified: (metadata.mtime(), metadata.mtime_nsec()),
    };
    let mut known = lock(&KNOWN);
    if let Some((_, programs)) = known.iter().find(|(other, _)| *other == identity) {
        return programs.clone();
    }
    let programs = File::open(path).map_or(Vec::new(), |file| read(&file, &identity));
    known.truncate(REMEMBERED_FILES - 1);
    known.insert(0, (identity, programs.clone()));
    programs
}

/// Whether a file is an object that is yet to be linked. Only its header is read.
pub(super) fn is_relocatable(path: &Path) -> bool {
    let mut header = [0; 18];
    let file = path.is_file().then(|| File::open(path).ok()).flatten();
    file.is_some_and(|it| it.read_exact_at(&mut header, 0).is_ok()) && starts_relocatable(&header)
}

/// `e_type` follows the 16 bytes of `e_ident`, and `ET_REL` is 1.
fn starts_relocatable(header: &[u8]) -> bool {
    header.get(16..18) == Some(&[1, 0])
}

fn read(file: &File, identity: &Identity) -> Vec<Arc<Program>> {
    let at = |start: u64| {
        let cache = ReadCache::new(file);
        Program::read(cache.range(start, identity.length - start)).map(Arc::new)
    };
    if identity.shape == Shape::Elf {
        return Vec::from_iter(at(0));
    }
    let programs = elf_starts(file, identity.length).into_iter().filter_map(at);
    let mut programs = Vec::from_iter(programs.filter(|it| it.has_names()).take(MAX_PROGRAMS));
    // The largest is the likeliest kernel.
    programs.sort_by_key(|program| std::cmp::Reverse(program.code_bytes()));
    programs
}

fn elf_starts(file: &File, length: u64) -> Vec<u64> {
    let (mut starts, mut chunk) = (Vec::new(), vec![0; 1 << 20]);
    for base in (0..length.min(SEARCHED_BYTES)).step_by(chunk.len()) {
        let count = file.read_at(&mut chunk, base).unwrap_or(0);
        let sectors = (base..).step_by(SECTOR).zip(chunk[..count].chunks(SECTOR));
        // A boot loader has hundreds of modules.
        let found = sectors.filter(|(_, it)| it.starts_with(&ELFMAG) && !starts_relocatable(it));
        starts.extend(found.map(|(start, _)| start));
    }
    starts
}

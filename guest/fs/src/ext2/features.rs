//! The superblock's feature flags, by the names that `mke2fs -O` uses.

use alloc::format;
use alloc::string::String;
use alloc::vec::Vec;

use super::field::U32;
use crate::{Error, Result};

/// One of the superblock's three words of flags.
struct Word {
    field: U32,
    /// Starts the name of a flag that has none, as in e2fsprogs.
    prefix: &'static str,
    refused: u32,
    names: &'static [(u32, &'static str)],
}

/// Old drivers may ignore these. But a journal would replay over our changes, and `sparse_super2`
/// moves the backups that we guard.
const COMPATIBLE: Word = Word {
    field: U32(92),
    prefix: "FEATURE_C",
    refused: 1 << 2 | 1 << 9,
    names: &[(2, "has_journal"), (9, "sparse_super2")],
};

const FILETYPE: u32 = 1 << 1;
const INCOMPATIBLE: Word = Word {
    field: U32(96),
    prefix: "FEATURE_I",
    refused: !FILETYPE,
    names: &[
        (0, "compression"),
        (2, "needs_recovery"),
        (3, "journal_dev"),
        (4, "meta_bg"),
        (6, "extent"),
        (7, "64bit"),
        (8, "mmp"),
        (9, "flex_bg"),
        (10, "ea_inode"),
        (12, "dirdata"),
        (13, "metadata_csum_seed"),
        (14, "large_dir"),
        (15, "inline_data"),
        (16, "encrypt"),
        (17, "casefold"),
    ],
};

const SPARSE_SUPER: u32 = 1 << 0;
const LARGE_FILE: u32 = 1 << 1;
const READ_ONLY_COMPATIBLE: Word = Word {
    field: U32(100),
    prefix: "FEATURE_R",
    refused: !(SPARSE_SUPER | LARGE_FILE),
    names: &[
        (3, "huge_file"),
        (4, "uninit_bg"),
        (5, "dir_nlink"),
        (6, "extra_isize"),
        (8, "quota"),
        (9, "bigalloc"),
        (10, "metadata_csum"),
        (11, "replica"),
        (12, "read-only"),
        (13, "project"),
        (14, "shared_blocks"),
        (15, "verity"),
        (16, "orphan_present"),
    ],
};

/// The features that change what the driver does.
#[derive(Clone, Copy)]
pub(super) struct Features {
    pub(super) filetype: bool,
    pub(super) sparse_super: bool,
    pub(super) large_file: bool,
}

impl Features {
    pub(super) fn parse(superblock: &[u8]) -> Result<Self> {
        let refused: Vec<_> = [COMPATIBLE, INCOMPATIBLE, READ_ONLY_COMPATIBLE]
            .iter()
            .flat_map(|word| word.refused_names(superblock))
            .collect();
        if !refused.is_empty() {
            let plural = if refused.len() > 1 { "s" } else { "" };
            let what = format!("ext2 feature{plural}: {}", refused.join(", "));
            return Err(Error::Unsupported(what));
        }
        let read_only = READ_ONLY_COMPATIBLE.field.get(superblock);
        Ok(Self {
            filetype: INCOMPATIBLE.field.get(superblock) & FILETYPE != 0,
            sparse_super: read_only & SPARSE_SUPER != 0,
            large_file: read_only & LARGE_FILE != 0,
        })
    }
}

impl Word {
    fn refused_names(&self, superblock: &[u8]) -> impl Iterator<Item = String> {
        let flags = self.field.get(superblock) & self.refused;
        let bits = (0..u32::BITS).filter(move |bit| flags >> bit & 1 != 0);
        bits.map(|bit| match self.names.iter().find(|named| named.0 == bit) {
            Some(&(_, name)) => name.into(),
            None => format!("{}{bit}", self.prefix),
        })
    }
}

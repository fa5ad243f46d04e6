//! Recognising image formats, partition tables and file systems by their magic numbers.

use std::collections::BTreeSet;

use byteorder::{ByteOrder, LittleEndian};

use Magic::{At, BeforeEnd, Sector};

/// Fills the buffer from an offset. It returns false where it cannot.
pub(crate) type ReadAt<'a> = &'a mut dyn FnMut(u64, &mut [u8]) -> bool;

/// One thing that a format's bytes always hold.
pub(crate) enum Magic {
    /// These bytes are at this offset.
    At(u64, &'static [u8]),
    /// These bytes start `back` bytes before the end, once the end is rounded down to `align`.
    BeforeEnd {
        align: u64,
        back: u64,
        bytes: &'static [u8],
    },
    /// The function accepts the 512 bytes at this offset, or as many as there are.
    Sector(u64, fn(&[u8]) -> bool),
}

pub(crate) const QCOW2: &[Magic] = &[At(0, b"QFI\xfb")];
pub(crate) const ISO_9660: &[Magic] = &[At(0x8001, b"CD001")];
pub(crate) const BOOT_MARK: Magic = At(510, b"\x55\xaa");
const MD_RAID: &[u8] = b"\xfc\x4e\x2b\xa9";

/// The image formats that only QEMU reads: the name, QEMU's driver, and the magic.
#[rustfmt::skip]
pub(crate) const FOREIGN_IMAGES: &[(&str, &str, &[Magic])] = &[
    ("a Bochs image", "bochs", &[At(0, b"Bochs Virtual HD Image\0")]),
    ("a cloop image", "cloop", &[At(0, b"#!/bin/sh\n#V2.0 Format\n")]),
    ("a DMG image", "dmg", &[BeforeEnd { align: 1, back: 512, bytes: b"koly\0\0\0\x04" }]),
    ("a LUKS volume", "luks", &[At(0, b"LUKS\xba\xbe\0\x01")]),
    ("a Parallels image", "parallels", &[At(0, b"WithoutFreeSpace")]),
    ("a Parallels image", "parallels", &[At(0, b"WithouFreSpacExt")]),
    ("a qcow version 1 image", "qcow", &[At(0, b"QFI\xfb\0\0\0\x01")]),
    ("a QED image", "qed", &[At(0, b"QED\0")]),
    ("a VDI image", "vdi", &[At(0x40, b"\x7f\x10\xda\xbe")]),
    ("a VHD image", "vpc", &[At(0, b"conectix")]),
    ("a VHD image", "vpc", &[BeforeEnd { align: 1, back: 512, bytes: b"conectix" }]),
    ("a VHDX image", "vhdx", &[At(0, b"vhdxfile")]),
    ("a VMDK image", "vmdk", &[At(0, b"KDMV")]),
    ("a VMDK image", "vmdk", &[At(0, b"COWD")]),
    ("a VMDK image", "vmdk", &[At(0, b"# Disk DescriptorFile")]),
    ("a VMDK image", "vmdk", &[Sector(0, is_vmdk_descriptor)]),
];

/// What a disk itself may hold. The first match counts, so the boot sector, which many of the
/// others include, is last. A magic of 16 bits comes with a second field.
#[rustfmt::skip]
const CONTENTS: &[(&str, &[Magic])] = &[
    ("an ISO 9660 file system", ISO_9660),
    ("a UDF file system", &[At(0x8000, b"\0BEA01\x01")]),
    ("a GPT partition table", &[At(512, b"EFI PART")]),
    ("a GPT partition table", &[At(4096, b"EFI PART")]),
    ("an Apple partition map", &[At(0, b"ER"), At(512, b"PM\0\0")]),
    ("a BSD disklabel", &[At(512, b"\x57\x45\x56\x82")]),
    ("a LUKS volume", &[At(0, b"LUKS\xba\xbe")]),
    ("a BitLocker volume", &[At(3, b"-FVE-FS-")]),
    ("an LVM physical volume", &[At(0, b"LABELONE")]),
    ("an LVM physical volume", &[At(512, b"LABELONE")]),
    ("an LVM physical volume", &[At(1024, b"LABELONE")]),
    ("an LVM physical volume", &[At(1536, b"LABELONE")]),
    ("a member of an md RAID array", &[At(0, MD_RAID)]),
    ("a member of an md RAID array", &[At(4096, MD_RAID)]),
    ("a member of an md RAID array", &[BeforeEnd { align: 4096, back: 8192, bytes: MD_RAID }]),
    ("a member of an md RAID array", &[BeforeEnd { align: 65536, back: 65536, bytes: MD_RAID }]),
    ("a bcache device", &[At(4120, b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca")]),
    ("a bcachefs file system", &[At(4120, b"\xc6\x85\x73\xf6\x66\xce\x90\xa9")]),
    ("a swap area", &[At(4086, b"SWAPSPACE2")]),
    ("a swap area", &[At(16374, b"SWAPSPACE2")]),
    ("a swap area", &[At(65526, b"SWAPSPACE2")]),
    ("a hibernated system", &[At(4086, b"S1SUSPEND")]),
    ("an ext2, ext3 or ext4 file system", &[At(1080, b"\x53\xef"), At(1049, b"\0\0\0")]),
    ("a FAT file system", &[At(54, b"FAT"), BOOT_MARK]),
    ("a FAT file system", &[At(82, b"FAT32"), BOOT_MARK]),
    ("an exFAT file system", &[At(3, b"EXFAT   \0")]),
    ("an NTFS file system", &[At(3, b"NTFS    \0")]),
    ("a ReFS file system", &[At(3, b"ReFS\0\0\0\0")]),
    ("an XFS file system", &[At(0, b"XFSB\0")]),
    ("a btrfs file system", &[At(0x10040, b"_BHRfS_M")]),
    ("an f2fs file system", &[At(1024, b"\x10\x20\xf5\xf2")]),
    ("a JFS file system", &[At(0x8000, b"JFS1"), At(0x8005, b"\0\0\0")]),
    ("a ReiserFS file system", &[At(0x10034, b"ReIsEr")]),
    ("a NILFS2 file system", &[At(1030, b"\x34\x34"), At(1024, b"\x02\0\0\0")]),
    ("a GFS2 file system", &[At(0x10000, b"\x01\x16\x19\x70")]),
    ("a Minix file system", &[Sector(1024, is_minix_superblock)]),
    ("a UFS file system", &[At(0x255c, b"\x54\x19\x01\0")]),
    ("a UFS file system", &[At(0x255c, b"\0\x01\x19\x54")]),
    ("a UFS file system", &[At(0x1055c, b"\x19\x01\x54\x19")]),
    ("a UFS file system", &[At(0x1055c, b"\x19\x54\x01\x19")]),
    ("an HFS file system", &[At(1024, b"BD"), At(1038, b"\0\x03")]),
    ("an HFS+ file system", &[At(1024, b"H+\0\x04")]),
    ("an HFS+ file system", &[At(1024, b"HX\0\x05")]),
    ("an APFS container", &[At(32, b"NXSB\0")]),
    ("a member of a ZFS pool", &[At(0x1ffd8, b"\x11\x7a\x0c\xb1\x7a\xda\x10\x02")]),
    ("a squashfs file system", &[At(0, b"hsqs"), At(29, b"\0")]),
    ("an erofs file system", &[At(1024, b"\xe2\xe1\xf5\xe0")]),
    ("a cramfs file system", &[At(0, b"\x45\x3d\xcd\x28")]),
    ("a romfs file system", &[At(0, b"-rom1fs-")]),
    ("a littlefs file system", &[At(8, b"littlefs"), At(21, b"\0")]),
    ("an xv6 file system", &[At(1024, b"\x40\x30\x20\x10")]),
    ("an xv6 file system", &[Sector(512, is_x86_xv6_superblock)]),
    ("a JOS file system", &[At(4096, b"\xae\x30\x05\x4a")]),
    ("a Pintos file system", &[At(7, b"\0DONI")]),
    ("a partition table or a boot sector", &[BOOT_MARK, Sector(0, is_not_random)]),
];

/// Names the image format, partition table or file system that `len` bytes hold, as in
/// "an ext2, ext3 or ext4 file system". `read_at` returns false where it cannot read.
pub fn signature(
    read_at: &mut dyn FnMut(u64, &mut [u8]) -> bool,
    len: u64,
) -> Option<&'static str> {
    let images = FOREIGN_IMAGES.iter().map(|&(name, _, magic)| (name, magic));
    let mut known = (images.chain([("a qcow2 image", QCOW2)])).chain(CONTENTS.iter().copied());
    let found = known.find(|(_, magic)| holds(read_at, len, magic));
    found.map(|(name, _)| name)
}

/// Whether the bytes of a file hold an ISO 9660 file system.
pub fn is_iso(bytes: &[u8]) -> bool {
    let mut read_at = |offset, into: &mut [u8]| {
        into.copy_from_slice(&bytes[offset as usize..][..into.len()]);
        true
    };
    holds(&mut read_at, bytes.len() as u64, ISO_9660)
}

/// Whether `len` bytes hold every part of `magic`.
pub(crate) fn holds(read_at: ReadAt, len: u64, magic: &[Magic]) -> bool {
    let mut read = |offset: u64, most: usize| {
        let mut found = vec![0; len.saturating_sub(offset).min(most as u64) as usize];
        (!found.is_empty() && read_at(offset, &mut found)).then_some(found)
    };
    magic.iter().all(|part| match *part {
        At(offset, bytes) => read(offset, bytes.len()).is_some_and(|found| found == bytes),
        BeforeEnd { align, back, bytes } => (len - len % align)
            .checked_sub(back)
            .and_then(|offset| read(offset, bytes.len()))
            .is_some_and(|found| found == bytes),
        Sector(offset, accepts) => read(offset, 512).is_some_and(|found| accepts(&found)),
    })
}

/// A descriptor states its version in the first line that is not blank or a comment.
fn is_vmdk_descriptor(text: &[u8]) -> bool {
    let mut lines = text.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let first = lines.find(|line| !line.is_empty() && !line.starts_with(b"#"));
    matches!(first, Some(b"version=1" | b"version=2" | b"version=3"))
}

/// Each magic is followed by a small state or by padding, and zones are one block.
fn is_minix_superblock(block: &[u8]) -> bool {
    let field = |offset: usize| block.get(offset..offset + 2).map(LittleEndian::read_u16);
    let is_version_1_or_2 = matches!(field(16), Some(0x137f | 0x138f | 0x2468 | 0x2478))
        && (field(10), field(18).map(|state| state >> 8)) == (Some(0), Some(0));
    is_version_1_or_2 || [field(24), field(12), field(26)] == [Some(0x4d5a), Some(0), Some(0)]
}

/// It has no magic. It is a few small counts, of which the size is the largest, and then zeros.
fn is_x86_xv6_superblock(block: &[u8]) -> bool {
    let counts = Vec::from_iter(block.chunks_exact(4).map(LittleEndian::read_u32));
    matches!(counts[..], [size, blocks, inodes, log, _, _, _, _, ref rest @ ..]
        if size < 1 << 24 && (1..size).contains(&blocks) && (1..1 << 16).contains(&inodes)
            && log < size - blocks && rest.len() == 120 && rest.iter().all(|&word| word == 0))
}

/// Code and tables repeat their bytes. Random data has about 220 different ones in a sector.
fn is_not_random(sector: &[u8]) -> bool {
    BTreeSet::from_iter(sector).len() < 190
}

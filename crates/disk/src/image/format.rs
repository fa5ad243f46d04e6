//! Telling an image's format.
//!
//! A guest can write any header into a raw image, and a qcow2 header names other host files.
//! So content alone never selects a format; it can only cause a refusal.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::Access;
use super::lock::{LockedFile, open_file};
use super::qcow2::Header;
use crate::OpenError;
use crate::error::quoted;
use crate::signature::Magic::{self, At, Sector};
use crate::signature::{BOOT_MARK, FOREIGN_IMAGES, ISO_9660, QCOW2, holds};

/// How an image file stores a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Byte for byte.
    Raw,
    /// QEMU's copy-on-write format, versions 2 and 3.
    Qcow2,
}

/// What a file's bytes look like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    /// Bytes that need no conversion. A hybrid ISO image is one, since it has a boot sector.
    Plain,
    /// An ISO 9660 image with no boot sector.
    Disc,
    /// A qcow2 image.
    Qcow2 {
        /// Whether its header names a backing file or a data file.
        names_files: bool,
    },
}

/// Files that hold an image or stand for one: the name, the magic, and the command that gives the
/// image.
#[rustfmt::skip]
const WRAPPERS: &[(&str, &[Magic], &str)] = &[
    ("compressed with gzip", &[At(0, b"\x1f\x8b\x08")], "gzip -dc {} > {new}"),
    ("compressed with xz", &[At(0, b"\xfd7zXZ\0")], "xz -dc {} > {new}"),
    ("compressed with zstd", &[At(0, b"\x28\xb5\x2f\xfd")], "zstd -dc {} > {new}"),
    ("compressed with lz4", &[At(0, b"\x04\x22\x4d\x18")], "lz4 -dc {} > {new}"),
    ("compressed with bzip2", &[At(4, b"1AY&SY")], "bzip2 -dc {} > {new}"),
    ("a zip archive", &[At(0, b"PK\x03\x04")], "unzip -p {} > {new}"),
    ("a 7z archive", &[At(0, b"7z\xbc\xaf\x27\x1c")], "7z x -so {} > {new}"),
    ("an OVA appliance (a tar archive)", &[Sector(0, is_ova_header)], "tar -xkf {}"),
    ("a tar archive", &[Sector(0, is_tar_header)], "tar -xkf {}"),
    ("a Git LFS pointer", &[At(0, b"version https://git-lfs.")], "git lfs pull"),
    ("a git-annex pointer", &[At(0, b"/annex/objects/")], "git annex get {}"),
];

/// Looks at an image's bytes, and takes no lock. It refuses those that need to be converted.
pub fn probe(path: &Path) -> Result<Content, OpenError> {
    let (file, len) = open_file(path, Access::Read)?;
    content(&file, len, path)
}

fn content(file: &File, len: u64, path: &Path) -> Result<Content, OpenError> {
    let mut read_at = |offset, into: &mut [u8]| file.read_exact_at(into, offset).is_ok();
    let mut has = |magic| holds(&mut read_at, len, magic);
    let foreign = |format, command: &str| OpenError::Foreign {
        path: path.to_owned(),
        format,
        command: fill_in(command, path),
    };
    // Only the header of a qcow2 file is its own: the rest could be any guest's data.
    if has(QCOW2) {
        let header = Header::read(file).map_err(OpenError::io(path))?;
        if header.version() != 1 {
            let names_files = header.names_files();
            return Ok(Content::Qcow2 { names_files });
        }
    }
    if let Some(&(name, _, command)) = WRAPPERS.iter().find(|(_, magic, _)| has(magic)) {
        return Err(foreign(name, command));
    }
    if let Some(&(name, driver, _)) = FOREIGN_IMAGES.iter().find(|(.., magic)| has(magic)) {
        let command = format!("qemu-img convert -f {driver} -O raw {{}} {{new}}");
        return Err(foreign(name, &command));
    }
    Ok(match has(ISO_9660) && !has(&[BOOT_MARK]) {
        true => Content::Disc,
        false => Content::Plain,
    })
}

/// With `is_disc`, the file goes into a CD-ROM drive.
pub(super) fn decide(
    file: &LockedFile,
    stated: Option<Format>,
    is_disc: bool,
) -> Result<Format, OpenError> {
    if stated == Some(Format::Raw) {
        return Ok(Format::Raw);
    }
    let path = file.path().to_owned();
    let expects_qcow2 = stated == Some(Format::Qcow2) || is_named_qcow2(&path);
    match (content(file.file(), file.len(), &path)?, expects_qcow2) {
        (Content::Qcow2 { .. }, true) => Ok(Format::Qcow2),
        (Content::Qcow2 { .. }, false) => Err(OpenError::UnconfirmedQcow2(path)),
        (Content::Disc, _) if !is_disc => Err(OpenError::OnlyForCd(path)),
        (_, true) => Err(OpenError::NotQcow2(path)),
        (_, false) => Ok(Format::Raw),
    }
}

fn is_named_qcow2(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    ["qcow2", "qcow", "qc2"]
        .iter()
        .any(|known| extension.eq_ignore_ascii_case(known))
}

/// Puts `path` in the place of `{}`, and an unused name in the place of `{new}`.
fn fill_in(command: &str, path: &Path) -> String {
    // Following the advice must not overwrite anything.
    let mut unused = path.with_extension("raw");
    while unused.exists() {
        unused.set_extension("new.raw");
    }
    let words = command.split(' ').map(|word| match word {
        "{}" => quoted(path),
        "{new}" => quoted(&unused),
        _ => word.to_owned(),
    });
    Vec::from_iter(words).join(" ")
}

/// The oldest form has no magic. Every form has the sum of its bytes, in octal.
fn is_tar_header(block: &[u8]) -> bool {
    let Some(field) = block.get(148..156) else {
        return false;
    };
    let sum = |bytes: &[u8]| bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>();
    let digits = String::from_utf8_lossy(field);
    let stated = u32::from_str_radix(digits.trim_matches([' ', '\0']), 8);
    // The field itself counts as spaces.
    stated == Ok(sum(block) - sum(field) + sum(b"        "))
}

/// An appliance starts with its description.
fn is_ova_header(block: &[u8]) -> bool {
    let name = block.split(|&byte| byte == 0).next().unwrap_or_default();
    name.ends_with(b".ovf") && is_tar_header(block)
}

//! Telling an image's format.
//!
//! A guest can write any header into a raw image, and a qcow2 header names other host files.
//! So content alone never selects a format; it can only cause a refusal.

use std::os::unix::fs::FileExt;
use std::path::Path;

use super::lock::LockedFile;
use crate::OpenError;
use crate::error::quoted;

/// How an image file stores a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Byte for byte.
    Raw,
    /// QEMU's copy-on-write format, versions 2 and 3.
    Qcow2,
}

const QCOW2_MAGIC: &[u8] = b"QFI\xfb";
const VHD_FOOTER_BYTES: u64 = 512;

enum Place {
    At(u64),
    Footer,
}

enum Remedy {
    /// `qemu-img` reads it, under this name.
    Convert(&'static str),
    Unpack(&'static str),
}

#[rustfmt::skip]
const FOREIGN: &[(Place, &[u8], &str, Remedy)] = {
    use {Place::*, Remedy::*};
    &[
        (At(0), b"KDMV", "a VMDK image", Convert("vmdk")),
        (At(0), b"COWD", "a VMDK image", Convert("vmdk")),
        (At(0), b"# Disk DescriptorFile", "a VMDK image", Convert("vmdk")),
        (At(0x40), b"\x7f\x10\xda\xbe", "a VDI image", Convert("vdi")),
        (At(0), b"conectix", "a VHD image", Convert("vpc")),
        (Footer, b"conectix", "a VHD image", Convert("vpc")),
        (At(0), b"vhdxfile", "a VHDX image", Convert("vhdx")),
        (At(0), b"QED\0", "a QED image", Convert("qed")),
        (At(0), b"QFI\xfb\0\0\0\x01", "a qcow version 1 image", Convert("qcow")),
        (At(0), b"\x1f\x8b\x08", "compressed with gzip", Unpack("gzip -dc")),
        (At(0), b"\xfd7zXZ\0", "compressed with xz", Unpack("xz -dc")),
        (At(0), b"\x28\xb5\x2f\xfd", "compressed with zstd", Unpack("zstd -dc")),
        (At(0), b"\x04\x22\x4d\x18", "compressed with lz4", Unpack("lz4 -dc")),
        (At(4), b"1AY&SY", "compressed with bzip2", Unpack("bzip2 -dc")),
        (At(0), b"PK\x03\x04", "a zip archive", Unpack("unzip -p")),
        (At(0), b"7z\xbc\xaf\x27\x1c", "a 7z archive", Unpack("7z x -so")),
    ]
};

pub(super) fn decide(file: &LockedFile, stated: Option<Format>) -> Result<Format, OpenError> {
    let path = file.path();
    if stated == Some(Format::Raw) {
        return Ok(Format::Raw);
    }
    let expects_qcow2 = stated == Some(Format::Qcow2) || is_named_qcow2(path);
    let is_qcow2 = holds(file, &Place::At(0), QCOW2_MAGIC);
    // Only the header of a qcow2 file is its own: the rest could be any guest's data.
    let foreign = FOREIGN.iter().find(|(place, magic, ..)| {
        (!is_qcow2 || magic.starts_with(QCOW2_MAGIC)) && holds(file, place, magic)
    });
    if let Some((_, _, format, remedy)) = foreign {
        let command = remedy.command(path);
        return Err(OpenError::Foreign {
            path: path.to_owned(),
            format,
            command,
        });
    }
    // A hybrid ISO has a boot sector as well, and is made to be used as a disk.
    let is_iso = holds(file, &Place::At(0x8001), b"CD001");
    if is_iso && !is_qcow2 && !holds(file, &Place::At(510), b"\x55\xAA") {
        return Err(OpenError::OnlyForCd(path.to_owned()));
    }
    match (is_qcow2, expects_qcow2) {
        (true, true) => Ok(Format::Qcow2),
        (true, false) => Err(OpenError::UnconfirmedQcow2(path.to_owned())),
        (false, true) => Err(OpenError::NotQcow2(path.to_owned())),
        (false, false) => Ok(Format::Raw),
    }
}

fn is_named_qcow2(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    ["qcow2", "qcow", "qc2"]
        .iter()
        .any(|known| extension.eq_ignore_ascii_case(known))
}

fn holds(file: &LockedFile, place: &Place, magic: &[u8]) -> bool {
    let offset = match place {
        Place::At(offset) => *offset,
        Place::Footer => file.len().saturating_sub(VHD_FOOTER_BYTES),
    };
    let mut found = vec![0; magic.len()];
    file.file().read_exact_at(&mut found, offset).is_ok() && found == magic
}

impl Remedy {
    fn command(&self, path: &Path) -> String {
        let from = quoted(path);
        // Following the advice must not overwrite anything.
        let unused = |extension: &str| {
            let mut name = path.with_extension(extension);
            while name.exists() {
                name.set_extension(format!("new.{extension}"));
            }
            quoted(&name)
        };
        match self {
            Self::Convert(name) => {
                format!("qemu-img convert -f {name} -O raw {from} {}", unused("raw"))
            }
            Self::Unpack(tool) => format!("{tool} {from} > {}", unused("raw")),
        }
    }
}

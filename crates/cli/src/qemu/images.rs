//! The image behind a `-drive` or a `-blockdev`.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use headcrash_disk::Format;
use headcrash_runner::shell::quote;
use headcrash_runner::{DiskSpec, Medium, is_iso};

use super::flags::NO_FOLDER;
use super::settings::Settings;

const NO_BLKDEBUG: &str = "name the image itself, and inject the errors with --fault";

/// The drive that `settings` describe, or `None` if it is empty. `nodes` are the `-blockdev`s.
pub(super) fn drive(
    settings: &Settings,
    is_cdrom: bool,
    nodes: &[Settings],
) -> Result<Option<DiskSpec>> {
    let named = |name| {
        nodes
            .iter()
            .find(|node| node.get("node-name") == Some(name))
    };
    let below = settings.get("file").and_then(named);
    let layers = || std::iter::once(settings).chain(below);
    let file = below.unwrap_or(settings);
    let mut paths = ["filename", "file.filename", "file"].into_iter();
    let path = paths.find_map(|key| file.get(key).filter(|path| !path.is_empty()));

    let mut format = None;
    for layer in layers() {
        for key in ["file.driver", "driver", "format"] {
            match &*layer.text(key) {
                "" | "file" | "host_device" | "host_cdrom" => {}
                "raw" => format = Some(Format::Raw),
                "qcow2" => format = Some(Format::Qcow2),
                "blkdebug" | "blkverify" => bail!(NO_BLKDEBUG),
                "vvfat" => bail!(NO_FOLDER),
                other => bail!(
                    "{other} images cannot be used; convert it with `qemu-img convert -f {other} -O raw {} disk.img`",
                    quote(path.unwrap_or("FILE".as_ref()))
                ),
            }
        }
        let part = layer.keys().find(|key| ["offset", "size"].contains(key));
        ensure!(
            part.is_none(),
            "a part of a file cannot be a disk; copy it out with `dd`"
        );
    }
    let Some(path) = path.map(local_path).transpose()? else {
        return Ok(None);
    };
    let mut drive = match is_cdrom {
        true => DiskSpec::cdrom(path),
        false => DiskSpec::new(Medium::Image(path.into())),
    };
    // A file node alone is raw to QEMU, whatever it holds.
    let is_bare = settings.get("node-name").is_some().then_some(Format::Raw);
    drive.format = format.or(is_bare).or_else(|| probe(path));
    if !is_cdrom {
        for layer in layers() {
            drive.read_only |= layer.is_on("readonly")? || layer.is_on("read-only")?;
        }
        drive.snapshot = settings.is_on("snapshot")? && !drive.read_only;
    }
    Ok(Some(drive))
}

/// To QEMU, a word and a colon before any slash name a protocol.
fn local_path(name: &OsStr) -> Result<&Path> {
    let protocol = name.to_str().and_then(|name| name.split_once(':'));
    let path = match protocol.filter(|(protocol, _)| !protocol.contains('/')) {
        None => Path::new(name),
        Some(("file", path)) => Path::new(path),
        Some(("fat", _)) => bail!(NO_FOLDER),
        Some(("blkdebug" | "blkverify", _)) => bail!(NO_BLKDEBUG),
        Some((protocol, _)) => bail!("{protocol}: cannot be used; a disk is a local file"),
    };
    path.metadata()
        .with_context(|| format!("cannot open {}", path.display()))?;
    Ok(path)
}

/// QEMU goes by content alone. So does this, except for a qcow2 header that names another file: a
/// guest could have written that to a raw image, to read the host's files on its next boot.
fn probe(path: &Path) -> Option<Format> {
    const BACKING_FILE: std::ops::Range<usize> = 8..16;
    const VERSION: usize = 7;
    const FEATURES: usize = 79;
    const DATA_FILE: u8 = 1 << 2;
    if is_iso(path) {
        return Some(Format::Raw);
    }
    let mut header = [0; 80];
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    file.read_exact_at(&mut header, 0).ok()?;
    let has_data_file = header[VERSION] > 2 && header[FEATURES] & DATA_FILE != 0;
    let stands_alone = header[BACKING_FILE] == [0; 8] && !has_data_file;
    (header.starts_with(b"QFI\xFB") && stands_alone).then_some(Format::Qcow2)
}

//! The image behind a `-drive` or a `-blockdev`.
//!
//! QEMU stacks nodes. Two shapes are supported: a file node, and a format node on a file node.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use headcrash_disk::{Content, Disk, Format, OpenError, OpenOptions, probe};
use headcrash_text::shell::quote;

use super::flags::NO_FOLDER;
use super::settings::Settings;

const NO_BLKDEBUG: &str = "name the image itself, and inject the errors with --fault";
const FILE_DRIVERS: [&str; 3] = ["file", "host_device", "host_cdrom"];
const MAX_NODE_NAME: usize = 31;

/// An image, as its top node shows it.
#[derive(Clone)]
pub(super) struct Image {
    pub(super) path: PathBuf,
    /// `None` where `--disk` tells it in the same way as QEMU, or refuses.
    pub(super) format: Option<Format>,
    pub(super) top: Node,
    /// The file node under a format node.
    pub(super) below: Option<Node>,
}

/// The settings that every node has.
#[derive(Clone, Default)]
pub(super) struct Node {
    pub(super) name: Option<String>,
    pub(super) read_only: bool,
    /// Whether it heeds a TRIM.
    pub(super) discards: bool,
    /// Whether it bypasses the host's page cache.
    pub(super) is_direct: bool,
}

/// Which flag describes an image.
pub(super) enum Source<'a> {
    /// `-drive`, with its `file=`.
    Drive(Option<&'a OsStr>),
    /// `-blockdev`, with the image that its `file=` refers to.
    Blockdev(Option<&'a Image>),
}

impl Node {
    fn read(settings: &mut Settings, defaults: &Node) -> Result<Node> {
        let discard = settings.take_word("discard", &["ignore", "unmap"])?;
        let node = Node {
            name: settings.take_name("node-name")?,
            read_only: (settings.take_switch("read-only")?).unwrap_or(defaults.read_only),
            discards: discard.map_or(defaults.discards, |word| word == "unmap"),
            is_direct: (settings.take_switch("cache.direct")?).unwrap_or(defaults.is_direct),
        };
        ensure!(
            node.name
                .as_ref()
                .is_none_or(|name| name.len() <= MAX_NODE_NAME),
            "node-name has at most {MAX_NODE_NAME} characters"
        );
        // These say only how the host stores the same data.
        settings.take_switch("cache.no-flush")?;
        settings.take_switch("auto-read-only")?;
        let zeroes = settings.take_word("detect-zeroes", &["off", "on", "unmap"])?;
        ensure!(
            zeroes != Some("unmap") || node.discards,
            "detect-zeroes=unmap needs discard=unmap"
        );
        Ok(node)
    }

    /// Takes `aio=`, which says only how QEMU calls the host.
    pub(super) fn check_aio(&self, aio: Option<&str>) -> Result<()> {
        match aio {
            None | Some("threads" | "io_uring") => {}
            Some("native") => ensure!(self.is_direct, "aio=native needs cache.direct=on"),
            Some(other) => bail!("aio can be threads, native, io_uring, not '{other}'"),
        }
        Ok(())
    }
}

impl Image {
    /// Reads all that is left of `settings`.
    pub(super) fn read(
        mut settings: Settings,
        source: Source<'_>,
        defaults: &Node,
    ) -> Result<Image> {
        let driver = settings.take_text("driver")?;
        let format = match driver.as_deref() {
            None if matches!(source, Source::Drive(_)) => None,
            None => bail!("it needs driver="),
            Some(driver) if FILE_DRIVERS.contains(&driver) => {
                return Image::read_file(settings, Some(driver), source, defaults);
            }
            Some("raw") => Some(Format::Raw),
            Some("qcow2") => Some(Format::Qcow2),
            Some(other) => return Err(unsupported(other, &source)),
        };
        let top = Node::read(&mut settings, defaults)?;
        let file = match source {
            Source::Blockdev(Some(file)) => {
                ensure!(
                    file.below.is_none(),
                    "file= must name a node with driver=file"
                );
                file.clone()
            }
            source => {
                let mut nested = settings.take_nested("file");
                let driver = nested.take_text("driver")?;
                let inherited = Node {
                    discards: true,
                    ..top.clone()
                };
                Image::read_file(nested, driver.as_deref(), source, &inherited)?
            }
        };
        ensure!(
            top.read_only || !file.top.read_only,
            "its file is read-only, so it needs read-only=on too"
        );
        let has_no_backing = format == Some(Format::Qcow2) && settings.take_null("backing");
        settings.finish()?;
        Ok(Image {
            format: check_format(&file.path, format, has_no_backing)?,
            path: file.path,
            top,
            below: Some(file.top),
        })
    }

    /// A file node alone is raw, whatever it holds.
    fn read_file(
        mut settings: Settings,
        driver: Option<&str>,
        source: Source<'_>,
        defaults: &Node,
    ) -> Result<Image> {
        if let Some(other) = driver.filter(|driver| !FILE_DRIVERS.contains(driver)) {
            return Err(unsupported(other, &source));
        }
        let path = match (settings.take_path("filename")?, source) {
            (None, Source::Drive(Some(name))) => local_path(name)?.into(),
            (Some(path), Source::Drive(None)) => path.into(),
            (Some(path), Source::Blockdev(None)) if driver.is_some() => PathBuf::from(path),
            (_, Source::Drive(_)) => bail!("it needs one file name, as in file=disk.img"),
            (_, Source::Blockdev(_)) => bail!("a file node needs driver=file and filename="),
        };
        let top = Node::read(&mut settings, defaults)?;
        top.check_aio(settings.take_text("aio")?.as_deref())?;
        // Images are always locked here, which can only refuse a run.
        settings.take_word("locking", &["auto", "on", "off"])?;
        settings.finish()?;

        let about = path.metadata();
        let about = about.with_context(|| format!("cannot open {}", path.display()))?;
        let is_device = about.file_type().is_block_device();
        ensure!(
            driver.is_none_or(|driver| (driver != "file") == is_device),
            "driver=file is for a file, and driver=host_device for a block device"
        );
        Ok(Image {
            path,
            format: Some(Format::Raw),
            top,
            below: None,
        })
    }

    /// Whether a TRIM makes sectors read as zeros. A qcow2 node needs no help from its file.
    pub(super) fn discards(&self, is_snapshot: bool) -> bool {
        let is_qcow2 = is_snapshot || self.is_qcow2();
        self.top.discards && (is_qcow2 || self.below.as_ref().is_none_or(|file| file.discards))
    }

    fn is_qcow2(&self) -> bool {
        match self.format {
            Some(format) => format == Format::Qcow2,
            None => matches!(probe(&self.path), Ok(Content::Qcow2 { .. })),
        }
    }
}

fn unsupported(driver: &str, source: &Source<'_>) -> anyhow::Error {
    let path = match source {
        Source::Drive(Some(name)) => name,
        _ => OsStr::new("FILE"),
    };
    anyhow::Error::msg(match driver {
        "blkdebug" | "blkverify" => NO_BLKDEBUG.into(),
        "vvfat" => NO_FOLDER.into(),
        "raw" | "qcow2" => format!("file.driver is file; give {driver} as the format"),
        _ => format!(
            "{driver} images cannot be used; convert it with `qemu-img convert -f {} -O raw {} disk.img`",
            quote(&OsString::from(driver)),
            quote(path)
        ),
    })
}

/// To QEMU, a word and a colon before any slash name a protocol.
fn local_path(name: &OsStr) -> Result<&Path> {
    let bytes = name.as_bytes();
    let end = bytes.iter().position(|byte| b":/".contains(byte));
    let Some(colon) = end.filter(|&end| bytes[end] == b':') else {
        return Ok(Path::new(name));
    };
    match &*String::from_utf8_lossy(&bytes[..colon]) {
        "file" => Ok(Path::new(OsStr::from_bytes(&bytes[colon + 1..]))),
        "fat" => bail!(NO_FOLDER),
        "blkdebug" | "blkverify" => bail!(NO_BLKDEBUG),
        protocol => bail!("{protocol}: cannot be used; a disk is a local file"),
    }
}

/// With no format stated, QEMU goes by content. So does this, except for a qcow2 header that names
/// another file: a guest could have written that to a raw image, to read the host's files on its
/// next boot. The rules of `--disk` decide on such an image.
fn check_format(
    path: &Path,
    stated: Option<Format>,
    has_no_backing: bool,
) -> Result<Option<Format>> {
    const HOW_TO_STATE: &str = "to give a format, use -drive file=FILE,format=FORMAT";
    if stated == Some(Format::Raw) {
        return Ok(stated);
    }
    // These errors advise a key of `--disk`, and `-hda` takes no keys.
    let explain = |error| match error {
        OpenError::Foreign { .. }
        | OpenError::UnconfirmedQcow2(_)
        | OpenError::BackingOutside { .. }
            if stated.is_none() =>
        {
            anyhow!("{error} ({HOW_TO_STATE})")
        }
        _ => error.into(),
    };
    match probe(path).map_err(explain)? {
        Content::Qcow2 { names_files: true } if has_no_backing => {
            bail!("an image cannot be used without the files that it names; leave backing out")
        }
        Content::Qcow2 { names_files: true } if stated.is_none() => {
            let options = OpenOptions {
                read_only: true,
                ..OpenOptions::default()
            };
            Disk::open(path, &options).map_err(explain)?;
            Ok(None)
        }
        Content::Qcow2 { .. } => Ok(Some(Format::Qcow2)),
        _ if stated.is_some() => Err(OpenError::NotQcow2(path.into()).into()),
        _ if path.as_os_str().as_bytes().ends_with(b".dmg") => {
            bail!("QEMU takes a file of that name for a DMG image; {HOW_TO_STATE}")
        }
        Content::Disc => Ok(Some(Format::Raw)),
        Content::Plain => Ok(None),
    }
}

//! A disk as the user describes it: the value of `--disk`.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use headcrash_devices::{Bus, Place};
use headcrash_disk::{Disk, Format, OpenError, OpenOptions};
use headcrash_text::{Size, choose, parse_number, parse_switch};

use crate::Error;
use crate::error::refusal;

const KEYS: [&str; 13] = [
    "bus",
    "readonly",
    "snapshot",
    "format",
    "size",
    "sector",
    "model",
    "serial",
    "cache",
    "file",
    "port",
    "write-cache",
    "discard",
];
const CDROM_KEYS: [&str; 6] = ["bus", "port", "format", "model", "serial", "file"];

/// One disk or CD-ROM drive. Each field is a key of `--disk`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskSpec {
    /// What it stores.
    pub medium: Medium,
    /// Its controller.
    pub bus: Bus,
    /// Its place there. Without one, it takes the first that is free.
    pub port: Option<usize>,
    is_cdrom: bool,
    /// Whether it refuses the guest's writes.
    pub read_only: bool,
    /// Whether the guest's writes are discarded at the end.
    pub snapshot: bool,
    /// The image's format, if it is stated.
    pub format: Option<Format>,
    /// Unless they are stated, a quirk may change them.
    sectors: Option<Sectors>,
    /// The model that IDENTIFY reports.
    pub model: Option<String>,
    /// The serial number that IDENTIFY reports.
    pub serial: Option<String>,
    /// Bytes of volatile write cache.
    pub cache: Option<u64>,
    /// Whether that cache is on at power-on.
    pub write_cache: bool,
    /// Whether TRIM zeroes sectors. Otherwise it changes nothing.
    pub discard: bool,
}

/// What a disk stores.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Medium {
    /// An image file or a block device.
    Image(PathBuf),
    /// This many bytes of zeros, which are not kept.
    Scratch(u64),
}

/// The sizes of a drive's logical and physical sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Sectors {
    logical: u32,
    physical: u32,
}

impl Sectors {
    const fn new(logical: u32, physical: u32) -> Sectors {
        Sectors { logical, physical }
    }
}

// The first word for a value is the one that is printed, and the first value is the default.
const BUSES: [(&str, Bus); 2] = [("ahci", Bus::Ahci), ("ide", Bus::Ide)];
const FORMATS: [(&str, Format); 2] = [("raw", Format::Raw), ("qcow2", Format::Qcow2)];
const SECTORS: [(&str, Sectors); 6] = [
    ("512n", Sectors::new(512, 512)),
    ("512e", Sectors::new(512, 4096)),
    ("4kn", Sectors::new(4096, 4096)),
    ("512", Sectors::new(512, 512)),
    ("4096", Sectors::new(4096, 4096)),
    ("4k", Sectors::new(4096, 4096)),
];

fn value_of<T: Copy>(
    what: &'static str,
    word: &str,
    table: &[(&'static str, T)],
) -> Result<T, Error> {
    let found = choose(what, word, table, |(name, _)| name);
    Ok(found.map_err(|unknown| refusal!("{unknown}"))?.1)
}

fn word_for<T: PartialEq>(value: T, table: &[(&'static str, T)]) -> &'static str {
    let entry = table.iter().find(|(_, listed)| *listed == value);
    entry.map_or("", |(name, _)| name)
}

impl DiskSpec {
    /// A disk on the AHCI bus, with every default.
    pub fn new(medium: Medium) -> DiskSpec {
        DiskSpec {
            medium,
            bus: BUSES[0].1,
            port: None,
            is_cdrom: false,
            read_only: false,
            snapshot: false,
            format: None,
            sectors: None,
            model: None,
            serial: None,
            cache: None,
            write_cache: true,
            discard: true,
        }
    }

    /// A CD-ROM drive on the IDE bus, with this disc.
    pub fn cdrom(path: impl Into<PathBuf>) -> DiskSpec {
        DiskSpec {
            bus: Bus::Ide,
            is_cdrom: true,
            ..DiskSpec::new(Medium::Image(path.into()))
        }
    }

    /// Reads `PATH[,KEY=VALUE]...`, as `--disk` does.
    pub fn parse(text: impl Into<OsString>) -> Result<DiskSpec, Error> {
        DiskSpec::new(Medium::Scratch(0)).with_settings(&text.into(), &KEYS)
    }

    /// The same, as `--cdrom` does.
    pub fn parse_cdrom(text: impl Into<OsString>) -> Result<DiskSpec, Error> {
        DiskSpec::cdrom("").with_settings(&text.into(), &CDROM_KEYS)
    }

    fn with_settings(self, text: &OsStr, keys: &[&'static str]) -> Result<DiskSpec, Error> {
        let mut spec = self;
        let keys = Vec::from_iter(keys.iter().map(|&key| (key, key)));
        let (mut path, mut size) = (None, None);
        let mut given = Vec::new();
        for (position, part) in split_at_commas(text.as_bytes()).into_iter().enumerate() {
            if part.is_empty() {
                continue;
            }
            let (key, value) = match split_setting(&part) {
                _ if position == 0 && !is_setting(&part) => ("file", Some(&part[..])),
                (key, value) => {
                    let key = value_of("disk key", &key, &keys);
                    let hint = |error| refusal!("{error} (write ,, for a comma in a path)");
                    (key.map_err(hint)?, value)
                }
            };
            if given.contains(&key) {
                return Err(refusal!("'{key}' is given twice"));
            }
            given.push(key);
            let value = match value {
                None if matches!(key, "readonly" | "snapshot" | "discard") => b"on",
                None | Some([]) => return Err(refusal!("'{key}' needs a value, as in {key}=...")),
                Some(value) => value,
            };
            match key {
                "file" => path = Some(PathBuf::from(OsString::from_vec(value.to_vec()))),
                "size" => size = Some(parse_size(&String::from_utf8_lossy(value))?),
                _ => spec.set(key, &String::from_utf8_lossy(value))?,
            }
        }
        spec.medium = match (path, size) {
            (Some(path), None) => Medium::Image(path),
            (None, Some(Size(0))) => {
                return Err(refusal!("a scratch disk needs a size above zero"));
            }
            (None, Some(_)) if spec.format.is_some() => {
                return Err(refusal!("a scratch disk has no 'format'"));
            }
            (None, Some(Size(bytes))) => Medium::Scratch(bytes),
            (None, None) if spec.is_cdrom => return Err(refusal!("give the path of an ISO image")),
            (None, None) => {
                return Err(refusal!(
                    "give an image's path, or size=64M for a scratch disk"
                ));
            }
            (Some(path), Some(size)) => {
                return Err(refusal!(
                    "'size' makes a scratch disk, which has no path; to make an image, run: \
                 truncate -s {size} {}",
                    headcrash_text::shell::quote(path.as_os_str())
                ));
            }
        };
        Ok(spec)
    }

    /// Sets a key of `--disk`, other than `file` and `size`.
    #[doc(hidden)]
    pub fn set(&mut self, key: &str, value: &str) -> Result<(), Error> {
        let switch =
            || parse_switch(value).ok_or_else(|| refusal!("'{key}' is on or off, not '{value}'"));
        match key {
            "bus" => self.bus = value_of("bus", value, &BUSES)?,
            "port" => {
                let port = parse_number(value).and_then(|port| port.try_into().ok());
                self.port =
                    Some(port.ok_or_else(|| refusal!("'port' is a number from 0, not '{value}'"))?);
            }
            "readonly" => self.read_only = switch()?,
            "snapshot" => self.snapshot = switch()?,
            "write-cache" => self.write_cache = switch()?,
            "discard" => self.discard = switch()?,
            "format" => self.format = Some(value_of("format", value, &FORMATS)?),
            "sector" => self.sectors = Some(value_of("sector size", value, &SECTORS)?),
            "model" => self.model = Some(value.to_owned()),
            "serial" => self.serial = Some(value.to_owned()),
            "cache" => match parse_size(value) {
                Ok(Size(size)) => self.cache = Some(size),
                Err(error) => {
                    return Err(refusal!(
                        "'cache' is the size of the drive's write cache, and {error}"
                    ));
                }
            },
            _ => return Err(refusal!("'{key}' cannot be set")),
        }
        Ok(())
    }

    /// Bytes in a logical sector.
    pub fn sector_size(&self) -> u32 {
        self.sectors().logical
    }

    fn sectors(&self) -> Sectors {
        self.sectors.unwrap_or(SECTORS[0].1)
    }

    pub(crate) fn states_sectors(&self) -> bool {
        self.sectors.is_some()
    }

    /// Its image, unless it is a scratch disk.
    pub fn path(&self) -> Option<&Path> {
        match &self.medium {
            Medium::Image(path) => Some(path),
            Medium::Scratch(_) => None,
        }
    }

    /// Whether the guest's writes change a file of the user's.
    pub fn keeps_writes(&self) -> bool {
        self.path().is_some() && !self.snapshot && !self.read_only && !self.is_cdrom
    }

    /// Opens and locks the image, or makes the scratch disk.
    pub(crate) fn open(&self) -> Result<Disk, OpenError> {
        let mut options = OpenOptions {
            read_only: self.read_only || self.is_cdrom,
            snapshot: self.snapshot,
            format: self.format,
            is_disc: self.is_cdrom,
            sector_size: self.sector_size(),
            ..OpenOptions::default()
        };
        if let Some(bytes) = self.cache {
            options.cache_bytes = bytes.try_into().unwrap_or(usize::MAX);
        }
        let mut disk = match &self.medium {
            Medium::Image(path) => Disk::open(path, &options)?,
            Medium::Scratch(bytes) => Disk::scratch(*bytes, &options)?,
        };
        disk.set_physical_sector_size(self.sectors().physical);
        Ok(disk)
    }

    /// The argument that parses back to this disk.
    pub fn to_argument(&self) -> OsString {
        let first = match &self.medium {
            Medium::Scratch(size) => format!("size={}", Size(*size)).into_bytes(),
            Medium::Image(path) => match path.as_os_str().as_bytes() {
                path if is_setting(path) => [b"file=", path].concat(),
                path => path.to_vec(),
            },
        };
        let setting = |key: &str, value: &str| format!("{key}={value}");
        let default_bus = if self.is_cdrom { Bus::Ide } else { Bus::Ahci };
        let settings = [
            (self.bus != default_bus).then(|| setting("bus", word_for(self.bus, &BUSES))),
            self.port.map(|port| setting("port", &port.to_string())),
            self.read_only.then(|| "readonly".to_owned()),
            self.snapshot.then(|| "snapshot".to_owned()),
            (self.format).map(|format| setting("format", word_for(format, &FORMATS))),
            (self.sectors).map(|sectors| setting("sector", word_for(sectors, &SECTORS))),
            self.model.as_ref().map(|model| setting("model", model)),
            self.serial.as_ref().map(|serial| setting("serial", serial)),
            self.cache
                .map(|size| setting("cache", &Size(size).to_string())),
            (!self.write_cache).then(|| setting("write-cache", "off")),
            (!self.discard).then(|| setting("discard", "off")),
        ];
        let parts = std::iter::once(first).chain(settings.into_iter().flatten().map(Vec::from));
        let escaped: Vec<Vec<u8>> = parts.map(|part| double_commas(&part)).collect();
        OsString::from_vec(escaped.join(&b','))
    }
}

/// Reads `BUS.PORT`, such as `ide.2`, as `--empty-cdrom` does.
pub fn parse_place(text: &str) -> Result<Place, Error> {
    let (name, port) = text.split_once('.').unwrap_or((text, ""));
    let bus = value_of("bus", name, &BUSES)?;
    let port = port.parse().ok().filter(|&port| port < bus.room());
    let port =
        port.ok_or_else(|| refusal!("give a port, from {name}.0 to {name}.{}", bus.room() - 1))?;
    Ok(Place { bus, port })
}

/// The argument that parses back to this place.
pub(crate) fn place_argument(place: &Place) -> String {
    format!("{}.{}", word_for(place.bus, &BUSES), place.port)
}

fn parse_size(word: &str) -> Result<Size, Error> {
    word.parse().map_err(|error| refusal!("{error}"))
}

fn split_setting(part: &[u8]) -> (String, Option<&[u8]>) {
    let mut halves = part.splitn(2, |&byte| byte == b'=');
    let key = String::from_utf8_lossy(halves.next().unwrap_or_default());
    (key.trim().to_ascii_lowercase(), halves.next())
}

/// Whether a first part is `KEY=VALUE` rather than a path.
fn is_setting(part: &[u8]) -> bool {
    matches!(split_setting(part), (key, Some(_)) if KEYS.contains(&key.as_str()))
}

/// Splits at single commas; a doubled one stands for itself.
#[doc(hidden)]
pub fn split_at_commas(mut text: &[u8]) -> Vec<Vec<u8>> {
    let (mut parts, mut part) = (Vec::new(), Vec::new());
    while let [byte, rest @ ..] = text {
        text = rest;
        if *byte != b',' {
            part.push(*byte);
        } else if let [b',', rest @ ..] = rest {
            part.push(b',');
            text = rest;
        } else {
            parts.push(std::mem::take(&mut part));
        }
    }
    parts.push(part);
    parts
}

fn double_commas(part: &[u8]) -> Vec<u8> {
    let pieces: Vec<&[u8]> = part.split(|&byte| byte == b',').collect();
    pieces.join(&b",,"[..])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn disks_print_in_a_form_that_parses_back() {
        for (typed, path, printed) in [
            ("a.img,bus=ahci", Some("a.img"), "a.img"),
            ("a,,b=c,BUS=IDE", Some("a,b=c"), "a,,b=c,bus=ide"),
            ("a,,,readonly=on", Some("a,"), "a,,,readonly"),
            (
                "a,discard=no,write-cache=0",
                Some("a"),
                "a,write-cache=off,discard=off",
            ),
            ("a,port=0x2", Some("a"), "a,port=2"),
            ("snapshot,snapshot", Some("snapshot"), "snapshot,snapshot"),
            (
                "format=raw,file=size=1",
                Some("size=1"),
                "file=size=1,format=raw",
            ),
            ("sector=4096,size=1G", None, "size=1G,sector=4kn"),
            ("sector=512,size=1G", None, "size=1G,sector=512n"),
            (
                "size=1M,cache=1m,model=A,,B",
                None,
                "size=1M,model=A,,B,cache=1M",
            ),
        ] {
            let spec = DiskSpec::parse(typed).unwrap();
            assert_eq!(spec.path(), path.map(Path::new));
            assert_eq!(spec.to_argument(), printed);
            assert_eq!(DiskSpec::parse(printed).unwrap(), spec);
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (typed, complaint) in [
            ("a,read-only", "did you mean 'readonly'"),
            ("a,b.img", "write ,, for a comma"),
            ("a,b=1/c.img", "write ,, for a comma"),
            ("a,bus=sata", "ahci, ide"),
            ("a,bus", "'bus' needs a value"),
            ("a,bus=ide,bus=ide", "twice"),
            ("a,size=1M", "truncate -s 1M a"),
            ("a,cache=none", "write cache"),
            ("size=0", "above zero"),
            ("", "size=64M"),
        ] {
            let error = DiskSpec::parse(typed).unwrap_err().to_string();
            assert!(error.contains(complaint), "{typed}: {error}");
        }
    }
}

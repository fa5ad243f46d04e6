//! The drives of a QEMU command line. Each key has the meaning that QEMU 7.2 gives it, or is
//! refused. Only one that cannot change what is read or written is passed over.

use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, bail, ensure};
use headcrash_devices::{Bus, Place};
use headcrash_runner::{DiskSpec, Medium};

use super::backends::{Backend, take_error_actions};
use super::buses::{Address, Buses};
use super::flags::{Flag, NO_FLOPPY, NO_UEFI, OTHER_BUS};
use super::images::{Image, Node, Source};
use super::settings::Settings;

/// The flags that stand for a `-drive`: each one's name, index and medium.
const SHORTHANDS: [(&str, &str, &str); 5] = [
    ("hda", "0", "disk"),
    ("hdb", "1", "disk"),
    ("hdc", "2", "disk"),
    ("hdd", "3", "disk"),
    ("cdrom", "2", "cdrom"),
];
const DEFAULT_CDROM_INDEX: usize = 2;

/// The drives in the order in which a BIOS tries them.
pub(super) struct Drives {
    pub(super) disks: Vec<DiskSpec>,
    pub(super) cdroms: Vec<DiskSpec>,
    pub(super) empty_cdroms: Vec<Place>,
    /// Whether `bootindex` puts a CD before every disk.
    pub(super) cdrom_is_first: bool,
    /// The names of drives that no device uses.
    pub(super) unattached: Vec<String>,
}

/// A `-drive` or a `-blockdev`.
struct Defined {
    /// A `-blockdev` has none.
    id: Option<String>,
    backend: Backend,
    is_used: bool,
}

/// The guest's side of a drive.
#[derive(Default)]
struct Device {
    is_cdrom: bool,
    boot_index: Option<u32>,
    serial: Option<String>,
    model: Option<String>,
    has_4k_sectors: bool,
    write_cache: Option<bool>,
}

struct Placed {
    place: Place,
    /// `None` for an empty CD-ROM drive.
    drive: Option<DiskSpec>,
    is_cdrom: bool,
    boot_index: Option<u32>,
}

/// The drives of a command line, as far as it has been read.
struct Reader {
    buses: Buses,
    has_snapshot_flag: bool,
    defined: Vec<Defined>,
    /// The ids of drives and the names of nodes, which must all differ.
    backend_names: Vec<String>,
    device_ids: Vec<String>,
    /// Drives with `if=none` have a bus and a unit too, which make their default ids.
    detached: Vec<(usize, usize)>,
    placed: Vec<Placed>,
}

/// Whether [`Drives::read`] reads a `-device` with this driver.
pub(super) fn is_ide_device(driver: &str) -> bool {
    driver
        .split('-')
        .any(|word| ["ide", "ahci"].contains(&word))
}

impl Drives {
    /// `chipset` is the kind of the machine's own controller.
    pub(super) fn read(flags: &[Flag<'_>], chipset: Bus) -> Result<Drives> {
        let named = |name| flags.iter().filter(move |flag| flag.name == name);
        let mut reader = Reader {
            buses: Buses::new(chipset),
            has_snapshot_flag: named("snapshot").next().is_some(),
            defined: Vec::new(),
            backend_names: Vec::new(),
            device_ids: Vec::new(),
            detached: Vec::new(),
            placed: Vec::new(),
        };
        // The order of these steps is QEMU's, and it decides which drive gets which place.
        for flag in named("blockdev") {
            let settings = Settings::parse(flag.value, "driver");
            (reader.add_blockdev(settings)).with_context(|| flag.to_string())?;
        }
        for flag in flags {
            if let Some(settings) = drive_settings(flag) {
                (reader.add_drive(settings)).with_context(|| flag.to_string())?;
            }
        }
        let parse = |flag: &Flag<'_>| (flag.to_string(), Settings::parse(flag.value, "driver"));
        let mut devices = Vec::from_iter(named("device").map(parse));
        devices.sort_by_key(|(_, device)| device.is_json());
        if named("nodefaults").next().is_none()
            && !(devices.iter()).any(|(_, device)| replaces_default_cdrom(device))
        {
            reader.add_default_cdrom();
        }
        for (flag, device) in devices {
            if is_ide_device(&device.text("driver")) {
                reader.add_device(device).context(flag)?;
            }
        }
        reader.finish()
    }
}

/// The settings of `-drive`, or of a flag that stands for one.
fn drive_settings(flag: &Flag<'_>) -> Option<Settings> {
    if flag.name == "drive" {
        return Some(Settings::parse(flag.value, ""));
    }
    let &(_, index, media) = SHORTHANDS.iter().find(|(name, ..)| *name == flag.name)?;
    let mut settings = Settings::default();
    settings.set("file", flag.value);
    settings.set("index", index);
    settings.set("media", media);
    Some(settings)
}

fn replaces_default_cdrom(device: &Settings) -> bool {
    let drivers = ["ide-hd", "ide-cd", "scsi-hd", "scsi-cd"];
    drivers.contains(&&*device.text("driver"))
}

fn add_name(names: &mut Vec<String>, name: Option<&String>) -> Result<()> {
    if let Some(name) = name {
        ensure!(!names.contains(name), "the name '{name}' is given twice");
        names.push(name.clone());
    }
    Ok(())
}

impl Defined {
    fn node_name(&self) -> Option<&String> {
        self.backend.image.as_ref()?.top.name.as_ref()
    }

    fn file_identity(&self) -> Option<(u64, u64)> {
        let about = self.backend.image.as_ref()?.path.metadata().ok()?;
        Some((about.dev(), about.ino()))
    }

    /// Whether `other` opens the same file, and is neither this backend nor its own file node.
    fn shares_file(&self, other: &Defined) -> bool {
        let file_node = self.backend.image.as_ref().and_then(|it| it.below.as_ref());
        let file_node = file_node.and_then(|node| node.name.as_ref());
        !std::ptr::eq(self, other)
            && file_node.is_none_or(|name| other.node_name() != Some(name))
            && (self.file_identity()).is_some_and(|file| other.file_identity() == Some(file))
    }
}

impl Reader {
    fn add_blockdev(&mut self, mut settings: Settings) -> Result<()> {
        ensure!(
            !self.has_snapshot_flag,
            "QEMU would write to it in spite of -snapshot; use -drive with if=none"
        );
        if let Some(key) = settings.bare_key() {
            bail!("'{key}' needs a value; write ,, for a comma in a path");
        }
        let file = settings.take_text("file")?.map(|name| self.claim(&name));
        let file = file.transpose()?.and_then(|backend| backend.image);
        let image = Image::read(settings, Source::Blockdev(file.as_ref()), &Node::default())?;
        ensure!(image.top.name.is_some(), "it needs node-name=");
        let inline_file = image.below.as_ref().filter(|_| file.is_none());
        for node in inline_file.into_iter().chain([&image.top]) {
            add_name(&mut self.backend_names, node.name.as_ref())?;
        }
        self.defined.push(Defined {
            id: None,
            backend: Backend::of_node(image),
            is_used: false,
        });
        Ok(())
    }

    fn add_drive(&mut self, mut settings: Settings) -> Result<()> {
        ensure!(!settings.is_json(), "only -blockdev and -device take JSON");
        let is_attached = match settings.take_text("if")?.as_deref() {
            None | Some("ide") => true,
            Some("none") => false,
            Some("floppy") => bail!(NO_FLOPPY),
            Some("pflash") => bail!(NO_UEFI),
            Some(_) => bail!(OTHER_BUS),
        };
        let id = settings.take_name("id")?;
        let is_cdrom = settings.take_word("media", &["disk", "cdrom"])? == Some("cdrom");
        let address = Address {
            index: settings.take_number::<u16>("index")?.map(usize::from),
            bus: settings.take_number::<u16>("bus")?.map(usize::from),
            unit: settings.take_number::<u16>("unit")?.map(usize::from),
        };
        let backend = Backend::of_drive(settings, is_cdrom, self.has_snapshot_flag)?;
        let default_id = if is_attached {
            let (place, bus, unit) = self.buses.take_for_drive(&address)?;
            let device = Device {
                is_cdrom,
                ..Device::default()
            };
            self.plug(Some(&backend), device, place)?;
            format!("ide{bus}-{}{unit}", if is_cdrom { "cd" } else { "hd" })
        } else {
            format!("none{}", self.take_detached_unit(&address)?)
        };
        let id = Some(id.unwrap_or(default_id));
        let nodes = (backend.image.iter()).flat_map(|it| it.below.iter().chain([&it.top]));
        for name in nodes.map(|node| &node.name).chain([&id]) {
            add_name(&mut self.backend_names, name.as_ref())?;
        }
        self.defined.push(Defined {
            id,
            backend,
            is_used: is_attached,
        });
        Ok(())
    }

    fn take_detached_unit(&mut self, address: &Address) -> Result<usize> {
        let bus = address.bus.unwrap_or(0);
        ensure!(
            address.index.is_none() || (bus, address.unit) == (0, None),
            "give index, or bus and unit, not both"
        );
        let is_free = |unit: &usize| !self.detached.contains(&(bus, *unit));
        let unit = match address.index.or(address.unit) {
            Some(unit) => Some(unit).filter(is_free),
            None => (0..).find(is_free),
        };
        let unit = unit.context("another drive with if=none has that index already")?;
        self.detached.push((bus, unit));
        Ok(unit)
    }

    fn add_default_cdrom(&mut self) {
        let address = Address {
            index: Some(DEFAULT_CDROM_INDEX),
            bus: None,
            unit: None,
        };
        if let Ok((place, ..)) = self.buses.take_for_drive(&address) {
            self.placed.push(Placed {
                place,
                drive: None,
                is_cdrom: true,
                boot_index: None,
            });
        }
    }

    /// The backend that has this id or node name, for its one user.
    fn claim(&mut self, name: &str) -> Result<Backend> {
        let is_name = |given: Option<&String>| given.is_some_and(|given| given == name);
        let mut all = self.defined.iter_mut();
        let found = all.find(|it| is_name(it.id.as_ref()) || is_name(it.node_name()));
        let found = found.with_context(|| {
            format!("no -drive has id={name}, and no earlier -blockdev has node-name={name}")
        })?;
        ensure!(
            !std::mem::replace(&mut found.is_used, true),
            "'{name}' is in use already; a -drive that is for a -device needs if=none"
        );
        let mut backend = found.backend.clone();
        // By its node name, a device gets the image without the settings of its `-drive`.
        if !is_name(found.id.as_ref()) {
            ensure!(
                !backend.is_snapshot,
                "the node '{name}' is below the snapshot; give the -drive an id, and use that"
            );
            backend.write_cache = true;
        }
        Ok(backend)
    }

    fn add_device(&mut self, mut settings: Settings) -> Result<()> {
        let driver = settings.take_text("driver")?.unwrap_or_default();
        let id = settings.take_name("id")?;
        add_name(&mut self.device_ids, id.as_ref())?;
        let bus = match &*driver {
            "ide-hd" | "ide-cd" => return self.add_drive_device(settings, driver == "ide-cd"),
            "ahci" | "ich9-ahci" => Bus::Ahci,
            "piix3-ide" | "piix4-ide" => Bus::Ide,
            _ => bail!("use ide-hd or ide-cd for a drive, and ahci or piix3-ide for a controller"),
        };
        // A driver finds a controller wherever it is on the PCI bus.
        settings.take_text("bus")?;
        settings.take_text("addr")?;
        settings.take_switch("multifunction")?;
        self.buses.add_controller(bus, id.as_deref());
        settings.finish()
    }

    fn add_drive_device(&mut self, mut settings: Settings, is_cdrom: bool) -> Result<()> {
        let name = settings.take_text("drive")?.filter(|name| !name.is_empty());
        let backend = name.map(|name| self.claim(&name)).transpose()?;
        let bus = settings.take_text("bus")?;
        let unit = settings.take_number("unit")?;
        let device = Device::read(settings, is_cdrom)?;
        let place = self.buses.take_for_device(bus.as_deref(), unit)?;
        self.plug(backend.as_ref(), device, place)
    }

    fn plug(&mut self, backend: Option<&Backend>, device: Device, place: Place) -> Result<()> {
        let Device {
            is_cdrom,
            boot_index,
            ..
        } = device;
        ensure!(
            boot_index.is_none() || (self.placed.iter()).all(|it| it.boot_index != boot_index),
            "another drive has that bootindex already"
        );
        let drive = match backend.and_then(|backend| Some((backend, backend.image.as_ref()?))) {
            Some((backend, image)) => Some(device.with_image(backend, image, place)?),
            None if is_cdrom => None,
            None => bail!("a disk needs an image: file= for -drive, and drive= for -device"),
        };
        let is_rival = |it: &Placed| it.place == place && it.drive.is_some();
        ensure!(
            drive.is_none() || !self.placed.iter().any(is_rival),
            "controllers of one kind become one here, and another drive is at {place} already; \
             give it another bus="
        );
        self.placed.push(Placed {
            place,
            drive,
            is_cdrom,
            boot_index,
        });
        Ok(())
    }

    /// The names of the backends that no device uses.
    fn unattached(&self) -> Result<Vec<String>> {
        let mut names = Vec::new();
        for unused in self.defined.iter().filter(|it| !it.is_used) {
            let name = unused.id.as_ref().or(unused.node_name());
            let name = name.cloned().unwrap_or_default();
            // QEMU would lock its file. The files of the other drives are locked when they open.
            ensure!(
                !self.defined.iter().any(|other| unused.shares_file(other)),
                "no device uses '{name}', and another drive has the same file; leave it out"
            );
            names.push(name);
        }
        Ok(names)
    }

    fn finish(mut self) -> Result<Drives> {
        let unattached = self.unattached()?;
        self.placed.sort_by_key(|it| {
            (
                it.boot_index.unwrap_or(u32::MAX),
                it.place.bus != Bus::Ide,
                it.place.port,
            )
        });
        let (loaded, empty): (Vec<_>, Vec<_>) =
            self.placed.iter().partition(|it| it.drive.is_some());
        let of_kind = |is_cdrom| {
            let placed = loaded.iter().filter(|it| it.is_cdrom == is_cdrom);
            placed.filter_map(|it| it.drive.clone()).collect()
        };
        Ok(Drives {
            disks: of_kind(false),
            cdroms: of_kind(true),
            empty_cdroms: empty.iter().map(|it| it.place).collect(),
            cdrom_is_first: (loaded.first())
                .is_some_and(|it| it.is_cdrom && it.boot_index.is_some()),
            unattached,
        })
    }
}

impl Device {
    /// Reads all that is left of a `-device ide-hd` or `-device ide-cd`.
    fn read(mut settings: Settings, is_cdrom: bool) -> Result<Device> {
        let write_cache = settings.take_word("write-cache", &["auto", "on", "off"])?;
        let boot_index = settings.take_number::<i32>("bootindex")?;
        ensure!(
            matches!(settings.take_size("logical_block_size")?, None | Some(512)),
            "QEMU's IDE drives have a logical_block_size of 512; `--disk FILE,sector=4kn` has 4096"
        );
        let device = Device {
            is_cdrom,
            boot_index: boot_index.and_then(|index| index.try_into().ok()),
            serial: settings.take_text("serial")?,
            model: settings.take_text("model")?,
            has_4k_sectors: match settings.take_size("physical_block_size")? {
                None | Some(512) => false,
                Some(4096) => true,
                Some(other) => bail!("physical_block_size can be 512 or 4096, not {other}"),
            },
            write_cache: (write_cache.filter(|&word| word != "auto")).map(|word| word == "on"),
        };
        take_error_actions(&mut settings)?;
        settings.take_switch("share-rw")?;
        // These only describe the drive.
        settings.take_text("ver")?;
        settings.take_number::<u64>("wwn")?;
        if !is_cdrom {
            settings.take_number::<u16>("rotation_rate")?;
        }
        settings.finish()?;
        Ok(device)
    }

    fn with_image(self, backend: &Backend, image: &Image, place: Place) -> Result<DiskSpec> {
        let mut drive = DiskSpec::cdrom(&image.path);
        if !self.is_cdrom {
            ensure!(
                !image.top.read_only,
                "QEMU's IDE disks cannot be read-only, as readonly=on and media=cdrom make them; \
                 use snapshot=on, ide-cd, or `--disk FILE,readonly` before --qemu"
            );
            drive = DiskSpec::new(Medium::Image(image.path.clone()));
            drive.snapshot = backend.is_snapshot;
            drive.write_cache = self.write_cache.unwrap_or(backend.write_cache);
            drive.discard = image.discards(backend.is_snapshot);
            if self.has_4k_sectors {
                drive.set("sector", "512e")?;
            }
        }
        (drive.bus, drive.port, drive.format) = (place.bus, Some(place.port), image.format);
        let given = |text: Option<String>| text.filter(|text| !text.is_empty());
        (drive.serial, drive.model) = (given(self.serial), given(self.model));
        Ok(drive)
    }
}

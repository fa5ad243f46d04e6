//! Where QEMU would put each drive.

use anyhow::{Context, Result, bail, ensure};
use headcrash_devices::Bus;
use headcrash_runner::DiskSpec;

use super::flags::{Flag, NO_FLOPPY, NO_UEFI, OTHER_BUS};
use super::images;
use super::settings::Settings;

/// A controller of QEMU's machine. All those of one kind become ours of that kind.
struct Controller {
    id: String,
    bus: Bus,
}

impl Controller {
    /// How many of QEMU's buses it has, and how many drives are on each.
    fn shape(bus: Bus) -> (usize, usize) {
        if bus == Bus::Ide { (2, 2) } else { (6, 1) }
    }
}

struct Placed {
    drive: DiskSpec,
    is_cdrom: bool,
    boot_index: Option<u32>,
}

/// The drives of a command line, as far as it has been read.
pub(super) struct Drives {
    /// The chipset's own comes first.
    controllers: Vec<Controller>,
    /// Each `-blockdev` and `-drive if=none`.
    backends: Vec<Settings>,
    attached_backends: Vec<String>,
    placed: Vec<Placed>,
}

/// The drives in the order in which a BIOS tries them.
pub(super) struct Ordered {
    pub(super) disks: Vec<DiskSpec>,
    pub(super) cdroms: Vec<DiskSpec>,
    /// Whether `bootindex` puts a CD before every disk.
    pub(super) cdrom_is_first: bool,
    /// Drives that no device uses.
    pub(super) unattached: Vec<String>,
}

impl Drives {
    pub(super) fn new(chipset: Bus) -> Drives {
        Drives {
            controllers: vec![Controller {
                id: String::new(),
                bus: chipset,
            }],
            backends: Vec::new(),
            attached_backends: Vec::new(),
            placed: Vec::new(),
        }
    }

    /// Takes `-hda` to `-hdd`, `-cdrom`, `-drive` or `-blockdev`.
    pub(super) fn add(&mut self, flag: &Flag<'_>) -> Result<()> {
        let mut settings = Settings::default();
        let shorthands = [
            ("hda", "0"),
            ("hdb", "1"),
            ("hdc", "2"),
            ("hdd", "3"),
            ("cdrom", "2"),
        ];
        match shorthands.iter().find(|(name, _)| *name == flag.name) {
            Some(&(name, index)) => {
                settings.set("file", flag.value);
                settings.set("index", index);
                settings.set("media", if name == "cdrom" { name } else { "disk" });
            }
            None => {
                settings =
                    Settings::parse(flag.value, if flag.name == "drive" { "" } else { "driver" })
            }
        }
        match &*settings.text("if") {
            _ if flag.name == "blockdev" => {}
            "none" => {}
            "" | "ide" => return self.add_to_chipset(&settings),
            "floppy" => bail!(NO_FLOPPY),
            "pflash" => bail!(NO_UEFI),
            _ => bail!(OTHER_BUS),
        }
        self.backends.push(settings);
        Ok(())
    }

    fn add_to_chipset(&mut self, settings: &Settings) -> Result<()> {
        let is_cdrom = settings.text("media") == "cdrom";
        let Some(mut drive) = images::drive(settings, is_cdrom, &[])? else {
            ensure!(is_cdrom, "a disk needs file=");
            return Ok(());
        };
        drive.bus = self.controllers[0].bus;
        let first_of_bus = Controller::shape(drive.bus).1
            * usize::from(settings.number::<u8>("bus")?.unwrap_or(0));
        let port = match (
            settings.number::<u8>("index")?,
            settings.number::<u8>("unit")?,
        ) {
            (Some(index), _) => index.into(),
            (None, Some(unit)) => first_of_bus + usize::from(unit),
            (None, None) => self.free_port(drive.bus, first_of_bus),
        };
        ensure!(
            self.free_port(drive.bus, port) == port,
            "another drive has index {port} already"
        );
        drive.port = Some(port);
        self.place(drive, is_cdrom, settings)
    }

    pub(super) fn add_controller(&mut self, bus: Bus, settings: &Settings) {
        let id = settings.text("id").into();
        self.controllers.push(Controller { id, bus });
    }

    /// Takes `-device ide-hd` and its kin, once every backend and controller is known.
    pub(super) fn attach(&mut self, device: &Settings) -> Result<()> {
        let (kind, id) = (device.text("driver"), device.text("drive"));
        if id.is_empty() {
            ensure!(kind == "ide-cd", "a disk needs drive=");
            return Ok(());
        }
        let backend = self.backends.iter().find(|backend| name_of(backend) == id);
        let backend = backend.with_context(|| format!("no -drive with if=none has id={id}"))?;
        let is_cdrom =
            kind == "ide-cd" || (kind == "ide-drive" && backend.text("media") == "cdrom");
        let drive = images::drive(backend, is_cdrom, &self.backends)?;
        let serial = backend
            .get("serial")
            .map(|serial| serial.to_string_lossy().into());
        self.attached_backends
            .extend([id.into(), backend.text("file").into()]);
        let Some(mut drive) = drive else {
            ensure!(is_cdrom, "its -drive needs file=");
            return Ok(());
        };
        let (bus, first_of_bus) = self.find_bus(&device.text("bus"))?;
        let unit = device.number::<u8>("unit")?.unwrap_or(0);
        // Drives of two controllers can ask for one port of ours.
        drive.port = Some(self.free_port(bus, first_of_bus + usize::from(unit)));
        (drive.bus, drive.serial) = (bus, serial);
        if device.number::<u32>("physical_block_size")? == Some(4096) && !is_cdrom {
            let mut argument = drive.to_argument();
            argument.push(",sector=512e");
            drive = DiskSpec::parse(argument)?;
        }
        self.place(drive, is_cdrom, device)
    }

    /// Our bus for one of QEMU's, and its first port. The buses of controllers that have no id are
    /// `ide.0`, `ide.1` and so on, counted through all of them.
    fn find_bus(&self, name: &str) -> Result<(Bus, usize)> {
        if name.is_empty() {
            return Ok((self.controllers[self.controllers.len() - 1].bus, 0));
        }
        let (id, number) = name.rsplit_once('.').unwrap_or_default();
        let named = |controller: &&Controller| {
            controller.id == id || (controller.id.is_empty() && id == "ide")
        };
        let mut buses = self
            .controllers
            .iter()
            .filter(named)
            .flat_map(|controller| {
                let (buses, units) = Controller::shape(controller.bus);
                (0..buses).map(move |number| (controller.bus, number * units))
            });
        let found = number.parse().ok().and_then(|number| buses.nth(number));
        found.with_context(|| format!("no controller has the bus {name}"))
    }

    fn free_port(&self, bus: Bus, from: usize) -> usize {
        let is_taken = |port| {
            self.placed
                .iter()
                .any(|placed| (placed.drive.bus, placed.drive.port) == (bus, Some(port)))
        };
        (from..).find(|&port| !is_taken(port)).unwrap_or(from)
    }

    fn place(&mut self, mut drive: DiskSpec, is_cdrom: bool, settings: &Settings) -> Result<()> {
        let text = |key| Some(settings.text(key).into_owned()).filter(|text| !text.is_empty());
        drive.serial = text("serial").or(drive.serial);
        drive.model = text("model");
        let boot_index = match &*settings.text("bootindex") {
            "-1" => None,
            _ => settings.number("bootindex")?,
        };
        self.placed.push(Placed {
            drive,
            is_cdrom,
            boot_index,
        });
        Ok(())
    }

    pub(super) fn finish(mut self) -> Ordered {
        self.placed.sort_by_key(
            |Placed {
                 drive, boot_index, ..
             }| {
                (
                    boot_index.unwrap_or(u32::MAX),
                    drive.bus != Bus::Ide,
                    drive.port,
                )
            },
        );
        let of_kind = |is_cdrom| {
            let placed = self
                .placed
                .iter()
                .filter(|placed| placed.is_cdrom == is_cdrom);
            placed.map(|placed| placed.drive.clone()).collect()
        };
        let names = self.backends.iter().map(name_of);
        Ordered {
            disks: of_kind(false),
            cdroms: of_kind(true),
            cdrom_is_first: self
                .placed
                .first()
                .is_some_and(|first| first.is_cdrom && first.boot_index.is_some()),
            unattached: names
                .filter(|name| !self.attached_backends.contains(name))
                .collect(),
        }
    }
}

fn name_of(backend: &Settings) -> String {
    let name = backend.get("id").or(backend.get("node-name"));
    name.unwrap_or_default().to_string_lossy().into()
}

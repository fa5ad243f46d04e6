//! A whole QEMU command line as one of our machines.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use headcrash_devices::Bus;
use headcrash_runner::{BootDevice, GdbStop, Port, Run, split_at_commas};
use headcrash_text::Size;

use super::drives::{Drives, is_ide_device};
use super::flags::{self, Flag, NO_FLOPPY, NO_FOLDER, NO_UEFI, OTHER_BUS, Treatment};
use super::ports::Ports;
use super::settings::Settings;

const DEFAULT_MEMORY: u64 = 128 << 20;
const DEFAULT_EXIT_PORT: u16 = 0x501;
pub(crate) const DEFAULT_GDB_PORT: u16 = 1234;
const DEBUG_PORT: u16 = 0xE9;

/// What a QEMU command line asks for.
pub(crate) struct Machine {
    pub(crate) run: Run,
    /// Whether a reset ends QEMU.
    pub(super) no_reboot: bool,
    /// Flags and devices that were left out.
    passed_over: Vec<String>,
    /// What the guest will find to be different.
    differences: Vec<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Display {
    Window,
    Terminal,
    /// `-nographic`, which also leads COM1 to the terminal.
    Serial,
    None,
}

struct Reader {
    machine: Machine,
    ports: Ports,
    display: Display,
    boot_order: String,
}

impl Machine {
    pub(crate) fn translate(words: &[OsString]) -> Result<Machine> {
        let mut flags = flags::read(words)?;
        let mut reader = Reader::new();
        let drives = Drives::read(&flags, chipset(&flags)?);
        // A flag can name what a later one defines.
        flags.sort_by_key(|flag| match flag.name {
            "serial" | "debugcon" => 1,
            "device" => 2,
            _ => 0,
        });
        for flag in &flags {
            reader.read(flag).with_context(|| flag.to_string())?;
        }
        Ok(reader.finish(drives?))
    }

    /// One line about all that was not translated.
    pub(crate) fn note(&self) -> Option<String> {
        let passed_over = (!self.passed_over.is_empty())
            .then(|| format!("passed over QEMU's {}", self.passed_over.join(", ")));
        let parts = Vec::from_iter(passed_over.into_iter().chain(self.differences.clone()));
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    /// Runs that share a host cannot share a port, and nobody watches them.
    pub(crate) fn do_without_gdb(&mut self) -> Result<()> {
        ensure!(
            self.run.gdb_at.is_empty(),
            "-S waits for GDB, which only `headcrash run` does; leave it out"
        );
        if self.run.gdb.take().is_some() {
            self.pass_over("port for GDB".into());
        }
        Ok(())
    }

    fn pass_over(&mut self, what: String) {
        if !self.passed_over.contains(&what) {
            self.passed_over.push(what);
        }
    }
}

/// The bus of the chipset's own controller.
fn chipset(flags: &[Flag<'_>]) -> Result<Bus> {
    let mut bus = Bus::Ide;
    for flag in flags
        .iter()
        .filter(|flag| matches!(flag.name, "M" | "machine"))
    {
        let settings = Settings::parse(flag.value, "type");
        for key in settings.keys() {
            match key.split('.').next().unwrap_or_default() {
                "sata" if !settings.is_on(key)? => {
                    bail!("{flag}: the SATA controller is always there")
                }
                "pflash0" | "pflash1" => bail!("{flag}: {NO_UEFI}"),
                "kernel" | "initrd" | "append" | "firmware" | "boot" => {
                    bail!(
                        "{flag}: use -kernel, -initrd, -append, -bios or -boot in place of {key}="
                    )
                }
                _ => {}
            }
        }
        bus = match &*settings.text("type") {
            "" => bus,
            name if name.contains("q35") => Bus::Ahci,
            name if name.starts_with("pc") || ["isapc", "ubuntu"].contains(&name) => Bus::Ide,
            _ => bail!("{flag}: this machine is a PC; use -M pc or -M q35"),
        };
    }
    Ok(bus)
}

/// Whether a `-global` reaches drives or their controllers. It is `DRIVER.PROPERTY=VALUE`, or has
/// the keys `driver` and `property`. A driver may be a whole class of devices.
fn is_about_drives(global: &Settings) -> bool {
    let short_form = global.keys().next().and_then(|key| key.split_once('.'));
    let long_form = (global.text("driver"), global.text("property"));
    let (driver, property) = short_form.unwrap_or((&long_form.0, &long_form.1));
    is_ide_device(driver) || driver == "device" || property.starts_with("drive")
}

impl Reader {
    fn new() -> Reader {
        let run = Run {
            memory: DEFAULT_MEMORY,
            ..Run::default()
        };
        Reader {
            machine: Machine {
                run,
                no_reboot: false,
                passed_over: Vec::new(),
                differences: Vec::new(),
            },
            ports: Ports::default(),
            display: Display::Window,
            boot_order: String::new(),
        }
    }

    fn read(&mut self, flag: &Flag<'_>) -> Result<()> {
        let (run, value) = (&mut self.machine.run, flag.value);
        match (flag.treatment, flag.name) {
            (Treatment::Refused(why), _) => bail!(why),
            (_, "usbdevice") if value.as_bytes().starts_with(b"disk:") => bail!(OTHER_BUS),
            (_, "global") if is_about_drives(&Settings::parse(value, "")) => {
                bail!("give a drive's settings to its own -device")
            }
            (Treatment::PassedOver, name) => self.machine.pass_over(format!("-{name}")),
            (_, "kernel") => run.kernel = Some(value.into()),
            (_, "append") => run.append = Some(value.to_str().context("it is not UTF-8")?.into()),
            (_, "initrd") => read_initrd(value, run),
            (_, "bios") => read_bios(value, run)?,
            (_, "m") => run.memory = read_memory(value)?,
            (_, "smp") => self.read_smp(value)?,
            (_, "boot") => {
                let settings = Settings::parse(value, "order");
                let order = settings.get("once").or(settings.get("order"));
                if let Some(order) = order {
                    self.boot_order = order.to_string_lossy().into();
                }
            }
            (_, "s") => run.gdb = Some(DEFAULT_GDB_PORT),
            (_, "S") => {
                run.gdb.get_or_insert(DEFAULT_GDB_PORT);
                run.gdb_at.push(GdbStop::Start);
            }
            (_, "gdb") => self.read_gdb(&value.to_string_lossy()),
            (_, "no-reboot") => self.machine.no_reboot = true,
            (_, "action") => {
                self.machine.no_reboot |= Settings::parse(value, "").text("reboot") == "shutdown"
            }
            (_, "nographic") => self.display = Display::Serial,
            (_, "curses") => self.display = Display::Terminal,
            (_, "display") => match &*Settings::parse(value, "type").text("type") {
                "curses" => self.display = Display::Terminal,
                "none" if self.display != Display::Serial => self.display = Display::None,
                "none" => {}
                _ => self.machine.pass_over("-display".into()),
            },
            (_, "chardev") => self.ports.add_chardev(value),
            (_, "serial") => self.ports.add_serial(value)?,
            (_, "debugcon") => self.ports.e9 = self.ports.by_target(value)?,
            (_, "device") => self.read_device(&Settings::parse(value, "driver"))?,
            // `chipset` and `Drives` read the others.
            _ => {}
        }
        Ok(())
    }

    fn read_gdb(&mut self, device: &str) {
        let address = device.split(',').next().unwrap_or_default();
        let tcp = address
            .strip_prefix("tcp:")
            .and_then(|it| it.rsplit_once(':'));
        let Some((host, Ok(port))) = tcp.map(|(host, port)| (host, port.parse())) else {
            return self.machine.pass_over(format!("-gdb {address}"));
        };
        self.machine.run.gdb = Some(port);
        if !["", "localhost", "127.0.0.1"].contains(&host) {
            (self.machine.differences).push("GDB can connect only to 127.0.0.1".into());
        }
    }

    fn read_smp(&mut self, value: &OsStr) -> Result<()> {
        let settings = Settings::parse(value, "cpus");
        let mut in_topology = 1_usize;
        for key in ["sockets", "dies", "clusters", "cores", "threads"] {
            in_topology = in_topology.saturating_mul(settings.number(key)?.unwrap_or(1).max(1));
        }
        // As in QEMU, 0 means that the count was left out.
        let counts = [settings.number("cpus")?, settings.number("maxcpus")?];
        let given = counts.into_iter().flatten().find(|&count| count > 0);
        let (cpus, most) = (
            given.unwrap_or(in_topology),
            headcrash_vmm::Config::MAX_CPUS,
        );
        if cpus > most {
            (self.machine.differences).push(format!("the guest has {most} CPUs"));
        }
        self.machine.run.cpus = cpus.min(most);
        Ok(())
    }

    fn read_device(&mut self, device: &Settings) -> Result<()> {
        let base = |default| {
            device
                .number::<u16>("iobase")
                .map(|base| base.unwrap_or(default))
        };
        match &*device.text("driver") {
            name if is_ide_device(name) => {}
            "isa-debug-exit" => self.machine.run.exit_port = Some(base(DEFAULT_EXIT_PORT)?),
            "isa-serial" => self.ports.add_serial_device(device)?,
            "isa-debugcon" if base(DEBUG_PORT)? == DEBUG_PORT => {
                self.ports.e9 = Some(self.ports.by_id(&device.text("chardev"))?);
            }
            "floppy" => bail!(NO_FLOPPY),
            "loader" => bail!("boot the file with -kernel, or hand it to the kernel with -initrd"),
            name if name.starts_with("virtio-9p") || name.starts_with("vhost-user-fs") => {
                bail!(NO_FOLDER)
            }
            name if device.get("drive").is_some()
                || name == "nvdimm"
                || name.starts_with("vhost-user-blk") =>
            {
                bail!(OTHER_BUS)
            }
            name => self.machine.pass_over(format!("-device {name}")),
        }
        Ok(())
    }

    fn finish(self, drives: Drives) -> Machine {
        let Reader {
            mut machine,
            mut ports,
            display,
            ..
        } = self;
        for name in drives.unattached {
            machine.pass_over(format!("unattached drive '{name}'"));
        }
        for backend in &ports.unconnected {
            machine
                .differences
                .push(format!("the port on '{backend}' leads nowhere"));
        }

        let run = &mut machine.run;
        (run.disks, run.cdroms) = (drives.disks, drives.cdroms);
        run.empty_cdroms = drives.empty_cdroms;
        let first = self
            .boot_order
            .chars()
            .find(|letter| "cd".contains(*letter));
        run.boot = match (run.disks.is_empty(), run.cdroms.is_empty()) {
            (true, true) => None,
            (false, false) if drives.cdrom_is_first || first == Some('d') => {
                Some(BootDevice::Cdrom)
            }
            (true, false) => Some(BootDevice::Cdrom),
            (false, _) => Some(BootDevice::Disk),
        };

        // The console is whatever the user would have looked at. It always has a serial port.
        let has_terminal = ports.com.iter().flatten().any(|port| port.console);
        let com1 = ports.com[0].get_or_insert_with(Port::default);
        com1.console |= !has_terminal;
        let has_text = has_terminal || ports.e9.as_ref().is_some_and(|port| port.console);
        run.screen = display == Display::Terminal || (display == Display::Window && !has_text);
        run.keyboard = display == Display::Terminal;
        (run.com, run.e9) = (ports.com, ports.e9);
        machine
    }
}

/// For a Multiboot kernel it is a list of modules, each with its arguments.
fn read_initrd(value: &OsStr, run: &mut Run) {
    (run.initrd, run.modules) = (Vec::new(), Vec::new());
    if Path::new(value).exists() {
        run.initrd.push(value.into());
    } else {
        let modules = split_at_commas(value.as_bytes()).into_iter();
        run.modules.extend(
            modules
                .filter(|module| !module.is_empty())
                .map(OsString::from_vec),
        );
    }
}

fn read_bios(value: &OsStr, run: &mut Run) -> Result<()> {
    let path = Path::new(value);
    let name = path
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .to_lowercase();
    ensure!(
        !["ovmf", "edk2", "efi"]
            .iter()
            .any(|word| name.contains(word)),
        NO_UEFI
    );
    // QEMU looks for these in its own folders, and so does a run that names no BIOS.
    let is_installed = !path.exists()
        && ["bios.bin", "bios-256k.bin"]
            .iter()
            .any(|usual| value == *usual);
    run.bios = (!is_installed).then(|| path.into());
    Ok(())
}

/// A bare number is in MiB, and one with a unit may have a fraction.
fn read_memory(value: &OsStr) -> Result<u64> {
    let settings = Settings::parse(value, "size");
    let size = settings.text("size");
    if size.is_empty() {
        return Ok(DEFAULT_MEMORY);
    }
    let unit = if size.bytes().all(|byte| byte.is_ascii_digit()) {
        "M"
    } else {
        ""
    };
    Ok(format!("{size}{unit}").parse::<Size>()?.0)
}

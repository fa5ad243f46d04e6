//! Where QEMU would lead each serial port, and the debug port.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use anyhow::{Context, Result};
use headcrash_runner::Port;

use super::settings::Settings;

const COM_BASES: [u16; 4] = [0x3F8, 0x2F8, 0x3E8, 0x2E8];

#[derive(Default)]
pub(super) struct Ports {
    chardevs: Vec<Settings>,
    /// How many `-serial` flags there were, those with `none` included.
    serial_flags: usize,
    pub(super) com: [Option<Port>; 4],
    pub(super) e9: Option<Port>,
    /// Sockets, pipes and the like. Their ports are there, but lead nowhere.
    pub(super) unconnected: Vec<String>,
}

impl Ports {
    pub(super) fn add_chardev(&mut self, value: &OsStr) {
        self.chardevs.push(Settings::parse(value, "backend"));
    }

    /// Takes `-serial`, once every `-chardev` is known.
    pub(super) fn add_serial(&mut self, target: &OsStr) -> Result<()> {
        let port = self.by_target(target)?;
        let place = self.com.get_mut(self.serial_flags);
        *place.context("this machine has four serial ports")? = port;
        self.serial_flags += 1;
        Ok(())
    }

    /// Takes `-device isa-serial`.
    pub(super) fn add_serial_device(&mut self, device: &Settings) -> Result<()> {
        let number = match (device.number::<u16>("iobase")?, device.number("index")?) {
            (Some(base), _) => COM_BASES.iter().position(|&usual| usual == base),
            (None, index) => index.or(self.com.iter().position(Option::is_none)),
        };
        let port = self.by_id(&device.text("chardev"))?;
        let place = number.and_then(|number| self.com.get_mut(number));
        *place.context("the serial ports are at 0x3f8, 0x2f8, 0x3e8 and 0x2e8")? = Some(port);
        Ok(())
    }

    /// The port for a value of `-serial` or `-debugcon`, unless that says there is none.
    pub(super) fn by_target(&mut self, target: &OsStr) -> Result<Option<Port>> {
        let target = target.as_bytes();
        let target = target.strip_prefix(b"mon:").unwrap_or(target);
        let mut halves = target.splitn(2, |&byte| byte == b':');
        let (backend, rest) = (
            halves.next().unwrap_or_default(),
            halves.next().unwrap_or_default(),
        );
        let mut chardev = Settings::default();
        chardev.set("backend", OsStr::from_bytes(backend));
        chardev.set("path", OsStr::from_bytes(rest));
        match backend {
            b"none" => Ok(None),
            b"chardev" => self.by_id(&String::from_utf8_lossy(rest)).map(Some),
            _ => self.connect(&chardev).map(Some),
        }
    }

    pub(super) fn by_id(&mut self, id: &str) -> Result<Port> {
        if id.is_empty() {
            return Ok(Port::default());
        }
        let chardev = self
            .chardevs
            .iter()
            .find(|chardev| chardev.text("id") == id);
        let chardev = chardev.with_context(|| format!("no -chardev has id={id}"))?;
        self.connect(&chardev.clone())
    }

    fn connect(&mut self, chardev: &Settings) -> Result<Port> {
        let mut port = Port {
            file: chardev.get("logfile").map(PathBuf::from),
            append: chardev.is_on("logappend")?,
            ..Port::default()
        };
        match (&*chardev.text("backend"), &*chardev.text("path")) {
            ("stdio" | "/dev/tty" | "/dev/stdout", _)
            | ("file", "/dev/stdout" | "/dev/tty" | "CON") => port.console = true,
            ("file", _) => {
                port.file = Some(chardev.get("path").context("its file needs a path")?.into());
                port.append = chardev.is_on("append")?;
            }
            ("null" | "vc", _) => {}
            (other, _) => self.unconnected.push(other.into()),
        }
        Ok(port)
    }
}

//! The description of a run.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use headcrash_devices::{Mistake, Quirk};
use headcrash_faults::Rule;
use headcrash_vmm::{BootDevice, GdbStop, Source};

use crate::{DiskSpec, Error, Port, Step};

/// A machine, its faults, and what makes a run of it pass.
///
/// Each field is an option of `headcrash run`, where the manual describes it. Start from
/// [`Run::kernel`], [`Run::built_in`] or the default, and set fields.
#[derive(Clone, Debug)]
pub struct Run {
    /// The kernel to boot. With nothing else to boot, the built-in guest runs.
    pub kernel: Option<PathBuf>,
    /// The kernel's initial RAM disks, or its first Multiboot modules.
    pub initrd: Vec<PathBuf>,
    /// Multiboot modules: each a path, perhaps with a command line after a space.
    pub modules: Vec<OsString>,
    /// A SeaBIOS image, to boot from a drive.
    pub bios: Option<PathBuf>,
    /// The drive that SeaBIOS boots. Without a kernel, the default is the CD if there is one.
    pub boot: Option<BootDevice>,
    /// The guest's command line.
    pub append: Option<String>,
    /// Bytes of RAM.
    pub memory: u64,
    /// The number of CPUs, from 1 to 64.
    pub cpus: usize,
    /// Whether port E9h is part of the console.
    pub debugcon: bool,
    /// COM1 to COM4. The machine always has COM1, and by default it is the console.
    pub com: [Option<Port>; 4],
    /// Port E9h, without the BIOS's log that `debugcon` adds.
    pub e9: Option<Port>,
    /// The width and height that a Multiboot kernel gets if it asks for graphics.
    pub framebuffer: Option<(u16, u16)>,
    /// A port that ends the run as F4h does.
    pub exit_port: Option<u16>,
    /// Whether a busy driver's register accesses may avoid exits.
    pub fast_paths: bool,
    /// Whether the clock jumps to the next timer while the guest is halted, and a guest that is
    /// proven to loop for ever times out at once.
    pub skip_idle: bool,
    /// What runs the guest.
    pub backend: Backend,

    /// The disks, numbered from 0.
    pub disks: Vec<DiskSpec>,
    /// The CD-ROM drives, numbered after the disks.
    pub cdroms: Vec<DiskSpec>,
    /// CD-ROM drives with no disc. Each is left out if another drive has its place.
    pub empty_cdroms: Vec<headcrash_devices::Place>,
    /// Files of fault rules. Their rules are numbered before the others.
    pub plans: Vec<PathBuf>,
    /// Fault rules.
    pub rules: Vec<Rule>,
    /// The seed of every random choice.
    pub seed: u64,
    /// Legal but awkward hardware.
    pub quirks: Vec<Quirk>,

    /// What is typed, and what that waits for.
    pub steps: Vec<Step>,
    /// Each input waits for it. Without `expect`, its return after the last input passes the run.
    pub prompt: Option<String>,
    /// Whether input goes to the PS/2 keyboard, and not to a serial port.
    pub keyboard: bool,

    /// Texts that fail the run.
    pub fail_on: Vec<String>,
    /// Texts that fail it as a crash.
    pub crash_on: Vec<String>,
    /// Rules count and strike only once the console has shown it.
    pub start_at: Option<String>,
    /// Whether a driver's mistake fails the run.
    pub strict: bool,
    /// Mistakes that are not reported.
    pub allowed: Vec<Mistake>,
    /// How long the guest may run. Time that the host takes from it does not count.
    pub timeout: Option<Duration>,
    /// Passes the run as soon as the console shows it.
    pub expect: Option<String>,
    /// The code that the guest writes to port F4h when it passes.
    pub success_code: u32,
    /// Whether any other code does too, since the caller passes it on.
    #[doc(hidden)]
    pub any_code_passes: bool,
    /// Whether the VGA text screen is part of the console.
    pub screen: bool,

    /// ELF files that name the guest's code. The kernel, or what is on the boot drive, comes last.
    pub symbols: Vec<PathBuf>,
    /// The port of 127.0.0.1 on which GDB can connect. With 0, a message names a free one.
    pub gdb: Option<u16>,
    /// When the guest stops and waits for GDB there.
    pub gdb_at: Vec<GdbStop>,

    /// Further files that no output may replace, such as those that `steps` were read from.
    pub other_inputs: Vec<PathBuf>,
    /// Where to write the report, as JSON.
    pub report: Option<PathBuf>,
    /// Where to write the trace.
    pub trace: Option<PathBuf>,
    /// Whether the trace has each access to a disk controller's registers too.
    pub trace_registers: bool,
    /// Where to write the write log.
    pub record: Option<PathBuf>,
    /// Where to write the screen at the end, as PNG.
    pub screenshot: Option<PathBuf>,
    /// How a printed command names the `headcrash` binary.
    pub program: OsString,
}

/// What runs a guest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Backend {
    /// KVM if it can be used; otherwise the built-in guest runs hosted.
    #[default]
    Auto,
    /// A virtual machine.
    Kvm,
    /// The built-in guest in this process, on a simulated clock: exactly repeatable.
    Hosted,
}

impl Backend {
    /// Its name on the command line and in reports.
    pub fn name(self) -> &'static str {
        match self {
            Backend::Auto => "auto",
            Backend::Kvm => "kvm",
            Backend::Hosted => "hosted",
        }
    }
}

impl Default for Run {
    fn default() -> Run {
        Run {
            kernel: None,
            initrd: Vec::new(),
            modules: Vec::new(),
            bios: None,
            boot: None,
            append: None,
            memory: Run::DEFAULT_MEMORY,
            cpus: 1,
            debugcon: false,
            com: [Some(Port::console()), None, None, None],
            e9: None,
            framebuffer: None,
            exit_port: None,
            fast_paths: true,
            skip_idle: false,
            backend: Backend::Auto,
            disks: Vec::new(),
            cdroms: Vec::new(),
            empty_cdroms: Vec::new(),
            plans: Vec::new(),
            rules: Vec::new(),
            seed: 0,
            quirks: Vec::new(),
            steps: Vec::new(),
            prompt: None,
            keyboard: false,
            fail_on: Vec::new(),
            crash_on: Vec::new(),
            start_at: None,
            strict: false,
            allowed: Vec::new(),
            timeout: None,
            expect: None,
            success_code: 0,
            any_code_passes: false,
            screen: false,
            symbols: Vec::new(),
            gdb: None,
            gdb_at: Vec::new(),
            other_inputs: Vec::new(),
            report: None,
            trace: None,
            trace_registers: false,
            record: None,
            screenshot: None,
            program: "headcrash".into(),
        }
    }
}

impl Run {
    /// 256 MiB.
    pub const DEFAULT_MEMORY: u64 = 256 << 20;

    /// A run of this kernel.
    pub fn kernel(path: impl Into<PathBuf>) -> Run {
        Run {
            kernel: Some(path.into()),
            ..Run::default()
        }
    }

    /// A run of the built-in guest, with a workload such as `verify`.
    pub fn built_in(command_line: &str) -> Run {
        Run {
            append: Some(command_line.into()),
            ..Run::default()
        }
    }

    /// Adds a disk, written as for `--disk`.
    pub fn disk(mut self, disk: impl Into<OsString>) -> Result<Run, Error> {
        self.disks.push(DiskSpec::parse(disk)?);
        Ok(self)
    }

    /// Adds a rule, written as for `--fault`.
    pub fn fault(mut self, rule: &str) -> Result<Run, Error> {
        self.rules.push(rule.parse()?);
        Ok(self)
    }

    /// Adds a CD-ROM drive, written as for `--cdrom`.
    pub fn cdrom(mut self, drive: impl Into<OsString>) -> Result<Run, Error> {
        self.cdroms.push(DiskSpec::parse_cdrom(drive)?);
        Ok(self)
    }

    /// Adds a line to type, written as for `--input`.
    pub fn input(mut self, line: &str) -> Result<Run, Error> {
        self.steps.push(Step::input(line)?);
        Ok(self)
    }

    /// Whether its guest is the built-in one.
    pub fn is_built_in(&self) -> bool {
        self.kernel.is_none()
            && self.bios.is_none()
            && self.boot.is_none()
            && self.cdroms.is_empty()
    }

    /// Each port that the machine has, with its option and the source of its text.
    pub(crate) fn ports(&self) -> impl Iterator<Item = (&'static str, Source, &Port)> {
        let serial = ["--com1", "--com2", "--com3", "--com4"]
            .into_iter()
            .enumerate();
        let serial = serial.map(|(number, flag)| (flag, Source::Serial(number), &self.com[number]));
        let ports = serial.chain([("--e9", Source::Debug, &self.e9)]);
        ports.filter_map(|(flag, source, port)| Some((flag, source, port.as_ref()?)))
    }
}

//! The description of a run.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use headcrash_devices::{Mistake, Quirk};
use headcrash_faults::Rule;

use crate::{DiskSpec, Error};

/// A machine, its faults, and what makes a run of it pass.
///
/// Each field is an option of `headcrash run`, where the manual describes it. Start from
/// [`Run::kernel`], [`Run::built_in`] or the default, and set fields.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// The kernel to boot. With neither this nor a BIOS, the built-in guest runs.
    pub kernel: Option<PathBuf>,
    /// The kernel's initial RAM disks, or its first Multiboot modules.
    pub initrd: Vec<PathBuf>,
    /// Multiboot modules: each a path, perhaps with a command line after a space.
    pub modules: Vec<OsString>,
    /// A SeaBIOS image, to boot from a drive.
    pub bios: Option<PathBuf>,
    /// The guest's command line.
    pub append: Option<String>,
    /// Bytes of RAM.
    pub memory: u64,
    /// Whether port E9h is part of the console.
    pub debugcon: bool,
    /// Whether a busy driver's register accesses may avoid exits.
    pub fast_paths: bool,
    /// What runs the guest.
    pub backend: Backend,

    /// The disks, numbered from 0.
    pub disks: Vec<DiskSpec>,
    /// Files of fault rules. Their rules are numbered before the others.
    pub plans: Vec<PathBuf>,
    /// Fault rules.
    pub rules: Vec<Rule>,
    /// The seed of every random choice.
    pub seed: u64,
    /// Legal but awkward hardware.
    pub quirks: Vec<Quirk>,

    /// Whether a driver's mistake fails the run.
    pub strict: bool,
    /// Mistakes that are not reported.
    pub allowed: Vec<Mistake>,
    /// How long the guest may run.
    pub timeout: Option<Duration>,
    /// Passes the run as soon as the console shows it.
    pub expect: Option<String>,
    /// The code that the guest writes to port F4h when it passes.
    pub success_code: u32,
    /// Whether the VGA text screen is part of the console.
    pub screen: bool,

    /// Where to write the report, as JSON.
    pub report: Option<PathBuf>,
    /// Where to write the trace.
    pub trace: Option<PathBuf>,
    /// Where to write the write log.
    pub record: Option<PathBuf>,
    /// How a printed command names the `headcrash` binary.
    pub program: OsString,
}

/// What runs a guest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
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
            append: None,
            memory: Run::DEFAULT_MEMORY,
            debugcon: false,
            fast_paths: true,
            backend: Backend::Auto,
            disks: Vec::new(),
            plans: Vec::new(),
            rules: Vec::new(),
            seed: 0,
            quirks: Vec::new(),
            strict: false,
            allowed: Vec::new(),
            timeout: None,
            expect: None,
            success_code: 0,
            screen: false,
            report: None,
            trace: None,
            record: None,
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

    /// Whether its guest is the built-in one.
    pub fn is_built_in(&self) -> bool {
        self.kernel.is_none() && self.bios.is_none()
    }
}

//! Small guests that each try one thing on this host's KVM.

use std::path::Path;
use std::time::Duration;
use std::{fs, io};

use headcrash_devices::{Bus, DriveConfig, Ending, StorageConfig};
use headcrash_disk::Disk;
use headcrash_vmm::{Boot, Config, MachineStatus, Operator, Orders, Source};

const PATIENCE: Duration = Duration::from_secs(60);
const KERNEL_SIZE: usize = 512;

std::arch::global_asm!(include_str!("trials.s"), size = const KERNEL_SIZE, options(att_syntax));

// SAFETY: `trials.s` defines this many read-only bytes under that name.
unsafe extern "C" {
    #[link_name = "headcrash_trials"]
    safe static KERNEL: [u8; KERNEL_SIZE];
}

/// A trial's result, or in a few words why it has none.
pub(super) type Trial<T = ()> = Result<T, String>;

pub(super) fn built_in_guest() -> Trial {
    let boot = Boot::kernel("builtin", headcrash_builtin::IMAGE, "verify", Vec::new());
    let drives = [Bus::Ahci, Bus::Ide].map(|bus| DriveConfig::new(Disk::in_memory(64 << 10), bus));
    passes(exit_code(boot, drives.into()))
}

pub(super) fn protected_mode() -> Trial {
    passes(kernel_trial("p"))
}

pub(super) fn long_mode() -> Trial {
    passes(kernel_trial("l"))
}

pub(super) fn cycles_per_instruction() -> Trial<u32> {
    kernel_trial("s")
}

/// Boots a sector that does nothing but exit.
pub(super) fn bios(path: &Path) -> Trial {
    const EXIT_WITH_0: [u8; 4] = [0x30, 0xC0, 0xE6, 0xF4]; // xor al, al; out 0xF4, al
    let mut sector = [0; 512];
    sector[..4].copy_from_slice(&EXIT_WITH_0);
    sector[510..].copy_from_slice(&[0x55, 0xAA]);

    let prepare = || -> anyhow::Result<_> {
        let mut file = tempfile::NamedTempFile::new()?;
        io::Write::write_all(&mut file, &sector)?;
        Ok((
            fs::read(path)?,
            Disk::open(file.path(), &Default::default())?,
        ))
    };
    let (image, disk) = prepare().map_err(|error| error.to_string())?;
    let boot = Boot::bios(&path.to_string_lossy(), image, None);
    passes(exit_code(boot, vec![DriveConfig::new(disk, Bus::Ahci)]))
}

fn kernel_trial(letter: &str) -> Trial<u32> {
    exit_code(
        Boot::kernel("t", &KERNEL[..], letter, Vec::new()),
        Vec::new(),
    )
}

fn passes(exit_code: Trial<u32>) -> Trial {
    match exit_code? {
        0 => Ok(()),
        code => Err(format!("the guest failed with code {code}")),
    }
}

fn exit_code(boot: Result<Boot, headcrash_vmm::Error>, drives: Vec<DriveConfig>) -> Trial<u32> {
    let storage = StorageConfig {
        drives,
        ..Default::default()
    };
    let outcome = boot.and_then(|boot| {
        let mut config = Config::new(boot);
        config.timeout = Some(PATIENCE);
        headcrash_vmm::operate(config, storage, Box::new(Discard))
    });
    match outcome.map_err(|error| error.to_string())?.ending {
        Ending::Exit(code) => Ok(code),
        Ending::Crash(report) => Err(report.lines().next().unwrap_or_default().into()),
        Ending::Timeout => Err("the guest did not finish".into()),
        _ => Err("the guest stopped early".into()),
    }
}

struct Discard;

impl Operator for Discard {
    fn output(&mut self, _now: Duration, _source: Source, _bytes: &[u8]) {}

    fn orders(&mut self, _now: Duration, _machine: MachineStatus) -> Orders {
        Orders::default()
    }
}

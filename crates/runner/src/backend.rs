//! The two things that can run a guest: KVM, and this process.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use headcrash_devices::{Console, Ending, StorageConfig, Summary};
use headcrash_vmm::{Boot, Exits, Module};

use crate::args::{Backend, RunOptions, Size, module_path};
use crate::signals;
use crate::terminal::Keyboard;

/// Far above any kernel with its debug information, and quick to reach in `/dev/zero`.
const MAX_KERNEL: Size = Size(1 << 30);

/// Asks a guest to stop, on either backend.
#[derive(Clone, Default)]
pub(crate) struct Stop {
    kvm: headcrash_vmm::Stop,
    hosted: Arc<AtomicBool>,
}

impl Stop {
    /// One that Ctrl-C, SIGTERM and SIGHUP trip.
    pub(crate) fn on_interrupt() -> Result<Stop> {
        let stop = Stop::default();
        let Stop { kvm, hosted } = stop.clone();
        signals::on_interrupt(move || {
            hosted.store(true, Ordering::Relaxed);
            kvm.request();
        })?;
        Ok(stop)
    }
}

/// What either backend says of a finished run.
pub(super) struct Outcome {
    pub(super) ending: Ending,
    pub(super) summary: Summary,
    pub(super) elapsed: Duration,
    pub(super) exits: Option<Exits>,
    pub(super) screen: String,
    /// What may explain a failure.
    pub(super) notes: Vec<String>,
}

/// A guest that is ready to start.
pub(super) enum Guest {
    Kvm(Boot),
    Hosted,
}

impl Guest {
    /// Reads and checks the guest's files, and decides what `--backend auto` means here.
    pub(super) fn load(options: &RunOptions) -> Result<Guest> {
        ensure!(
            options.kernel.is_some() || options.initrd.is_empty() && options.modules.is_empty(),
            "--initrd and --module are for a kernel; give one with --kernel"
        );
        if let Some(line) = options.append.as_ref().filter(|_| options.is_built_in()) {
            headcrash_hosted::check_command_line(line).context("--append")?;
        }
        if options.backend == Backend::Hosted {
            ensure!(
                options.is_built_in(),
                "--backend hosted runs only the built-in guest; use --backend kvm for your own"
            );
            return Ok(Guest::Hosted);
        }
        let boot = boot(options)?;
        match headcrash_vmm::probe() {
            Ok(()) => Ok(Guest::Kvm(boot)),
            Err(error) if options.backend == Backend::Auto && options.is_built_in() => {
                say!("note: the built-in guest runs hosted, in this process, not on KVM: {error}");
                Ok(Guest::Hosted)
            }
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn backend(&self) -> Backend {
        match self {
            Guest::Kvm(_) => Backend::Kvm,
            Guest::Hosted => Backend::Hosted,
        }
    }

    pub(super) fn run(
        self,
        options: &RunOptions,
        storage: StorageConfig,
        console: Box<dyn Console>,
        stop: &Stop,
    ) -> Result<Outcome> {
        match self {
            Guest::Kvm(boot) => run_on_kvm(boot, options, storage, console, stop),
            Guest::Hosted => run_hosted(options, storage, console, stop),
        }
    }
}

fn run_on_kvm(
    boot: Boot,
    options: &RunOptions,
    storage: StorageConfig,
    console: Box<dyn Console>,
    stop: &Stop,
) -> Result<Outcome> {
    if let Some(warning) = boot.host_warning() {
        say!("warning: {warning}");
    }
    // The built-in guest reads no input, so it leaves that to whoever comes next.
    let keyboard = (!options.is_built_in()).then(Keyboard::take).flatten();
    let (_keyboard, input) = keyboard.unzip();
    let mut config = headcrash_vmm::Config::new(boot);
    config.memory = options.memory.0;
    config.timeout = options.timeout;
    config.stop = stop.kvm.clone();
    config.input = input.map(File::from);
    config.debug_console = options.debugcon;
    config.fast_paths = !options.no_fast_paths;
    let outcome = headcrash_vmm::run(config, storage, console)?;
    Ok(Outcome {
        ending: outcome.ending,
        summary: outcome.summary,
        elapsed: outcome.elapsed,
        exits: Some(outcome.exits),
        screen: outcome.screen,
        notes: outcome.notes,
    })
}

fn run_hosted(
    options: &RunOptions,
    storage: StorageConfig,
    console: Box<dyn Console>,
    stop: &Stop,
) -> Result<Outcome> {
    let mut config = headcrash_hosted::Config::default();
    config.command_line = options.append.clone().unwrap_or_default();
    config.memory = options.memory.0;
    config.seed = options.seed;
    config.timeout = options.timeout;
    config.stop = stop.hosted.clone();
    let outcome = headcrash_hosted::run(config, storage, console)?;
    Ok(Outcome {
        ending: outcome.ending,
        summary: outcome.summary,
        elapsed: outcome.elapsed,
        exits: None,
        screen: String::new(),
        notes: Vec::new(),
    })
}

fn boot(options: &RunOptions) -> Result<Boot> {
    let line = options.append.as_deref().unwrap_or_default();
    let boot = if let Some(path) = &options.bios {
        let image = read("--bios", path, MAX_KERNEL)?;
        let video_rom = path.with_file_name(headcrash_vmm::VIDEO_ROM_NAME);
        let video_rom = (video_rom.exists()).then(|| read("the video ROM", &video_rom, MAX_KERNEL));
        Boot::bios(&path.to_string_lossy(), image, video_rom.transpose()?)
    } else if let Some(path) = &options.kernel {
        let image = read("--kernel", path, MAX_KERNEL)?;
        Boot::kernel(&path.to_string_lossy(), image, line, modules(options)?)
    } else {
        Boot::kernel("headcrash", headcrash_builtin::IMAGE, line, Vec::new())
    };
    Ok(boot?)
}

fn modules(options: &RunOptions) -> Result<Vec<Module>> {
    let initrd = options.initrd.iter();
    let initrd = initrd.map(|path| ("--initrd", path.as_os_str(), path.clone()));
    let modules = options.modules.iter();
    let modules = modules.map(|text| ("--module", text.as_os_str(), module_path(text)));
    initrd
        .chain(modules)
        .map(|(flag, text, path)| {
            Ok(Module {
                name: text.to_string_lossy().into_owned(),
                data: read(flag, &path, options.memory)?,
            })
        })
        .collect()
}

/// Reads a file or a pipe.
fn read(what: &str, path: &Path, limit: Size) -> Result<Vec<u8>> {
    let unreadable = || format!("cannot read {what} {}; check the path", path.display());
    let file = File::open(path).with_context(unreadable)?;
    let length = file.metadata().with_context(unreadable)?.len();
    let mut bytes = Vec::new();
    if length <= limit.0 {
        bytes.reserve_exact(length.try_into()?);
        let mut file = file.take(limit.0.saturating_add(1));
        file.read_to_end(&mut bytes).with_context(unreadable)?;
    }
    let advice = match limit {
        MAX_KERNEL => "a disk image goes with --disk",
        _ => "give the guest more with --memory",
    };
    ensure!(
        length.max(bytes.len() as u64) <= limit.0,
        "{what} {} is larger than {limit}; {advice}",
        path.display()
    );
    Ok(bytes)
}

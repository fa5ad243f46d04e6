//! The two things that can run a guest: KVM, and this process.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use headcrash_devices::{Console, Ending, StorageConfig, Summary};
use headcrash_vmm::{Boot, Exits};

use crate::error::refusal;
use crate::io::say;
use crate::{Backend, Error, Run, Stop, load};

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
    pub(super) fn load(run: &Run, messages: &mut dyn Write) -> Result<Guest, Error> {
        if run.kernel.is_none() && !(run.initrd.is_empty() && run.modules.is_empty()) {
            return Err(refusal!(
                "--initrd and --module are for a kernel; give one with --kernel"
            ));
        }
        if let Some(line) = run.append.as_ref().filter(|_| run.is_built_in()) {
            headcrash_hosted::check_command_line(line)
                .map_err(|error| refusal!("--append: {error}"))?;
        }
        match (run.backend, run.is_built_in()) {
            (Backend::Hosted, true) => return Ok(Guest::Hosted),
            (Backend::Hosted, false) => {
                return Err(refusal!(
                    "--backend hosted runs only the built-in guest; use --backend kvm for your own"
                ));
            }
            _ => {}
        }
        let boot = load::boot(run)?;
        match headcrash_vmm::probe() {
            Ok(()) => {
                if let Some(warning) = boot.host_warning() {
                    say(messages, format_args!("warning: {warning}"));
                }
                Ok(Guest::Kvm(boot))
            }
            Err(error) if run.backend == Backend::Auto && run.is_built_in() => {
                let note = "note: the built-in guest runs hosted, in this process, not on KVM";
                say(messages, format_args!("{note}: {error}"));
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
        run: &Run,
        storage: StorageConfig,
        console: Box<dyn Console>,
        input: Option<File>,
        stop: &Stop,
    ) -> Result<Outcome, Error> {
        match self {
            Guest::Kvm(boot) => run_on_kvm(boot, run, storage, console, input, stop),
            Guest::Hosted => run_hosted(run, storage, console, stop),
        }
    }
}

fn run_on_kvm(
    boot: Boot,
    run: &Run,
    storage: StorageConfig,
    console: Box<dyn Console>,
    input: Option<File>,
    stop: &Stop,
) -> Result<Outcome, Error> {
    let mut config = headcrash_vmm::Config::new(boot);
    config.memory = run.memory;
    config.timeout = run.timeout;
    config.stop = stop.kvm.clone();
    config.input = input;
    config.debug_console = run.debugcon;
    config.fast_paths = run.fast_paths;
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
    run: &Run,
    storage: StorageConfig,
    console: Box<dyn Console>,
    stop: &Stop,
) -> Result<Outcome, Error> {
    let mut config = headcrash_hosted::Config::default();
    config.command_line = run.append.clone().unwrap_or_default();
    config.memory = run.memory;
    config.seed = run.seed;
    config.timeout = run.timeout;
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

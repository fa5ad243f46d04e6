//! The two things that can run a guest: KVM, and this process.

use std::fs::File;
use std::time::Duration;

use headcrash_devices::{Ending, Origin, Snapshot, StorageConfig, Summary};
use headcrash_vmm::{Boot, BootDevice, EarlyEnd, Exits, Gdb, Line, Picture, Symbols, TimeControl};

use crate::io::Remarks;
use crate::monitor::Monitor;
use crate::{Backend, Error, Port, Run, Stop, TrialMode, load};

/// What either backend says of a finished run.
pub(super) struct Outcome {
    pub(super) ending: Ending,
    pub(super) summary: Summary,
    pub(super) elapsed: Duration,
    pub(super) exits: Option<Exits>,
    pub(super) screen: String,
    /// What may explain a failure.
    pub(super) notes: Vec<String>,
    pub(super) early_end: Option<EarlyEnd>,
    pub(super) is_parked: bool,
    pub(super) is_triple_fault: bool,
    pub(super) snapshot: Snapshot,
    pub(super) guest: headcrash_devices::Guest,
    pub(super) stolen: Duration,
    pub(super) input_read: Vec<u8>,
    pub(super) picture: Option<Picture>,
    pub(super) skipped: Duration,
    pub(super) had_input: bool,
    pub(super) first_fault: Option<Origin>,
    pub(super) last_places: Vec<Origin>,
}

/// What a machine has beside its guest and its disks.
pub(super) struct Fittings {
    pub(super) input: Option<File>,
    pub(super) symbols: Symbols,
    pub(super) gdb: Option<Gdb>,
    pub(super) trial: Option<TrialMode>,
}

/// A guest that is ready to start.
pub(super) enum Guest {
    Kvm(Boot),
    Hosted,
}

impl Guest {
    /// Reads and checks the guest's files, and decides what `--backend auto` means here.
    pub(super) fn load(run: &Run, remarks: &mut Remarks<'_>) -> Result<Guest, Error> {
        if run.backend == Backend::Hosted {
            return Ok(Guest::Hosted);
        }
        let boot = load::boot(run)?;
        match headcrash_vmm::probe() {
            Ok(()) => {
                if let Some(warning) = boot.host_warning() {
                    remarks.say(format_args!("warning: {warning}"));
                }
                if run.skip_idle && headcrash_vmm::time_control() == TimeControl::None {
                    remarks.say("note: idle time is not skipped, since that needs Linux 5.16");
                }
                Ok(Guest::Kvm(boot))
            }
            Err(error)
                if run.backend == Backend::Auto && run.is_built_in() && run.gdb.is_none() =>
            {
                let note = "note: the built-in guest runs hosted, in this process, not on KVM";
                remarks.say(format_args!("{note}: {error}"));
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
        monitor: Monitor,
        fittings: Fittings,
        stop: &Stop,
    ) -> Result<Outcome, Error> {
        match self {
            Guest::Kvm(boot) => run_on_kvm(boot, run, storage, monitor, fittings, stop),
            Guest::Hosted => run_hosted(run, storage, monitor, stop),
        }
    }
}

fn run_on_kvm(
    boot: Boot,
    run: &Run,
    storage: StorageConfig,
    monitor: Monitor,
    fittings: Fittings,
    stop: &Stop,
) -> Result<Outcome, Error> {
    let hint = (boot.wants_graphics() && run.framebuffer.is_none())
        .then(|| "the kernel asks for graphics, and got text; try --framebuffer 1024x768".into());
    let mut config = headcrash_vmm::Config::new(boot);
    config.memory = run.memory;
    config.cpus = run.cpus;
    config.timeout = run.timeout;
    config.stop = stop.kvm.clone();
    (config.input, config.symbols, config.gdb) = (fittings.input, fittings.symbols, fittings.gdb);
    config.debug_console = run.debugcon;
    config.port_e9 = run.e9.is_some();
    // A deferred command could not be told from one that the start's text on the screen followed.
    config.fast_paths = run.fast_paths && !(run.screen && run.start_at.is_some());
    config.sees_every_mistake =
        run.strict || fittings.trial.is_some() || run.record.is_some() || run.traces_registers();
    let has_faults = !storage.rules.is_empty() || !storage.quirks.is_empty();
    config.waits_for_host = config.sees_every_mistake || has_faults;
    let usual_boot = if run.cdroms.is_empty() {
        BootDevice::Disk
    } else {
        BootDevice::Cdrom
    };
    config.boot_device = run.boot.unwrap_or(usual_boot);
    config.serial = std::array::from_fn(|number| match &run.com[number] {
        Some(Port { console: true, .. }) => Line::Console,
        None if number > 0 => Line::Absent,
        _ => Line::Output,
    });
    config.keyboard = run.keyboard;
    config.live_screen = run.screen;
    config.frame_buffer = run.framebuffer;
    config.takes_picture = run.screenshot.is_some();
    config.exit_port = run.exit_port;
    config.skips_idle = run.skip_idle;
    let trial = fittings.trial.unwrap_or_default();
    config.ends_when_stuck = run.skip_idle || trial.ends_when_stuck;
    config.patience = trial.patience;
    config.date_ahead = trial.date_ahead;
    config.tells_callers_apart = trial.tells_callers_apart;
    config.takes_checkpoints = monitor.takes_checkpoints();
    let outcome = headcrash_vmm::operate(config, storage, Box::new(monitor))?;
    Ok(Outcome {
        ending: outcome.ending,
        summary: outcome.summary,
        elapsed: outcome.elapsed,
        exits: Some(outcome.exits),
        screen: outcome.screen,
        notes: outcome.notes.into_iter().chain(hint).collect(),
        early_end: outcome.early_end,
        is_parked: outcome.is_parked,
        is_triple_fault: outcome.is_triple_fault,
        snapshot: outcome.snapshot,
        guest: outcome.guest,
        stolen: outcome.stolen,
        input_read: outcome.input_read,
        picture: outcome.picture,
        skipped: outcome.skipped,
        had_input: outcome.had_input,
        first_fault: outcome.first_fault,
        last_places: outcome.last_places,
    })
}

fn run_hosted(
    run: &Run,
    storage: StorageConfig,
    monitor: Monitor,
    stop: &Stop,
) -> Result<Outcome, Error> {
    let config = headcrash_hosted::Config {
        command_line: run.append.clone().unwrap_or_default(),
        memory: run.memory,
        cpus: run.cpus,
        seed: run.seed,
        timeout: run.timeout,
        stop: stop.hosted.clone(),
    };
    let outcome = headcrash_hosted::run(config, storage, Box::new(monitor))?;
    Ok(Outcome {
        ending: outcome.ending,
        summary: outcome.summary,
        elapsed: outcome.elapsed,
        exits: None,
        screen: String::new(),
        notes: Vec::new(),
        early_end: outcome.is_deadlocked.then_some(EarlyEnd::NothingWakes),
        is_parked: false,
        is_triple_fault: false,
        snapshot: outcome.snapshot,
        guest: outcome.guest,
        stolen: Duration::ZERO,
        input_read: Vec::new(),
        picture: None,
        skipped: Duration::ZERO,
        had_input: false,
        first_fault: None,
        last_places: Vec::new(),
    })
}

//! Puts a machine together, runs it, and takes it apart.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use headcrash_devices::{Console, Ending, StorageConfig};

use crate::alarm::Bell;
use crate::board::{Board, Output};
use crate::diagnosis::CpuState;
use crate::error::Doing;
use crate::events::Events;
use crate::fast::FastPaths;
use crate::kvm::{Cpu, Kicker, Vm};
use crate::layout::Ram;
use crate::platform::{Inventory, Platform};
use crate::storage::Disks;
use crate::{Config, Error, Exits, Outcome, vcpu};

/// What the vCPU and the event thread share.
pub(crate) struct Machine {
    pub(crate) disks: Disks,
    pub(crate) board: Board,
    pub(crate) vm: Arc<Vm>,
    /// Makes the event thread look again at what it waits for.
    pub(crate) bell: Arc<Bell>,
    pub(crate) kicker: Kicker,
    ending: OnceLock<Ending>,
}

impl Machine {
    pub(crate) fn has_ended(&self) -> bool {
        self.ending.get().is_some()
    }

    /// Ends the run from the event thread. The first ending counts.
    pub(crate) fn interrupt(&self, ending: Ending) {
        if self.ending.set(ending).is_ok() {
            self.kicker.kick();
        }
    }
}

/// Stops the other thread when this one is done, even by a panic.
struct EndOnDrop<'a>(&'a Machine);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.interrupt(Ending::Stopped);
        self.0.bell.ring();
    }
}

/// Boots a guest and runs it on this thread until it ends.
///
/// The first real-time signal, `SIGRTMIN`, is used to interrupt the vCPU.
pub fn run(
    config: Config,
    storage: StorageConfig,
    console: Box<dyn Console>,
) -> Result<Outcome, Error> {
    let start = Instant::now();
    let inventory = Inventory::new(Ram::new(config.memory)?, &storage.drives);
    let is_linux = config.boot.is_linux();
    let mut loaded = config.boot.load(&inventory)?;
    // The kernel and its modules are in guest RAM now.
    drop(config.boot);

    let vm = Arc::new(Vm::new(loaded.ram, loaded.device_memory)?);
    let mut cpu = Cpu::new(&vm, &loaded.entry)?;
    let bell = Bell::new()?;
    let platform = Platform::new(&inventory, loaded.fw_cfg.take(), config.debug_console);
    let machine = Machine {
        disks: Disks::new(
            storage,
            &vm,
            FastPaths::new(&vm, &cpu, config.fast_paths),
            start,
        )?,
        board: Board::new(platform, &vm, start, &bell)?,
        kicker: cpu.kicker()?,
        ending: OnceLock::new(),
        vm,
        bell,
    };
    let deadline = config
        .timeout
        .and_then(|timeout| start.checked_add(timeout));
    let events = Events::new(&machine, deadline, config.stop, config.input);
    let mut output = Output::new(console);
    let (exits, elapsed) = run_threads(&machine, &mut cpu, events, &mut output, start)?;

    let ending = machine.ending.into_inner().unwrap_or(Ending::Stopped);
    let (ending, summary) = machine.disks.finish(ending);
    let notes = match ending {
        Ending::Timeout | Ending::Crash(_) => CpuState::read(&mut cpu, machine.vm.memory())
            .map(|state| state.notes(&ending, is_linux))
            .unwrap_or_default(),
        _ => Vec::new(),
    };
    Ok(Outcome {
        ending,
        summary,
        elapsed,
        exits,
        screen: machine.board.screen(),
        console_bytes: output.bytes,
        notes,
    })
}

fn run_threads(
    machine: &Machine,
    cpu: &mut Cpu,
    events: Events<'_>,
    output: &mut Output,
    start: Instant,
) -> Result<(Exits, Duration), Error> {
    thread::scope(|scope| {
        let _end = EndOnDrop(machine);
        thread::Builder::new()
            .name("events".into())
            .spawn_scoped(scope, move || {
                let _end = EndOnDrop(machine);
                machine.interrupt(events.wait_for_ending());
            })
            .doing("start the event thread")?;
        let (ending, exits) = vcpu::run(machine, cpu, output);
        machine.ending.get_or_init(|| ending);
        Ok((exits, start.elapsed()))
    })
}

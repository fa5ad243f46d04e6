//! Puts a machine together, runs it, and takes it apart.

use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use headcrash_devices::{Console, Ending, StorageConfig};

use crate::alarm::{Alarm, Bell};
use crate::attendant::Attendant;
use crate::board::Board;
use crate::checkpoint::Saver;
use crate::clock::Clock;
use crate::diagnosis::CpuState;
use crate::error::Doing;
use crate::events::Events;
use crate::fast::{FastPaths, Place};
use crate::kvm::{Cpu, Vm};
use crate::layout::Ram;
use crate::operator::Reader;
use crate::parts::Machine;
use crate::platform::{Inventory, Mode, Platform};
use crate::polling::{Read, RecentReads};
use crate::storage::Disks;
use crate::stuck::Prover;
use crate::vcpu::Vcpu;
use crate::{Config, Error, Operator, Outcome};

const WIDEST_FRAME_BUFFER: u16 = 8192;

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
    let reader = Reader {
        console,
        has_seen_enough: false,
    };
    operate(config, storage, Box::new(reader))
}

/// Like [`run`], with someone who tells the guest's outputs apart, and types.
pub fn operate(
    config: Config,
    storage: StorageConfig,
    operator: Box<dyn Operator>,
) -> Result<Outcome, Error> {
    let traits = config.boot.traits();
    let is_traced = (storage.observer.as_ref()).is_some_and(|it| it.wants_commands());
    let tracks_firmware = traits.is_bios
        && (is_traced
            || config.takes_checkpoints
            || !storage.rules.is_empty()
            || !storage.quirks.is_empty());
    let has_dirty_ram = storage.hardware().has_dirty_ram;
    // It is kept to the end, since the machine's memory is mapped from it.
    let checkpoint = config.boot.checkpoint();
    let (machine, mut cpu) = assemble(&config, storage)?;
    let attendant = Attendant::new(&machine, operator, &config);
    // The kernel and its modules are in guest RAM now.
    drop(config.boot);

    let events = Events::new(&machine, config.timeout, config.stop, config.input);
    let mut vcpu = Vcpu::new(&machine, attendant, tracks_firmware);
    vcpu.prover = config.ends_when_stuck.then(Prover::new);
    if let Some(checkpoint) = &checkpoint {
        vcpu.restore(checkpoint.restore(&machine, &cpu)?);
    } else if config.takes_checkpoints {
        vcpu.saver = Some(Saver::new(traits, !has_dirty_ram));
    }
    let elapsed = run_threads(&machine, &mut cpu, events, &mut vcpu)?;
    let _ = vcpu.attendant.read_resting_screen();

    let Vcpu {
        attendant,
        exits,
        reads,
        is_stuck,
        ..
    } = vcpu;
    let (console_bytes, cannot_wake) = (attendant.console_bytes, attendant.cannot_wake);
    let skipped = attendant.skipped;
    let ending = machine.ending.get().cloned().unwrap_or(Ending::Stopped);
    let polling = (ending == Ending::Timeout && !cannot_wake)
        .then(|| polling_note(&machine, &reads, elapsed));
    let screen = machine.board.screen().map(|screen| screen.to_text());
    let picture = config.takes_picture.then(|| machine.board.picture());
    let input_read = machine
        .board
        .with(|platform, _| std::mem::take(&mut platform.typing.inbox.read));
    drop(attendant);
    let (ending, summary) = machine.disks.finish(ending);
    let mut notes = match ending {
        Ending::Timeout | Ending::Crash(_) => CpuState::read(&mut cpu)
            .map(|state| state.notes(&ending, traits.is_linux, polling.flatten()))
            .unwrap_or_default(),
        _ => Vec::new(),
    };
    notes.extend(machine.board.with(|platform, _| platform.unheard_ports()));
    Ok(Outcome {
        ending,
        summary,
        elapsed,
        exits,
        screen: screen.unwrap_or_default(),
        console_bytes,
        notes,
        cannot_wake,
        is_stuck,
        input_read,
        picture: picture.flatten(),
        skipped,
        had_input: machine.had_input.into_inner(),
    })
}

fn assemble(config: &Config, storage: StorageConfig) -> Result<(Machine, Cpu), Error> {
    let clock = Clock::start();
    if let Some((width, height)) = config.frame_buffer
        && !(width <= WIDEST_FRAME_BUFFER && Mode::new(width, height, 32).is_possible())
    {
        return Err(Error::FrameBuffer(width, height));
    }
    let inventory = Inventory::new(Ram::new(config.memory)?, config, &storage)?;
    let loaded = config.boot.load(&inventory)?;
    let vm = Arc::new(Vm::new(loaded.ram, loaded.device_memory)?);
    let cpu = Cpu::new(&vm, &loaded.entry)?;
    let bell = Bell::new()?;
    let mut platform = Platform::new(&inventory, loaded.fw_cfg, config.into());
    if let Some(mode) = loaded.video_mode {
        platform.vga.vbe.set_mode(mode);
    }
    let fast_paths = FastPaths::new(&vm, &cpu, config);
    let machine = Machine {
        disks: Disks::new(storage, &vm, fast_paths, config, &clock)?,
        board: Board::new(platform, &vm, &clock, &bell)?,
        kicker: cpu.kicker()?,
        reminder: Mutex::new(Alarm::new(&clock)?),
        ending: OnceLock::new(),
        input_is_open: config.input.is_some().into(),
        had_input: false.into(),
        saved_memory: Mutex::default(),
        clock,
        vm,
        bell,
    };
    Ok((machine, cpu))
}

/// Returns how long the machine ran.
fn run_threads(
    machine: &Machine,
    cpu: &mut Cpu,
    events: Events<'_>,
    vcpu: &mut Vcpu<'_>,
) -> Result<Duration, Error> {
    thread::scope(|scope| {
        let _end = EndOnDrop(machine);
        thread::Builder::new()
            .name("events".into())
            .spawn_scoped(scope, move || {
                let _end = EndOnDrop(machine);
                machine.interrupt(events.wait_for_ending());
            })
            .doing("start the event thread")?;
        let ending = vcpu.run(cpu);
        machine.ending.get_or_init(|| ending);
        Ok(machine.now())
    })
}

/// Names the register that the guest was polling. A disk's comes before any other.
fn polling_note(machine: &Machine, reads: &RecentReads, now: Duration) -> Option<String> {
    let polled = reads.polled(machine.disks.last_command_start(), now);
    let of_disk = |read: &Read| Some((machine.disks.register_name(read.place)?, *read));
    let of_board = |read: &Read| match read.place {
        Place::Port(port) => Some((machine.board.ports.describe(port)?, *read)),
        Place::Memory(_) => None,
    };
    let (name, Read { place, value, .. }) = (polled.iter().find_map(of_disk))
        .or_else(|| polled.iter().find_map(of_board))
        .or_else(|| Some(("a register".into(), *polled.first()?)))?;
    let place = match place {
        Place::Port(port) => format!("port {port:#x}"),
        Place::Memory(address) => format!("address {address:#x}"),
    };
    Some(format!(
        "the guest was polling {name} ({place}), which read {value:#04x}"
    ))
}

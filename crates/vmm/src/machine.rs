//! Puts a machine together, runs it, and takes it apart.

use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::thread;
use std::time::Duration;

use headcrash_devices::{Ending, Guest, StorageConfig};

use crate::alarm::{Alarm, Bell};
use crate::attendant::Attendant;
use crate::board::Board;
use crate::callers::Callers;
use crate::checkpoint::Saver;
use crate::clock::Clock;
use crate::crew::{Census, Crew, Freezer};
use crate::diagnosis::{CpuState, on_cpu};
use crate::error::Doing;
use crate::events::Events;
use crate::fast::{FastPaths, Place};
use crate::gdb::Debugger;
use crate::kvm::{Cpu, Vm};
use crate::layout::Ram;
use crate::parts::Machine;
use crate::platform::{Inventory, Mode, Platform};
use crate::polling::{Read, RecentReads};
use crate::stolen::StolenTime;
use crate::storage::Disks;
use crate::stuck::Prover;
use crate::sync::lock;
use crate::vcpu::{self, Handler, Placing};
use crate::{Config, EarlyEnd, Error, Operator, Outcome, stack, waiting};

const WIDEST_FRAME_BUFFER: u16 = 8192;

/// Stops the other threads when this one is done, even by a panic.
struct EndOnDrop<'a>(&'a Machine, &'a Crew);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.interrupt(Ending::Stopped);
        self.0.bell.ring();
        self.1.kick();
    }
}

/// Boots a guest and runs it until it ends. Its first vCPU runs on this thread.
///
/// The first real-time signal, `SIGRTMIN`, is used to interrupt the vCPUs.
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
    let traces_accesses = (storage.observer.as_ref()).is_some_and(|it| it.wants_accesses());
    let has_dirty_ram = storage.hardware().has_dirty_ram;
    // It is kept to the end, since the machine's memory is mapped from it.
    let checkpoint = config.boot.checkpoint();
    let (machine, mut cpu, crew) = assemble(&config, storage)?;
    let attendant = Attendant::new(&machine, operator, &config);
    // The kernel and its modules are in guest RAM now.
    drop(config.boot);

    let debugger = |gdb| Debugger::new(&machine, gdb, config.symbols.clone(), config.stop.clone());
    let debugger = config.gdb.map(debugger);
    let events = Events::new(&machine, config.stop, config.input);
    let mut handler = Handler::new(&machine, attendant, tracks_firmware);
    // A debugger could end any loop.
    handler.prover = (config.ends_when_stuck && debugger.is_none()).then(Prover::new);
    handler.patience = (config.patience.filter(|_| debugger.is_none())).map(|it| (it, it));
    handler.placing = match config.sees_every_mistake || debugger.is_some() {
        _ if config.symbols.is_empty() && !traces_accesses => Placing::None,
        true => Placing::All,
        false => Placing::Some(Duration::ZERO),
    };
    handler.callers = config.tells_callers_apart.then(Callers::default);
    (handler.debugger, handler.symbols) = (debugger, config.symbols);
    if let Some(checkpoint) = &checkpoint {
        handler.restore(checkpoint.restore(&machine, &Census::of(&cpu, &crew.pause()).0)?);
    } else if config.takes_checkpoints {
        handler.saver = Some(Saver::new(traits, !has_dirty_ram));
    }
    let handler = Mutex::new(handler);
    let elapsed = run_threads(&machine, &mut cpu, &crew, events, &handler)?;
    let stolen = machine.stolen().min(elapsed);
    let mut handler = handler.into_inner().unwrap_or_else(PoisonError::into_inner);
    let _ = handler.attendant.read_resting_screen();

    let Handler {
        attendant,
        exits,
        reads,
        early_end,
        is_triple_fault,
        cpu_number,
        debugger,
        symbols,
        first_fault,
        write,
        ..
    } = handler;
    let (cannot_wake, skipped) = (attendant.cannot_wake, attendant.skipped);
    let ending = machine.ending.get().cloned().unwrap_or(Ending::Stopped);
    let _ = machine.disks.catch_up();
    let mut snapshot = machine.disks.with(|storage| storage.snapshot());
    let (last_output, stuck_since) = (
        attendant.last_output,
        early_end.and_then(|(_, since)| since),
    );
    let early_end =
        (early_end.map(|(end, _)| end)).or(cannot_wake.then_some(EarlyEnd::InterruptsOff));
    let has_halted = matches!(
        early_end,
        Some(EarlyEnd::InterruptsOff | EarlyEnd::NothingWakes)
    );
    let polling = (ending == Ending::Timeout && !has_halted)
        .then(|| polling(&machine, &reads, elapsed))
        .flatten();
    let screen = machine.board.screen().map(|screen| screen.to_text());
    let picture = config.takes_picture.then(|| machine.board.picture());
    let input_read = machine
        .board
        .with(|platform, _| std::mem::take(&mut platform.typing.inbox.read));
    let mut operator = attendant.operator;
    // After a crash, KVM may hold state that no call can set.
    let is_reusable = debugger.is_none() && !matches!(ending, Ending::Crash(_));
    let checkpoint_to_reuse = (checkpoint.as_ref()).filter(|it| is_reusable && it.reuses_vms());
    if checkpoint_to_reuse.is_some() {
        machine.disks.give_up_fast_paths();
    }
    let (ending, summary) = machine.disks.finish(ending);
    let pause = crew.pause();
    let Census(cpus) = Census::of(&cpu, &pause);
    let observe = || waiting::observe(&cpus, &mut snapshot, last_output, stuck_since).ok();
    let guest: Guest = (ending == Ending::Timeout)
        .then(observe)
        .flatten()
        .unwrap_or_default();
    let started = cpus.iter().filter(|cpu| cpu.has_started() == Ok(true));
    let last_places = Vec::from_iter(started.map(|cpu| {
        let (name, write) = (
            (cpus.len() > 1).then_some(cpu.number),
            write.filter(|_| cpu.number == cpu_number),
        );
        stack::origin(cpu, name, write, &symbols)
    }));
    if let Some(debugger) = debugger {
        debugger.finish(
            &cpus,
            (cpu_number, write),
            &ending,
            (&summary.findings, &snapshot),
            &mut *operator,
        );
    }
    drop(pause);
    let is_explained = matches!(ending, Ending::Timeout | Ending::Crash(_));
    let states = is_explained.then(|| states(&mut cpu, &crew)).flatten();
    let is_parked = ending == Ending::Timeout
        && (states.as_ref()).is_some_and(|all| all.iter().all(CpuState::is_parked));
    let polls_disks = snapshot.is_polled(&guest);
    let mut notes = states.map_or(Vec::new(), |all| {
        CpuState::notes(
            &all,
            cpu_number,
            &ending,
            traits.is_linux,
            polls_disks || polling.is_some(),
        )
    });
    notes.extend(polling.filter(|_| !polls_disks));
    notes.extend(machine.board.with(|platform, _| platform.unheard_ports()));
    if let Some(checkpoint) = checkpoint_to_reuse {
        checkpoint.keep_used_vm(cpu);
    }
    Ok(Outcome {
        is_triple_fault: is_triple_fault && matches!(ending, Ending::Crash(_)),
        ending,
        summary,
        elapsed,
        exits,
        screen: screen.unwrap_or_default(),
        notes,
        early_end,
        is_parked,
        snapshot,
        guest,
        stolen,
        input_read,
        picture: picture.flatten(),
        skipped,
        first_fault,
        last_places,
        had_input: machine.had_input.into_inner(),
    })
}

fn states(first: &mut Cpu, crew: &Crew) -> Option<Vec<CpuState>> {
    let others = crew.members().iter();
    let others = others.map(|member| CpuState::read(&mut lock(&member.cpu)));
    [CpuState::read(first)].into_iter().chain(others).collect()
}

fn assemble(config: &Config, storage: StorageConfig) -> Result<(Machine, Cpu, Crew), Error> {
    let clock = Clock::start();
    if !(1..=Config::MAX_CPUS).contains(&config.cpus) {
        return Err(Error::Cpus(config.cpus));
    }
    if let Some((width, height)) = config.frame_buffer
        && !(width <= WIDEST_FRAME_BUFFER && Mode::new(width, height, 32).is_possible())
    {
        return Err(Error::FrameBuffer(width, height));
    }
    let inventory = Inventory::new(Ram::new(config.memory)?, config, &storage)?;
    let (cpu, crew, platform) = match config.boot.checkpoint().and_then(|it| it.take_used_vm()) {
        Some(cpu) => (
            cpu,
            Crew::new(Vec::new()),
            Platform::new(&inventory, None, config.into()),
        ),
        None => load_new_vm(config, &inventory)?,
    };
    let (vm, bell) = (cpu.vm().clone(), Bell::new()?);
    let fast_paths = FastPaths::new(&vm, &cpu, config);
    let machine = Machine {
        disks: Disks::new(storage, &vm, fast_paths, config, &clock)?,
        board: Board::new(platform, &vm, &clock, &bell)?,
        cpus: config.cpus,
        kicker: cpu.kicker()?,
        reminder: Mutex::new(Alarm::new(&clock)?),
        ending: OnceLock::new(),
        stolen: Mutex::new(StolenTime::new()),
        timeout: Mutex::new(config.timeout),
        stands_still: false.into(),
        freezer: Freezer::default(),
        input_is_open: config.input.is_some().into(),
        had_input: false.into(),
        saved_memory: Mutex::default(),
        clock,
        vm,
        bell,
    };
    Ok((machine, cpu, crew))
}

fn load_new_vm(config: &Config, inventory: &Inventory) -> Result<(Cpu, Crew, Platform), Error> {
    let loaded = config.boot.load(inventory)?;
    let vm = Arc::new(Vm::new(loaded.ram, loaded.device_memory)?);
    let cpu = Cpu::new(&vm, 0, &loaded.entry)?;
    let others = (1..config.cpus).map(|number| Cpu::new(&vm, number, &loaded.entry));
    let crew = Crew::new(others.collect::<Result<_, _>>()?);
    let mut platform = Platform::new(inventory, loaded.fw_cfg, config.into());
    if let Some(mode) = loaded.video_mode {
        platform.vga.vbe.set_mode(mode);
    }
    Ok((cpu, crew, platform))
}

/// Returns how long the machine ran.
fn run_threads(
    machine: &Machine,
    cpu: &mut Cpu,
    crew: &Crew,
    events: Events<'_>,
    handler: &Mutex<Handler<'_>>,
) -> Result<Duration, Error> {
    thread::scope(|scope| {
        let _end = EndOnDrop(machine, crew);
        thread::Builder::new()
            .name("events".into())
            .spawn_scoped(scope, move || {
                let _end = EndOnDrop(machine, crew);
                machine.interrupt(events.wait_for_ending());
            })
            .doing("start the event thread")?;
        for (number, member) in (1..).zip(crew.members()) {
            thread::Builder::new()
                .name(format!("vcpu {number}"))
                .spawn_scoped(scope, move || {
                    let _end = EndOnDrop(machine, crew);
                    let flow = vcpu::run_other(machine, member, crew, handler);
                    machine.interrupt(flow.break_value().unwrap_or(Ending::Stopped));
                })
                .doing("start a vCPU's thread")?;
        }
        let ending = vcpu::run_first(machine, cpu, crew, handler).break_value();
        (machine.ending).get_or_init(|| ending.unwrap_or(Ending::Stopped));
        let elapsed = machine.now();
        lock(&machine.stolen).measure();
        Ok(elapsed)
    })
}

/// Names a register that the guest was polling, and that is not a disk controller's.
fn polling(machine: &Machine, reads: &RecentReads, now: Duration) -> Option<String> {
    let mut polled = reads.polled(machine.disks.last_command_start(), now);
    polled.retain(|read| machine.disks.register_name(read.place).is_none());
    let of_board = |read: &Read| match read.place {
        Place::Port(port) => Some((machine.board.ports.describe(port)?, *read)),
        Place::Memory(_) => None,
    };
    let (name, read) = (polled.iter().find_map(of_board))
        .or_else(|| Some(("a register".into(), *polled.first()?)))?;
    let place = match read.place {
        Place::Port(port) => format!("port {port:#x}"),
        Place::Memory(address) => format!("address {address:#x}"),
    };
    let (cpu, value) = (on_cpu(read.cpu), read.value);
    Some(format!(
        "the guest was polling {name} ({place}){cpu}, which read {value:#04x}"
    ))
}

//! [`Platform`] and [`EventLoop`] on the device models.

use std::ops::ControlFlow;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use headcrash_devices::{Activity, Console, Ending, Guest, Host, Origin, Storage, StorageConfig};
use headcrash_rt::{DmaArena, EventLoop, Halt, InterruptHandler, Irq, MsiMessage, Platform};
use rustix::time::{ClockId, clock_gettime};

use crate::wires::{LINES, MSI_ADDRESS, Wires};
use crate::{Config, Error, Outcome, memory};

/// The simulated time of a register access.
const ACCESS: Duration = Duration::from_nanos(100);
/// A task's turn takes a seeded time of up to this, so that devices act at varying points.
const LONGEST_TURN_NANOS: u64 = 4000;
/// How many turns pass between looks at the processor time.
const TURNS_A_LOOK: u32 = 256;

pub(crate) struct Board {
    wires: Wires,
    dma: DmaArena,
    /// `None` once the run is finished.
    storage: Mutex<Option<Storage>>,
    console: Mutex<Box<dyn Console>>,
    /// When the console wants to be polled.
    console_due: Mutex<Option<Duration>>,
    last_output: Mutex<Duration>,
    handlers: Mutex<Vec<(u8, InterruptHandler)>>,
    level_triggered: AtomicU32,
    rng: Mutex<fastrand::Rng>,
    turns: AtomicU32,
    cpus: usize,
    /// The CPU whose turn it is.
    cpu: AtomicUsize,
    /// The processor time of this thread at the start.
    started: Duration,
    timeout: Option<Duration>,
    stop: Arc<AtomicBool>,
    /// Once set, the guest can no longer reach the devices or the console.
    ending: OnceLock<Ending>,
}

/// A panic of the guest's, in an interrupt handler, leaves nothing of the board's half done.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Unlike the host's clock, it stands still while the process is stopped or waits for a core.
fn processor_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

impl Board {
    pub(crate) fn new(
        config: &Config,
        storage: StorageConfig,
        console: Box<dyn Console>,
    ) -> Result<Self, Error> {
        if config.cpus == 0 {
            return Err(Error::NoCpu);
        }
        let dirt = storage.hardware().has_dirty_ram.then_some(storage.seed);
        let (memory, dma) = memory::map(config.memory, dirt)?;
        let wires = Wires::default();
        let storage = Storage::new(storage, memory, Box::new(wires.clone()))?;
        Ok(Self {
            wires,
            dma,
            storage: Mutex::new(Some(storage)),
            console: Mutex::new(console),
            console_due: Mutex::default(),
            last_output: Mutex::default(),
            handlers: Mutex::default(),
            level_triggered: AtomicU32::new(0),
            rng: Mutex::new(fastrand::Rng::with_seed(!config.seed)),
            turns: AtomicU32::new(0),
            cpus: config.cpus,
            cpu: AtomicUsize::new(0),
            started: processor_time(),
            timeout: config.timeout,
            stop: config.stop.clone(),
            ending: OnceLock::new(),
        })
    }

    /// Ends the run, unless it has ended already.
    pub(crate) fn end(&self, ending: Ending) {
        self.ending.get_or_init(|| ending);
    }

    /// Whether the devices or the console have panicked, which is no fault of the guest's.
    pub(crate) fn is_broken(&self) -> bool {
        self.storage.is_poisoned() || self.console.is_poisoned()
    }

    /// Call once, after [`end`](Self::end).
    pub(crate) fn finish(&self, is_deadlocked: bool) -> Outcome {
        // Handlers hold the board.
        lock(&self.handlers).clear();
        let ending = self.ending.get().expect("the run has ended").clone();
        let storage = lock(&self.storage).take().expect("a run finishes once");
        let guest = Guest {
            // Its tasks sleep until an interrupt or a timer wakes them.
            activity: match ending {
                Ending::Timeout => Activity::Halted,
                _ => Activity::Ended,
            },
            stuck_since: is_deadlocked.then(|| self.now()),
            last_output: *lock(&self.last_output),
            listens_for_input: false,
        };
        Outcome {
            snapshot: storage.snapshot(),
            guest,
            summary: storage.finish(&ending),
            is_deadlocked: is_deadlocked && ending == Ending::Timeout,
            ending,
            elapsed: self.wires.now(),
        }
    }

    /// Lets `time` pass, and then uses the devices, unless the run has ended.
    fn after<T>(&self, time: Duration, access: impl FnOnce(&mut Storage) -> T) -> Option<T> {
        self.wires.advance(time);
        let mut storage = lock(&self.storage);
        let storage = storage.as_mut().filter(|_| self.ending.get().is_none())?;
        if storage.deadline().is_some_and(|due| due <= self.now()) {
            storage.poll();
        }
        let result = (!storage.power_is_cut()).then(|| access(storage));
        if self.cpus > 1 && time == ACCESS && storage.wants_location() {
            let origin = Origin {
                cpu: Some(self.current_cpu()),
                ..Origin::default()
            };
            storage.set_origin(origin);
        }
        if storage.power_is_cut() {
            self.end(Ending::PowerCut);
        }
        result
    }

    /// What nothing answers reads as all ones.
    fn read(&self, data: &mut [u8], access: impl FnOnce(&mut Storage, &mut [u8]) -> bool) {
        if self.after(ACCESS, |storage| access(storage, data)) != Some(true) {
            data.fill(0xFF);
        }
    }

    fn poll_console(&self) {
        let is_busy = (lock(&self.storage).as_ref()).is_some_and(Storage::has_commands_in_flight);
        match lock(&self.console).poll(self.now(), is_busy) {
            ControlFlow::Continue(due) => *lock(&self.console_due) = due,
            ControlFlow::Break(()) => self.end(Ending::Stopped),
        }
    }

    fn timeout(&self) -> Option<Duration> {
        let is_lifted = || lock(&self.console_due).is_some() && lock(&self.console).lifts_timeout();
        self.timeout.filter(|_| !is_lifted())
    }

    fn is_out_of_time(&self) -> bool {
        let look = self.turns.fetch_add(1, Ordering::Relaxed);
        self.timeout().is_some_and(|limit| {
            self.now() >= limit
                || look.is_multiple_of(TURNS_A_LOOK) && processor_time() - self.started >= limit
        })
    }

    fn level_triggered(&self) -> u32 {
        self.level_triggered.load(Ordering::Relaxed)
    }
}

impl EventLoop for Board {
    fn now(&self) -> Duration {
        self.wires.now()
    }

    fn poll(&self) -> Result<(), Halt> {
        let console_due = *lock(&self.console_due);
        if console_due.is_some_and(|due| due <= self.now()) {
            self.poll_console();
        }
        if self.stop.load(Ordering::Relaxed) {
            self.end(Ending::Stopped);
        } else if self.is_out_of_time() {
            self.end(Ending::Timeout);
        }
        let turn = Duration::from_nanos(lock(&self.rng).u64(1..=LONGEST_TURN_NANOS));
        self.after(turn, |_| ()).ok_or(Halt::Stopped)?;
        // As on the real machine, the first CPU takes the interrupts.
        self.cpu.store(0, Ordering::Relaxed);
        let pending = self.wires.take_pending(self.level_triggered());
        if pending != 0 {
            let handlers = lock(&self.handlers);
            let due = handlers.iter().filter(|(n, _)| pending & 1 << n != 0);
            due.for_each(|(_, handler)| handler());
        }
        if self.cpus > 1 {
            (self.cpu).store(lock(&self.rng).usize(..self.cpus), Ordering::Relaxed);
        }
        Ok(())
    }

    fn cpu_count(&self) -> usize {
        self.cpus
    }

    fn current_cpu(&self) -> usize {
        self.cpu.load(Ordering::Relaxed)
    }

    fn idle(&self, deadline: Option<Duration>) -> Result<(), Halt> {
        let devices = self.after(Duration::ZERO, |storage| {
            storage.note_halt();
            storage.deadline()
        });
        let devices = devices.ok_or(Halt::Stopped)?;
        if !self.wires.any_pending(self.level_triggered()) {
            let console = *lock(&self.console_due);
            let next = deadline.into_iter().chain(devices).chain(console).min();
            let next = next.ok_or(Halt::Deadlock)?;
            let next = self.timeout().map_or(next, |limit| next.min(limit));
            self.wires.advance(next.saturating_sub(self.now()));
        }
        Ok(())
    }
}

impl Platform for Board {
    fn in8(&self, port: u16) -> u8 {
        let mut byte = [0];
        self.read(&mut byte, |storage, data| storage.port_read(port, 1, data));
        byte[0]
    }

    fn out8(&self, port: u16, value: u8) {
        self.after(ACCESS, |storage| storage.port_write(port, 1, &[value]));
    }

    fn in32(&self, port: u16, bytes: &mut [u8]) {
        self.read(bytes, |storage, data| storage.port_read(port, 4, data));
    }

    fn out32(&self, port: u16, bytes: &[u8]) {
        self.after(ACCESS, |storage| storage.port_write(port, 4, bytes));
    }

    fn mmio_read(&self, address: u64) -> u32 {
        let mut bytes = [0; 4];
        self.read(&mut bytes, |storage, data| storage.mmio_read(address, data));
        u32::from_le_bytes(bytes)
    }

    fn mmio_write(&self, address: u64, value: u32) {
        let bytes = value.to_le_bytes();
        self.after(ACCESS, |storage| storage.mmio_write(address, &bytes));
    }

    fn dma(&self) -> &DmaArena {
        &self.dma
    }

    fn attach(&self, irq: Irq, handler: InterruptHandler) {
        let (Irq::Edge(line) | Irq::Level(line)) = irq;
        assert!(line < LINES, "there is no interrupt line {line}");
        if let Irq::Level(_) = irq {
            self.level_triggered.fetch_or(1 << line, Ordering::Relaxed);
        }
        lock(&self.handlers).push((line, handler));
    }

    fn attach_msi(&self, handler: InterruptHandler) -> Option<MsiMessage> {
        let mut handlers = lock(&self.handlers);
        let is_free = |number: &u8| handlers.iter().all(|(taken, _)| taken != number);
        let number = (LINES..u32::BITS as u8).find(is_free)?;
        handlers.push((number, handler));
        Some(MsiMessage {
            address: MSI_ADDRESS,
            data: number.into(),
        })
    }

    fn stall(&self, duration: Duration) {
        self.wires.advance(duration);
    }

    fn print(&self, text: &str) {
        if self.ending.get().is_some() {
            return;
        }
        *lock(&self.last_output) = self.now();
        let flow = lock(&self.console).write(self.now(), text.as_bytes());
        match flow {
            ControlFlow::Continue(()) => self.poll_console(),
            ControlFlow::Break(()) => self.end(Ending::Stopped),
        }
    }
}

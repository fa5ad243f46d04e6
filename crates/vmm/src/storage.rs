//! Joins the disk controllers to KVM: their interrupts, their timer, and the lock that the vCPUs and
//! the event thread share.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;
use std::time::Duration;

use headcrash_devices::{Ending, Host, Origin, Storage, StorageConfig, Summary};

use crate::alarm::{Alarm, Bell};
use crate::clock::Clock;
use crate::fast::{FastPaths, Occasion, Place};
use crate::kvm::Vm;
use crate::sync::lock;
use crate::{Config, Error};

/// A halt causes no exit. So while the devices wait for one, the vCPU is looked at this soon after its
/// last access, and then less and less often.
const FIRST_LOOK_FOR_HALT: Duration = Duration::from_micros(100);

/// What the caller must do after an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Next {
    Continue,
    /// Call [`Disks::locate`] with the guest's place.
    Locate,
    /// Make the first vCPU leave the guest for a moment, and call [`Disks::catch_up`].
    Exit,
    /// End the run.
    CutPower,
}

pub(crate) struct Disks {
    state: Mutex<State>,
    /// Rings when host I/O has finished on another thread.
    bell: Arc<Bell>,
    clock: Clock,
    has_one_cpu: bool,
}

struct State {
    storage: Storage,
    alarm: Alarm,
    fast: FastPaths,
    last_access: Duration,
}

impl Disks {
    pub(crate) fn new(
        config: StorageConfig,
        vm: &Arc<Vm>,
        fast: FastPaths,
        machine: &Config,
        clock: &Clock,
    ) -> Result<Disks, Error> {
        let bell = Bell::new()?;
        let host = KvmHost {
            vm: vm.clone(),
            clock: clock.clone(),
            waker: (!machine.waits_for_host).then(|| bell.clone().into()),
        };
        let mut storage = Storage::new(config, vm.memory().clone(), Box::new(host))?;
        if machine.sees_every_mistake || machine.gdb.is_some() {
            storage.locate_commands();
        }
        if machine.gdb.is_some() {
            storage.foresee_strikes();
        }
        let mut alarm = Alarm::new(clock)?;
        alarm.ring_by(storage.deadline());
        Ok(Disks {
            has_one_cpu: machine.cpus == 1,
            state: Mutex::new(State {
                storage,
                alarm,
                fast,
                last_access: Duration::ZERO,
            }),
            bell,
            clock: clock.clone(),
        })
    }

    pub(crate) fn port_read(&self, port: u16, width: usize, data: &mut [u8]) -> Next {
        self.access(Occasion::Read(Place::Port(port)), |state| {
            if !state.storage.port_read(port, width, data) {
                data.fill(0xFF);
            }
        })
    }

    /// At a port, `data` holds one or more accesses of `width` bytes.
    pub(crate) fn write(&self, place: Place, width: usize, data: &[u8]) -> Next {
        self.access(Occasion::Write(place), |state| match place {
            Place::Port(port) => {
                state.fast.port_width = width.max(1);
                state.storage.port_write(port, width, data);
            }
            Place::Memory(address) => _ = state.storage.mmio_write(address, data),
        })
    }

    pub(crate) fn mmio_read(&self, address: u64, data: &mut [u8]) -> Next {
        self.access(Occasion::Read(Place::Memory(address)), |state| {
            if !state.storage.mmio_read(address, data) {
                data.fill(0xFF);
            }
        })
    }

    /// For an exit that is not theirs: carries out the writes that came before it.
    pub(crate) fn catch_up(&self) -> Next {
        self.access(Occasion::Exit, |_| {})
    }

    /// The same after a kick. The devices may want to know that the guest has halted.
    pub(crate) fn catch_up_after_kick(&self, is_halted: impl FnOnce() -> bool) -> Next {
        self.access(Occasion::Exit, |state| {
            if state.storage.awaits_halt() && is_halted() {
                state.storage.note_halt();
            }
        })
    }

    /// Returns who issued a command that a fault has struck, if one has.
    pub(crate) fn locate(&self, origin: Origin) -> Option<Origin> {
        let storage = &mut lock(&self.state).storage;
        storage.set_origin(origin);
        storage.take_strike()
    }

    pub(crate) fn give_up_fast_paths(&self) {
        lock(&self.state).fast.give_up();
    }

    pub(crate) fn set_firmware_driving(&self, is_firmware: bool) {
        lock(&self.state).storage.set_firmware_driving(is_firmware);
    }

    /// Whether nothing more will happen to them, once the guest's last writes are carried out.
    pub(crate) fn are_at_rest(&self) -> bool {
        self.catch_up() != Next::CutPower && lock(&self.state).storage.is_at_rest()
    }

    /// Up to when they do nothing unasked. That is now, while the host is at work for them.
    pub(crate) fn idle_until(&self) -> Option<Duration> {
        let state = lock(&self.state);
        match state.storage.awaits_host() {
            true => Some(Duration::ZERO),
            false => state.alarm.due(),
        }
    }

    /// For what is no access: the devices' timer and the fast paths do not follow it.
    pub(crate) fn with<T>(&self, action: impl FnOnce(&mut Storage) -> T) -> T {
        action(&mut lock(&self.state).storage)
    }

    pub(crate) fn register_name(&self, place: Place) -> Option<String> {
        let storage = &lock(&self.state).storage;
        match place {
            Place::Port(port) => storage.port_name(port),
            Place::Memory(address) => storage.mmio_name(address),
        }
    }

    /// When the last command that has ended began.
    pub(crate) fn last_command_start(&self) -> Duration {
        lock(&self.state).storage.last_command_start()
    }

    /// When one of these is readable, call [`Disks::poll`].
    pub(crate) fn descriptors(&self) -> [RawFd; 2] {
        [self.bell.as_raw_fd(), lock(&self.state).alarm.as_raw_fd()]
    }

    pub(crate) fn poll(&self) -> Next {
        self.bell.silence();
        self.access(Occasion::Poll, |state| {
            state.alarm.silence();
            state.storage.poll();
        })
    }

    /// Closes the disks. A power cut outranks an ending that raced with it.
    pub(crate) fn finish(self, ending: Ending) -> (Ending, Summary) {
        let _ = self.catch_up();
        let state = self.state.into_inner();
        let storage = state.unwrap_or_else(PoisonError::into_inner).storage;
        let ending = match storage.power_is_cut() {
            true => Ending::PowerCut,
            false => ending,
        };
        let summary = storage.finish(&ending);
        (ending, summary)
    }

    fn access(&self, occasion: Occasion, access: impl FnOnce(&mut State)) -> Next {
        let state = &mut *lock(&self.state);
        let caught_up = state.fast.catch_up(&mut state.storage);
        access(state);
        let State {
            storage,
            alarm,
            fast,
            last_access,
        } = state;
        let now = self.clock.now();
        alarm.ring_by(fast.publish(caught_up, storage, occasion, now));
        alarm.ring_by(storage.deadline());
        let is_access = matches!(occasion, Occasion::Read(_) | Occasion::Write(_));
        if is_access {
            *last_access = now;
        }
        let awaits_halt = storage.awaits_halt();
        alarm.ring_by(awaits_halt.then(|| now + FIRST_LOOK_FOR_HALT.max(now - *last_access)));
        if storage.power_is_cut() {
            Next::CutPower
        } else if awaits_halt && matches!(occasion, Occasion::Poll) {
            Next::Exit
        } else if storage.wants_location() && (is_access || self.has_one_cpu) {
            // Among several CPUs, one that has left the guest for something else is not to blame.
            Next::Locate
        } else if fast.wants_exit(now) {
            Next::Exit
        } else {
            Next::Continue
        }
    }
}

struct KvmHost {
    vm: Arc<Vm>,
    clock: Clock,
    waker: Option<Waker>,
}

impl Host for KvmHost {
    fn now(&self) -> Duration {
        self.clock.now()
    }

    fn guest_time(&self) -> Duration {
        self.clock.guest_time()
    }

    /// Far more than any exit costs, even on a busy host. A guest that waits is told apart by its
    /// instructions.
    fn access_time(&self) -> Duration {
        Duration::from_millis(250)
    }

    fn set_irq(&mut self, line: u8, level: bool) {
        self.vm.set_irq(line, level);
    }

    fn send_msi(&mut self, address: u64, data: u32) {
        self.vm.send_msi(address, data);
    }

    fn waker(&self) -> Option<Waker> {
        self.waker.clone()
    }
}

//! Joins the disk controllers to KVM: their interrupts, their timer, and the lock that the vCPU and
//! the event thread share.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Waker;
use std::time::{Duration, Instant};

use headcrash_devices::{Ending, Host, Storage, StorageConfig, Summary};

use crate::Error;
use crate::alarm::{Alarm, Bell};
use crate::kvm::Vm;
use crate::machine::lock;

/// What the caller must do after an access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub(crate) enum Next {
    Continue,
    /// Call [`Disks::locate`] with the address of the guest's instruction.
    Locate,
    /// End the run.
    CutPower,
}

pub(crate) struct Disks {
    state: Mutex<State>,
    /// Rings when host I/O has finished on another thread.
    bell: Arc<Bell>,
}

struct State {
    storage: Storage,
    alarm: Alarm,
}

impl Disks {
    pub(crate) fn new(config: StorageConfig, vm: &Arc<Vm>, start: Instant) -> Result<Disks, Error> {
        let bell = Bell::new()?;
        let host = KvmHost {
            vm: vm.clone(),
            start,
            waker: bell.clone().into(),
        };
        let storage = Storage::new(config, vm.memory().clone(), Box::new(host))?;
        let mut alarm = Alarm::new(start)?;
        alarm.ring_by(storage.deadline());
        Ok(Disks {
            state: Mutex::new(State { storage, alarm }),
            bell,
        })
    }

    pub(crate) fn port_read(&self, port: u16, width: usize, data: &mut [u8]) -> Next {
        self.access(|state| {
            if !state.storage.port_read(port, width, data) {
                data.fill(0xFF);
            }
        })
    }

    pub(crate) fn port_write(&self, port: u16, width: usize, data: &[u8]) -> Next {
        self.access(|state| _ = state.storage.port_write(port, width, data))
    }

    pub(crate) fn mmio_read(&self, address: u64, data: &mut [u8]) -> Next {
        self.access(|state| {
            if !state.storage.mmio_read(address, data) {
                data.fill(0xFF);
            }
        })
    }

    pub(crate) fn mmio_write(&self, address: u64, data: &[u8]) -> Next {
        self.access(|state| _ = state.storage.mmio_write(address, data))
    }

    pub(crate) fn locate(&self, instruction: u64) {
        lock(&self.state).storage.set_location(instruction);
    }

    /// When one of these is readable, call [`Disks::poll`].
    pub(crate) fn descriptors(&self) -> [RawFd; 2] {
        [self.bell.as_raw_fd(), lock(&self.state).alarm.as_raw_fd()]
    }

    pub(crate) fn poll(&self) -> Next {
        self.bell.silence();
        self.access(|state| {
            state.alarm.silence();
            state.storage.poll();
        })
    }

    /// Closes the disks. A power cut outranks an ending that raced with it.
    pub(crate) fn finish(self, ending: Ending) -> (Ending, Summary) {
        let state = self.state.into_inner();
        let storage = state.unwrap_or_else(PoisonError::into_inner).storage;
        let ending = match storage.power_is_cut() {
            true => Ending::PowerCut,
            false => ending,
        };
        let summary = storage.finish(&ending);
        (ending, summary)
    }

    fn access(&self, access: impl FnOnce(&mut State)) -> Next {
        let state = &mut *lock(&self.state);
        access(state);
        state.alarm.ring_by(state.storage.deadline());
        if state.storage.power_is_cut() {
            Next::CutPower
        } else if state.storage.wants_location() {
            Next::Locate
        } else {
            Next::Continue
        }
    }
}

struct KvmHost {
    vm: Arc<Vm>,
    start: Instant,
    waker: Waker,
}

impl Host for KvmHost {
    fn now(&self) -> Duration {
        self.start.elapsed()
    }

    fn set_irq(&mut self, line: u8, level: bool) {
        self.vm.set_irq(line, level);
    }

    fn send_msi(&mut self, address: u64, data: u32) {
        self.vm.send_msi(address, data);
    }

    fn waker(&self) -> Option<Waker> {
        Some(self.waker.clone())
    }
}

//! What the vCPU and the event thread share.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use headcrash_devices::Ending;

use crate::alarm::{Alarm, Bell};
use crate::board::Board;
use crate::kvm::{Kicker, Vm};
use crate::storage::Disks;
use crate::sync::lock;

pub(crate) struct Machine {
    pub(crate) disks: Disks,
    pub(crate) board: Board,
    pub(crate) vm: Arc<Vm>,
    /// Makes the event thread look again at what it waits for.
    pub(crate) bell: Arc<Bell>,
    pub(crate) kicker: Kicker,
    /// When it rings, the event thread makes the vCPU leave the guest.
    pub(crate) reminder: Mutex<Alarm>,
    pub(crate) start: Instant,
    /// The first that is set counts.
    pub(crate) ending: OnceLock<Ending>,
}

impl Machine {
    pub(crate) fn now(&self) -> Duration {
        self.start.elapsed()
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ending.get().is_some()
    }

    /// Ends the run from the event thread.
    pub(crate) fn interrupt(&self, ending: Ending) {
        if self.ending.set(ending).is_ok() {
            self.kicker.kick();
        }
    }

    /// Has the vCPU make a round, no later than `time`.
    pub(crate) fn remind_by(&self, time: Duration) {
        lock(&self.reminder).ring_by(Some(time));
    }

    /// When this is readable, call [`Machine::remind`].
    pub(crate) fn reminder_descriptor(&self) -> RawFd {
        lock(&self.reminder).as_raw_fd()
    }

    pub(crate) fn remind(&self) {
        lock(&self.reminder).silence();
        self.kicker.kick();
    }
}

//! What the vCPUs and the event thread share.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use headcrash_devices::Ending;

use crate::alarm::{Alarm, Bell};
use crate::board::Board;
use crate::checkpoint::SavedMemory;
use crate::clock::{Clock, Reading};
use crate::crew::Freezer;
use crate::kvm::{Kicker, Vm};
use crate::stolen::StolenTime;
use crate::storage::{Disks, Next};
use crate::sync::lock;

pub(crate) struct Machine {
    pub(crate) disks: Disks,
    pub(crate) board: Board,
    pub(crate) vm: Arc<Vm>,
    /// Makes the event thread look again at what it waits for.
    pub(crate) bell: Arc<Bell>,
    pub(crate) cpus: usize,
    /// The first vCPU's.
    pub(crate) kicker: Kicker,
    /// When it rings, the event thread makes the first vCPU leave the guest.
    pub(crate) reminder: Mutex<Alarm>,
    pub(crate) clock: Clock,
    pub(crate) stolen: Mutex<StolenTime>,
    /// How much time the guest may have, apart from what is stolen.
    pub(crate) timeout: Mutex<Option<Duration>>,
    /// A debugger has stopped the clock.
    pub(crate) stands_still: AtomicBool,
    pub(crate) freezer: Freezer,
    /// More may yet come from the machine's input file.
    pub(crate) input_is_open: AtomicBool,
    /// Something has come from it.
    pub(crate) had_input: AtomicBool,
    /// As of this machine's last checkpoint. Part of its memory is mapped from there.
    pub(crate) saved_memory: Mutex<SavedMemory>,
    /// The first that is set counts.
    pub(crate) ending: OnceLock<Ending>,
}

impl Machine {
    pub(crate) fn now(&self) -> Duration {
        self.clock.now()
    }

    /// How much time the host had taken from the guest at the last measurement.
    pub(crate) fn stolen(&self) -> Duration {
        lock(&self.stolen).total
    }

    /// When the run times out, unless more time is stolen before then.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let timeout = *lock(&self.timeout);
        timeout.map(|timeout| timeout.saturating_add(self.stolen()))
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.ending.get().is_some()
    }

    /// Ends the run from any thread.
    pub(crate) fn interrupt(&self, ending: Ending) {
        if self.ending.set(ending).is_ok() {
            self.kicker.kick();
        }
    }

    /// Has the first vCPU make a round, no later than `time`.
    pub(crate) fn remind_by(&self, time: Duration) {
        lock(&self.reminder).ring_by(Some(time));
    }

    /// Moves the clock ahead, and lets the devices catch up. The caller must set a new reminder.
    pub(crate) fn jump(&self, by: Duration) -> Next {
        self.clock.jump(by);
        lock(&self.reminder).silence();
        self.board.poll();
        self.disks.poll()
    }

    /// Stops the clock, and the event thread with it, until [`Machine::go_on`].
    pub(crate) fn stand_still(&self) -> Reading {
        self.stands_still.store(true, Ordering::Release);
        self.clock.stop()
    }

    pub(crate) fn go_on(&self, from: Reading) {
        self.clock.go_on_from(from);
        self.stands_still.store(false, Ordering::Release);
        self.bell.ring();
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

//! What the devices need from the machine around them, and what every such machine has in common.

use std::ops::ControlFlow;
use std::task::Waker;
use std::time::Duration;

/// The machine's clock and interrupt controller.
pub trait Host: Send {
    /// The time since the machine started, real or simulated.
    fn now(&self) -> Duration;

    /// For how long the guest has run, if the host can leave out the time for which it was kept
    /// waiting. A host that leaves out halts too must tell of them: see
    /// [`Storage::note_halt`](crate::Storage::note_halt).
    fn guest_time(&self) -> Duration {
        self.now()
    }

    /// The most guest time that passes between two accesses which a driver makes with nothing in
    /// between. It does not count as a wait. A host on which it is long must tell of shorter waits:
    /// see [`Storage::note_pause`](crate::Storage::note_pause).
    fn access_time(&self) -> Duration {
        Duration::ZERO
    }

    /// An interrupt line has changed: 14 and 15 for IDE, which are edge-triggered, or a
    /// level-triggered PCI line: 11 for AHCI, and 10 under some quirks.
    fn set_irq(&mut self, line: u8, level: bool);

    /// The AHCI controller signals an interrupt by message.
    fn send_msi(&mut self, address: u64, data: u32);

    /// With a waker, image I/O that would wait runs on a thread, which wakes it when
    /// [`Storage::poll`](crate::Storage::poll) is due. Without one, that I/O blocks the access
    /// that caused it, and a run depends only on its accesses and its clock.
    fn waker(&self) -> Option<Waker> {
        None
    }
}

/// Takes what the guest prints.
pub trait Console: Send {
    /// Takes some output. `Break` ends the run as [`Ending::Stopped`].
    fn write(&mut self, now: Duration, bytes: &[u8]) -> ControlFlow<()>;

    /// Called after each write, and at the time that it last returned. `Break` ends the run too.
    fn poll(
        &mut self,
        _now: Duration,
        _has_commands_in_flight: bool,
    ) -> ControlFlow<(), Option<Duration>> {
        ControlFlow::Continue(None)
    }

    /// Whether the run may go on past its timeout, until [`poll`](Self::poll) ends it.
    fn lifts_timeout(&self) -> bool {
        false
    }
}

/// Why a run ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    /// The guest wrote this code to the exit port.
    Exit(u32),
    /// The guest turned the machine off.
    PowerOff,
    /// The guest asked for a reboot.
    Reboot,
    /// The guest crashed, for this cause.
    Crash(String),
    /// The time limit passed.
    Timeout,
    /// A fault cut the power.
    PowerCut,
    /// The console or the user stopped the run.
    Stopped,
}

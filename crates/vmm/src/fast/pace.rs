//! When to look at the ring, when to close it, and when to let an interrupt through.
//!
//! A guest may halt after a deferred write and wait for its effect, and no exit tells us. So the
//! event thread empties the ring on a tick. Ticks cost CPU, so the ring closes when the guest goes
//! quiet.

use std::time::Duration;

/// The tick while a deferred write may be what the guest waits for.
pub(super) const SHORT_TICK: Duration = Duration::from_micros(50);
/// The tick while deferred writes only prepare a command or acknowledge one.
pub(super) const LONG_TICK: Duration = Duration::from_millis(1);
/// A guest that has made no deferrable write for this long is quiet.
const QUIET: Duration = Duration::from_millis(2);
/// An interrupt waits for the guest to stop issuing commands, but no longer than this.
const LONGEST_HOLD: Duration = Duration::from_millis(1);
/// A guest that has issued this many must wait for one to end.
const FULL_QUEUE: u32 = 32;

/// What the guest has done since the devices were last called.
#[derive(Clone, Copy, Default)]
pub(super) struct Activity {
    /// It wrote to a register that the ring covers, whether or not the ring was open.
    pub(super) wrote: bool,
    /// How many commands it issued through the ring.
    pub(super) issued: u32,
}

#[derive(Default)]
pub(super) struct Pace {
    last_write: Duration,
    last_issue: Duration,
    last_release: Duration,
    /// The commands since then.
    held: u32,
}

impl Pace {
    pub(super) fn note(&mut self, activity: Activity, now: Duration) {
        if activity.wrote {
            self.last_write = now;
        }
        if activity.issued > 0 {
            self.held += activity.issued;
            self.last_issue = now;
        }
    }

    pub(super) fn is_quiet(&self, now: Duration) -> bool {
        now >= self.last_write + QUIET
    }

    /// Whether the guest is in the middle of issuing a batch. One interrupt at its end then serves
    /// for all of its commands.
    pub(super) fn is_mid_batch(&self, now: Duration) -> bool {
        self.held < FULL_QUEUE
            && now < self.last_issue + SHORT_TICK
            && now < self.last_release + LONGEST_HOLD
    }

    /// Held interrupts have been let through.
    pub(super) fn note_release(&mut self, now: Duration) {
        (self.last_release, self.held) = (now, 0);
    }
}

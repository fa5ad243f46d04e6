//! The times for which a slow drive is busy before a PIO block.

use std::time::Duration;

use crate::context::Context;
use crate::stopwatch::Stopwatch;

/// More than the status reads of a 400 ns delay, which is no wait for the drive.
const POLLS: u32 = 16;
const LENGTH: Duration = Duration::from_millis(2);

/// ATA-1 gives a drive 20 ms to ask for a write's data, and ATAPI 3 ms to ask for a packet.
pub(super) const BEFORE_WRITE: Duration = Duration::from_millis(15);
pub(super) const BEFORE_PACKET: Duration = Duration::from_millis(2);
/// A drive takes those times for only this many commands, so that a long run stays quick.
pub(super) const SLOW_STARTS: u32 = 32;

/// Before a block. An access from a virtual machine can take longer than a real drive's pause.
/// So this one is measured by what the guest does, and ends once the guest has clearly waited.
#[derive(Clone, Copy)]
pub(super) struct Pause {
    polls: u32,
    age: Stopwatch,
}

impl Pause {
    pub(super) fn begin(cx: &Context) -> Self {
        Self {
            polls: 0,
            age: Stopwatch::start(cx),
        }
    }

    pub(super) fn note_poll(&mut self) {
        self.polls += 1;
    }

    pub(super) fn note_halt(&mut self) {
        self.polls = POLLS;
    }

    pub(super) fn is_over(&self, cx: &mut Context) -> bool {
        self.polls >= POLLS || self.age.has_reached(LENGTH, cx)
    }
}

//! Input that waits until the guest listens.
//!
//! Typed text can be there from the start, and drivers throw away whatever a device holds while
//! they set it up. So the text stays in an [`Inbox`], and a device's [`Listener`] offers it a byte
//! at a time: to a guest that keeps polling, or one that can take the interrupt at that instant.
//! An offer that is not taken is withdrawn, and loses nothing.

use std::collections::VecDeque;
use std::time::Duration;

/// How much of what the guest has read is remembered.
const MAX_REMEMBERED: usize = 16 << 20;
/// A driver that has not touched its device's settings for this long has finished setting it up.
const SETTLED: Duration = Duration::from_secs(1);
/// How long the first interrupt may go unanswered. Each later one gets twice as long.
const FIRST_PATIENCE: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub(crate) struct Inbox {
    pub(super) waiting: VecDeque<u8>,
    /// What the guest has read.
    pub(crate) read: Vec<u8>,
}

impl Inbox {
    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn take(&mut self) -> Option<u8> {
        let byte = self.waiting.pop_front()?;
        if self.read.len() < MAX_REMEMBERED {
            self.read.push(byte);
        }
        Some(byte)
    }
}

/// What the CPU would do about an interrupt at one instant.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Attention {
    /// A bit for each ISA line that reaches the guest's own handler, once interrupts are on.
    pub(crate) open_lines: u16,
    pub(crate) interrupts_on: bool,
    pub(crate) is_halted: bool,
}

/// How a guest learns of input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Way {
    Interrupt,
    StatusPoll,
    /// It reads the data register until the value changes.
    DataPoll,
}

/// How eager a device is to hand input over.
pub(super) struct Manners {
    /// More polls than this in a row mean that the guest waits for input.
    pub(super) polls: u32,
    /// How many more bytes a handler that asks for them gets at one interrupt.
    pub(super) burst: u32,
    /// How long to wait between interrupts for the guest to digest a byte and halt.
    pub(super) gap: Duration,
    /// The same for a guest that never halts.
    pub(super) gap_if_never_idle: Duration,
}

#[derive(Clone)]
pub(super) struct Listener {
    manners: &'static Manners,
    offer: Option<Way>,
    /// How the guest took its last byte, if it has taken one since it set the device up.
    habit: Option<Way>,
    polls: u32,
    burst: u32,
    set_up_at: Duration,
    /// When the last interrupt was raised or withdrawn, or the last byte taken.
    changed_at: Duration,
    patience: Duration,
    has_been_idle: bool,
}

impl Listener {
    pub(super) fn new(manners: &'static Manners) -> Listener {
        Listener {
            manners,
            offer: None,
            habit: None,
            polls: 0,
            burst: 0,
            set_up_at: Duration::ZERO,
            changed_at: Duration::ZERO,
            patience: FIRST_PATIENCE,
            has_been_idle: false,
        }
    }

    pub(super) fn is_offering(&self) -> bool {
        self.offer.is_some()
    }

    /// Whether the guest has been seen to read this device, or to wait for it.
    pub(super) fn is_heeded(&self) -> bool {
        self.habit.is_some() || self.polls > self.manners.polls
    }

    /// The guest changes the device's settings, and may go on to empty it.
    pub(super) fn note_set_up(&mut self, now: Duration) {
        *self = Listener {
            set_up_at: now,
            ..Listener::new(self.manners)
        };
    }

    /// The guest sends a byte, which explains its last polls.
    pub(super) fn note_sent(&mut self, now: Duration) {
        if self.habit.is_some() || now >= self.set_up_at + SETTLED {
            self.polls = self.polls.saturating_sub(1);
        } else {
            self.polls = 0;
            self.offer.take_if(|way| *way != Way::Interrupt);
        }
    }

    /// The guest looks for input. Returns whether it finds some.
    pub(super) fn poll(&mut self, way: Way, has_input: bool) -> bool {
        self.polls = self.polls.saturating_add(1);
        if !has_input {
            self.offer = None;
        } else if self.offer.is_none() {
            if self.burst > 0 && way == Way::StatusPoll {
                (self.burst, self.offer) = (self.burst - 1, Some(Way::Interrupt));
            } else if self.habit == Some(way) || self.polls > self.manners.polls {
                self.offer = Some(way);
            }
        }
        self.is_offering()
    }

    /// The guest reads the data register. Returns whether that takes a byte.
    pub(super) fn take(&mut self, now: Duration) -> bool {
        let Some(way) = self.offer.take() else {
            return false;
        };
        (self.habit, self.polls) = (Some(way), 0);
        (self.changed_at, self.patience) = (now, FIRST_PATIENCE);
        true
    }

    /// The guest has read a whole line. It may discard what was typed ahead before it asks again.
    pub(super) fn end_line(&mut self) {
        self.habit.take_if(|way| *way != Way::Interrupt);
        self.burst = 0;
    }

    /// Call it often while there is input and the device's line is open. Returns whether to interrupt.
    pub(super) fn attend(&mut self, cpu: Attention, now: Duration) -> bool {
        self.has_been_idle |= cpu.is_halted;
        let waited = now.saturating_sub(self.changed_at);
        let is_reader = self.habit == Some(Way::Interrupt);
        if self.offer == Some(Way::Interrupt) {
            // The handler has come and gone without reading, so it is not the driver's yet.
            if cpu.interrupts_on && waited >= self.patience {
                (self.offer, self.habit, self.changed_at) = (None, None, now);
                self.patience = self.patience.saturating_mul(2);
            }
            return false;
        }
        let gap = match (is_reader, self.has_been_idle) {
            _ if self.patience > FIRST_PATIENCE => self.patience,
            _ if cpu.is_halted => Duration::ZERO,
            (true, true) => self.manners.gap,
            _ => self.manners.gap_if_never_idle,
        };
        let is_due = (cpu.interrupts_on || is_reader) && waited >= gap;
        if is_due {
            (self.offer, self.changed_at) = (Some(Way::Interrupt), now);
            self.burst = self.manners.burst;
        }
        is_due
    }
}

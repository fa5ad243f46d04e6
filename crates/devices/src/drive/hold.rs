//! Keeps a recorded command in flight until the guest waits for it.
//!
//! A real drive takes milliseconds. If ours ended a write at once, the next would look as if it had
//! waited for it, and the crash states would follow our speed. So the work is done at once, as in
//! any run, but its end is told later.

use std::collections::VecDeque;
use std::time::Duration;

use super::Drive;
use super::job::Job;
use crate::context::Context;
use crate::stopwatch::Stopwatch;

/// This many register reads are a wait. Fewer may be the search for a free slot, or a 400 ns pause.
const POLLS: u32 = 8;
/// So is one read after a pause of this long.
const PAUSE: Duration = Duration::from_millis(5);
/// How long a guest may run on without a sign, far above the gap between two issued commands.
const PATIENCE: Duration = Duration::from_millis(80);
/// A guest that spins until its interrupt uses that up every time, so it halves this often.
const HALVINGS: u32 = 3;

#[derive(Clone, Default)]
pub(super) struct Hold {
    /// Done, in that order.
    pub(super) jobs: VecDeque<Job>,
    polls: u32,
    /// Since the last one came.
    age: Stopwatch,
    /// How often in a row the guest has given no sign.
    silences: u32,
}

impl Hold {
    pub(super) fn add(&mut self, job: Job, cx: &Context) {
        self.jobs.push_back(job);
        (self.polls, self.age) = (0, Stopwatch::start(cx));
    }
}

impl Drive {
    pub(crate) fn is_recorded(&self) -> bool {
        self.journal.is_some()
    }

    pub(crate) fn is_holding(&self) -> bool {
        !self.hold.jobs.is_empty()
    }

    /// The guest has read a status register. Returns whether a command ends now.
    pub(crate) fn note_poll(&mut self, cx: &mut Context) -> bool {
        if !self.is_holding() {
            return false;
        }
        self.hold.polls += 1;
        (self.hold.polls >= POLLS || self.hold.age.elapsed(cx) >= PAUSE) && self.release(cx)
    }

    /// The guest waits, or acts as if it had. Returns whether a command ends now.
    pub(crate) fn release(&mut self, cx: &mut Context) -> bool {
        let was_holding = self.is_holding();
        if was_holding {
            self.hold.silences = 0;
        }
        while let Some(job) = self.hold.jobs.pop_front() {
            self.announce(job, cx);
        }
        was_holding
    }

    pub(super) fn release_if_due(&mut self, cx: &mut Context) -> bool {
        let silences = HALVINGS.min(self.hold.silences + 1);
        let patience = PATIENCE / (1 << self.hold.silences);
        let is_due =
            self.is_holding() && self.hold.age.has_reached(patience, cx) && self.release(cx);
        if is_due {
            self.hold.silences = silences;
        }
        is_due
    }
}

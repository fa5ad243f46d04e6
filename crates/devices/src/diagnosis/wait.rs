//! Decides whether a guest waits for a port or a channel, and how.
//!
//! A poll is plain to see. A wait for an interrupt is not: a guest that is done with its disks halts
//! too. So the less the driver has left undone, the more else must speak for such a wait.

use std::time::Duration;

use super::snapshot::{Intrq, Phase, Site, Snapshot, State};
use super::{InterruptSource, Route};
use crate::access::Access;

/// More reads of one value than any driver makes to let 400 ns pass.
const POLLS: u64 = 20;
/// The same for a loop that also writes, whose reads are not merged.
const POLLS_BETWEEN_WRITES: usize = 7;
/// A guest that was at work this recently may only have been cut short.
const QUIET: Duration = Duration::from_millis(100);
/// A guest that ends this soon after a poll or a transfer has given it up.
pub(super) const GIVING_UP: Duration = Duration::from_millis(500);

/// What the machine knows of its guest.
#[derive(Clone, Copy, Debug, Default)]
pub struct Guest {
    /// What its CPUs do.
    pub activity: Activity,
    /// From when on it is proven to repeat itself for ever.
    pub stuck_since: Option<Duration>,
    /// When it last printed.
    pub last_output: Duration,
    /// Whether the keyboard or a serial port could interrupt it, so that it may wait for those.
    pub listens_for_input: bool,
}

/// What a guest's CPUs do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Activity {
    /// It waits for no disk: it has exited, crashed or parked, or is back at its prompt.
    #[default]
    Ended,
    /// All have halted, and some would take an interrupt.
    Halted,
    /// Some CPU runs.
    Running {
        /// Whether any would take an interrupt.
        interrupts_on: bool,
    },
}

/// What a driver has left undone, from the least to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Undone {
    Nothing,
    /// It has looked at the drive since, but may expect the interrupt all the same.
    Interrupt,
    /// It has not looked how its command went.
    Result,
    /// Besides, it has data to collect, or has set the controller up to interrupt.
    Work,
}

impl Snapshot {
    /// The registers that the guest polls, or polled just before it ended. Each is there once.
    pub(super) fn polled<'a>(&self, site: &'a Site, guest: &Guest) -> Vec<&'a Access> {
        let since = match (guest.activity, guest.stuck_since) {
            (Activity::Ended, _) if !self.is_last_used(site) => return Vec::new(),
            (Activity::Ended, _) => self.now.saturating_sub(GIVING_UP),
            (_, Some(time)) => time,
            // A guest may sleep between polls.
            (_, None) => self.now.saturating_sub(QUIET.max(self.now / 4)),
        };
        let recent = site.accesses.iter().rev();
        let recent = Vec::from_iter(recent.take_while(|it| !it.is_progress()));
        let mut polled: Vec<&Access> = Vec::new();
        for (index, read) in recent.iter().enumerate().filter(|(_, it)| !it.is_write) {
            let is_same = |it: &&&Access| (it.register, it.is_write) == (read.register, false);
            let repeats = recent.iter().filter(is_same);
            let repeats = Vec::from_iter(repeats.take_while(|it| it.value == read.value));
            let is_poll = repeats.len() >= POLLS_BETWEEN_WRITES
                || read.count >= POLLS && recent[..index].iter().all(|it| it.first <= read.last);
            if is_poll && read.last >= since && !recent[..index].iter().any(|it| is_same(&it)) {
                polled.insert(0, read);
            }
        }
        polled
    }

    pub(super) fn is_last_used(&self, site: &Site) -> bool {
        (self.sites.iter()).all(|other| other.last_access() <= site.last_access())
    }

    pub(super) fn awaits_interrupt(&self, site: &Site, guest: &Guest) -> bool {
        let command_end = site.command.as_ref().filter(|it| it.has_ended());
        let command_end = command_end.map_or(Duration::ZERO, |it| Duration::from_nanos(it.end_ns));
        let last_change = site.last_access().max(command_end);
        if guest.stuck_since.is_none() && self.now < last_change + QUIET {
            return false;
        }
        let is_silent = guest.last_output <= site.last_access();
        let is_open = !matches!(site.route, Route::Masked | Route::Unknown);
        let has_other_hope = guest.listens_for_input;
        match (guest.activity, undone(site, is_open)) {
            (Activity::Ended, _) | (_, Undone::Nothing) => false,
            (Activity::Halted, Undone::Work) => true,
            (Activity::Running { .. }, Undone::Work) => is_silent,
            // It has moved on to another drive.
            _ if !self.is_last_used(site) => false,
            (Activity::Halted, Undone::Result) => is_silent || is_open && !has_other_hope,
            (Activity::Halted, Undone::Interrupt) => is_silent && !has_other_hope,
            (Activity::Running { interrupts_on }, Undone::Result) => {
                // A scheduler that spins has interrupts off most of the time.
                let is_under_way =
                    (site.command.as_ref()).is_some_and(|it| it.lba.is_some() && !it.has_ended());
                is_silent && is_open && (interrupts_on || is_under_way)
            }
            (Activity::Running { .. }, Undone::Interrupt) => false,
        }
    }
}

fn undone(site: &Site, is_open: bool) -> Undone {
    match site.state {
        State::Ide(channel) => match (channel.phase, channel.intrq) {
            (Phase::Unanswered | Phase::HeldInReset, _) => Undone::Nothing,
            (Phase::AwaitingDma, _) | (Phase::Block { moved: 0, .. }, Intrq::Pending) => {
                Undone::Work
            }
            (Phase::Busy, _) if channel.is_started => Undone::Work,
            (Phase::Busy | Phase::Block { .. }, _) | (_, Intrq::Deselected) => Undone::Result,
            (Phase::Absent | Phase::Gone, _) => {
                match site.accesses.iter().rfind(|it| it.is_write) {
                    Some(_) if channel.phase == Phase::Gone => Undone::Result,
                    // A probe goes on to read the status.
                    Some(write) if write.is_progress() && write.last == site.last_access() => {
                        Undone::Interrupt
                    }
                    _ => Undone::Nothing,
                }
            }
            _ if channel.is_unseen && channel.is_started => Undone::Work,
            _ if channel.is_unseen => Undone::Result,
            (_, Intrq::Pending) if is_open || !channel.is_nien_set => Undone::Interrupt,
            (_, Intrq::Cleared { .. }) if is_open && !channel.is_nien_set => Undone::Interrupt,
            _ => Undone::Nothing,
        },
        State::Ahci(port) => {
            let is_set_up = port.may_interrupt
                || !port.enabled.is_empty()
                || matches!(site.source, InterruptSource::Message { .. });
            let knows_of_error = port.is_halted && !port.is_unseen;
            match port.has_commands || port.is_unseen || port.has_ignored_issue {
                true if is_set_up && !knows_of_error => Undone::Work,
                true => Undone::Result,
                false if is_set_up && site.command.is_some() && !port.pending.is_empty() => {
                    Undone::Interrupt
                }
                false => Undone::Nothing,
            }
        }
    }
}

//! How long a run goes on once its console has passed or failed it.
//!
//! All times here leave out what the host has stolen.

use std::time::Duration;

/// Waits for a stretch of quiet, but not for ever.
#[derive(Clone, Copy)]
struct Grace {
    quiet: Duration,
    longest: Duration,
}

/// Lets the rest of a failure's message arrive.
const AFTER_FAILURE: Grace = Grace::millis(250, 3000);
/// Lets a failure that follows a pass at once outrank it.
const AFTER_PASS: Grace = Grace::millis(50, 500);
/// Lets a slow command end, and the guest react to it.
const FOR_COMMAND: Grace = Grace::millis(50, 5000);

impl Grace {
    const fn millis(quiet: u64, longest: u64) -> Grace {
        Grace {
            quiet: Duration::from_millis(quiet),
            longest: Duration::from_millis(longest),
        }
    }

    fn end(self, start: Duration, last_activity: Duration) -> Duration {
        (last_activity + self.quiet).min(start + self.longest)
    }
}

/// When the guest last did each thing that keeps a run going.
#[derive(Clone, Copy, Default)]
pub(crate) struct Activity {
    output: Duration,
    command_ended: Duration,
    command_in_flight: Duration,
    is_in_flight: bool,
}

impl Activity {
    pub(crate) fn note_output(&mut self, now: Duration) {
        self.output = now;
    }

    pub(crate) fn note_command_end(&mut self, now: Duration) {
        self.command_ended = now;
        if self.is_in_flight {
            self.command_in_flight = now;
        }
    }

    pub(crate) fn note_disks(&mut self, now: Duration, is_in_flight: bool) {
        self.is_in_flight = is_in_flight;
        if is_in_flight {
            self.command_in_flight = now;
        }
    }

    /// When to stop a run that failed at `time`, if nothing more happens.
    pub(crate) fn stop_after_failure(&self, time: Duration) -> Duration {
        AFTER_FAILURE.end(time, self.output)
    }

    /// When to stop a plain run that passed at `time`, if nothing more happens.
    pub(crate) fn stop_after_pass(&self, time: Duration) -> Duration {
        AFTER_PASS.end(time, self.output)
    }

    /// When to stop a trial that passed at `time`, if nothing more happens.
    pub(crate) fn stop_trial_after_pass(&self, time: Duration) -> Duration {
        let chatter = AFTER_PASS.end(time, self.output.max(self.command_ended));
        chatter.max(FOR_COMMAND.end(time, self.command_in_flight))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trial_waits_for_its_console_and_its_disks() {
        // It passes at 0. The guest prints until the first time, and ends quick commands until the
        // second. A slow command is in flight until the third.
        for (times, expected) in [
            ([0, 0, 0], 50),
            ([100, 0, 0], 150),
            ([0, 200, 0], 250),
            ([9000, 9000, 0], 500),
            ([0, 0, 2000], 2050),
            ([0, 0, 9000], 5000),
        ] {
            let [prints, works, in_flight] = times;
            let mut activity = Activity::default();
            let stop = (0..).find(|&millis| {
                let now = Duration::from_millis(millis);
                if millis <= prints {
                    activity.note_output(now);
                }
                if millis <= works || millis == in_flight {
                    activity.note_command_end(now);
                }
                activity.note_disks(now, millis < in_flight);
                now >= activity.stop_trial_after_pass(Duration::ZERO)
            });
            assert_eq!(stop, Some(expected), "{times:?}");
        }
    }
}

//! Measures the time that the host takes from the guest, which does not count towards the timeout.
//!
//! The meter is read at least once a period. A longer gap means that the process was stopped, and
//! Linux itself counts how long a thread has waited for a core.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

/// The longest time for which a running machine may leave the meter unread.
pub(crate) const PERIOD: Duration = Duration::from_millis(50);

pub(crate) struct StolenTime {
    /// The first vCPU's scheduler statistics. A kernel may be built without them.
    schedstat: Option<File>,
    last: Option<Sample>,
    pub(crate) total: Duration,
}

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    /// How long the thread has waited for a core since it began.
    run_delay: Duration,
}

impl StolenTime {
    /// Call it on the first vCPU's thread.
    pub(crate) fn new() -> StolenTime {
        StolenTime {
            schedstat: File::open("/proc/thread-self/schedstat").ok(),
            last: None,
            total: Duration::ZERO,
        }
    }

    /// Adds what was stolen since the last call. Any thread may call it.
    pub(crate) fn measure(&mut self) {
        let last_delay = self.last.map(|last| last.run_delay);
        let sample = Sample {
            run_delay: self.run_delay().or(last_delay).unwrap_or_default(),
            at: Instant::now(),
        };
        if let Some(last) = self.last.replace(sample) {
            let waited = sample.run_delay.saturating_sub(last.run_delay);
            self.total += stolen(sample.at - last.at, waited);
        }
    }

    /// Measures only once a period, which spares a busy caller the system call.
    pub(crate) fn measure_if_due(&mut self) {
        if self.last.is_none_or(|last| last.at.elapsed() >= PERIOD) {
            self.measure();
        }
    }

    /// How long from now the next measurement is due.
    pub(crate) fn time_to_next(&self) -> Duration {
        (self.last).map_or(Duration::ZERO, |last| {
            PERIOD.saturating_sub(last.at.elapsed())
        })
    }

    fn run_delay(&self) -> Option<Duration> {
        let mut text = [0; 64];
        let length = self.schedstat.as_ref()?.read_at(&mut text, 0).ok()?;
        let field = str::from_utf8(&text[..length]).ok()?.split(' ').nth(1)?;
        field.parse().ok().map(Duration::from_nanos)
    }
}

/// How much was stolen of the `gap` between two samples, in which the vCPU `waited` for a core.
fn stolen(gap: Duration, waited: Duration) -> Duration {
    // A sample that is only a little late says nothing about the vCPU.
    let stopped = if gap > PERIOD * 2 {
        gap - PERIOD
    } else {
        Duration::ZERO
    };
    // A busy host delays both threads at once, so the two are not added.
    stopped.max(waited)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stop_and_a_wait_for_a_core_are_stolen_but_a_halt_is_not() {
        for (gap, waited, expected) in [
            (50, 0, 0),
            (60, 0, 0),
            (50, 30, 30),
            (10_050, 0, 10_000),
            (10_050, 20, 10_000),
            (400, 390, 390),
        ] {
            let [gap, waited, expected] = [gap, waited, expected].map(Duration::from_millis);
            assert_eq!(stolen(gap, waited), expected, "{gap:?} {waited:?}");
        }
    }
}

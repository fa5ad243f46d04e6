//! Whether deferring AHCI's writes pays, by measured time.
//!
//! A mirror only removes exits, so it always helps. Deferring trades exits for waits on the event
//! thread, and their prices differ from host to host, and with its load. So it is tried, and stays
//! for as long as it beats the time that commands took without it.

use std::time::Duration;

/// How long commands are timed before a first trial: with a deep queue, a shallow one, and none.
const BEFORE_TRIAL: [Duration; 3] = [
    Duration::from_millis(5),
    Duration::from_millis(30),
    Duration::from_millis(500),
];
/// After each trial that is lost, that time grows so many times, up to the longest.
const BACK_OFF: u32 = 4;
const LONGEST_WAIT: Duration = Duration::from_secs(4);
/// How far deferring may fall behind. A busy host takes a processor away for some milliseconds.
const FIRST_CREDIT: Duration = Duration::from_millis(8);
const MOST_CREDIT: Duration = Duration::from_millis(30);
/// It must save one part in this many, since its time is the less steady.
const MARGIN: u32 = 8;
/// After this long, the time to beat is out of date.
const TERM: Duration = Duration::from_secs(2);

/// How many commands the guest issues before it waits.
#[derive(Clone, Copy)]
pub(super) enum Depth {
    Deep,
    Shallow,
    Single,
}

#[derive(Default)]
pub(super) struct Contest {
    /// Present while writes are deferred: a window's time to beat, and how far ahead of it they are.
    trial: Option<(Duration, Duration)>,
    /// The windows since the last change, and their time. The first includes the change.
    windows: u32,
    time: Duration,
    losses: u32,
}

impl Contest {
    /// Takes the time of a window of commands, and says whether to defer in the next.
    pub(super) fn defers_after(&mut self, time: Duration, depth: Depth) -> bool {
        self.windows += 1;
        if self.windows == 1 {
            return self.trial.is_some();
        }
        self.time += time;
        let trial = match self.trial {
            Some(_) if self.time >= TERM => {
                self.losses = 0;
                None
            }
            Some((to_beat, credit)) => {
                let credit = (credit + to_beat).checked_sub(time);
                self.losses += u32::from(credit.is_none());
                credit.map(|credit| (to_beat, credit.min(MOST_CREDIT)))
            }
            None => {
                let growth = BACK_OFF.saturating_pow(self.losses);
                let wait = BEFORE_TRIAL[depth as usize].saturating_mul(growth);
                let mean = self.time / (self.windows - 1);
                (self.time >= wait.min(LONGEST_WAIT)).then(|| (mean - mean / MARGIN, FIRST_CREDIT))
            }
        };
        if std::mem::replace(&mut self.trial, trial).is_some() != trial.is_some() {
            (self.windows, self.time) = Default::default();
        }
        trial.is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 20 s, in percent, for which it defers, given a window's time without and with.
    fn share(contest: &mut Contest, micros: [u64; 2], depth: Depth) -> u64 {
        let (mut spent, mut defers) = ([0; 2], contest.trial.is_some());
        while spent[0] + spent[1] < 20_000_000 {
            let time = micros[usize::from(defers)];
            spent[usize::from(defers)] += time;
            defers = contest.defers_after(Duration::from_micros(time), depth);
        }
        spent[1] / 200_000
    }

    #[test]
    fn the_faster_way_gets_nearly_all_the_time_whatever_an_exit_costs() {
        for depth in [Depth::Deep, Depth::Shallow] {
            for scale in [1, 30] {
                assert!(share(&mut Contest::default(), [150 * scale, 60 * scale], depth) >= 97);
                assert!(share(&mut Contest::default(), [150 * scale, 200 * scale], depth) <= 2);
            }
        }
    }

    #[test]
    fn it_follows_a_host_that_gets_busy_and_quiet_again() {
        let mut contest = Contest::default();
        let shares = [[5000, 4000], [7000, 10_000], [5000, 4000]]
            .map(|micros| share(&mut contest, micros, Depth::Shallow));
        assert!(
            shares[0] > 95 && shares[1] < 3 && shares[2] > 70,
            "{shares:?}"
        );
    }
}

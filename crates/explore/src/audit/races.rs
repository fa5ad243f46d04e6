//! How often a problem shows. Two failures in a row do not prove that every run fails.

use std::time::{Duration, Instant};

use super::report::Rate;
use crate::executor::{Decision, Executor};
use crate::judge::Outcome;
use crate::{Control, Error};

/// A trial that has never passed is run so often in all, if that fits in this time.
const STEADY_RUNS: usize = 12;
const STEADY_TIME: Duration = Duration::from_secs(1);
/// The same for one that has passed too. It gets the fewest runs however long they take.
const RACE_RUNS: usize = 40;
const RACE_TIME: Duration = Duration::from_secs(20);
const FEWEST_RACE_RUNS: usize = 5;
/// A repeat command may miss the race with this probability.
const MISS: f64 = 0.001;

/// `None` if every run fails.
pub(super) fn rate(
    executor: &Executor,
    example: &Decision,
    control: &Control,
) -> Result<Option<Rate>, Error> {
    let mut rate = match example.repeats {
        Some(repeats) => Rate {
            failed: 1 + usize::from(repeats),
            runs: 2,
        },
        None => return Ok(None),
    };
    let (started, cost) = (Instant::now(), example.attempt.run_time);
    let is_due = |rate: Rate| match rate.failed < rate.runs {
        true => {
            rate.runs < FEWEST_RACE_RUNS || rate.runs < RACE_RUNS && started.elapsed() < RACE_TIME
        }
        false => rate.runs < STEADY_RUNS && started.elapsed() + cost < STEADY_TIME,
    };
    // A run whose fault never strikes does not count, but has its turn.
    for _ in 0..RACE_RUNS {
        if !is_due(rate) {
            break;
        }
        match executor
            .probe_from_boot(&example.attempt.evidence.trial, control)
            .map(|it| it.verdict.outcome)
        {
            Ok(Outcome::NotReached) => {}
            Ok(outcome) => {
                (rate.failed, rate.runs) = (
                    rate.failed + usize::from(outcome.is_problem()),
                    rate.runs + 1,
                )
            }
            Err(Error::Interrupted) => break,
            Err(error) => return Err(error),
        }
    }
    Ok((rate.failed < rate.runs).then_some(rate))
}

/// How many runs are all but sure to show a race. The rate is halved, since it is only an estimate.
pub(super) fn runs_to_show(rate: Rate) -> f64 {
    let chance = rate.failed as f64 / rate.runs as f64 / 2.0;
    MISS.log(1.0 - chance).ceil()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rarer_race_gets_more_runs() {
        let runs = |failed, runs| runs_to_show(Rate { failed, runs }).to_string();
        assert_eq!(
            [runs(39, 40), runs(5, 30), runs(1, 40)],
            ["11", "80", "550"]
        );
    }
}

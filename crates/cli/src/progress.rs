//! Showing how far `audit`, `crash` and `sweep` have come.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::Result;
use headcrash_explore::Progress;
use indicatif::{HumanDuration, ProgressBar, ProgressFinish, ProgressStyle};

/// The time between two lines of progress in a log.
const LINE_INTERVAL: Duration = Duration::from_secs(30);
/// A budget is split into at least this many of those.
const LINES_IN_A_BUDGET: u32 = 10;

/// What is counted, and when the work ends.
#[derive(Clone, Copy)]
pub(crate) enum Goal {
    All(&'static str),
    Within(&'static str, Duration),
}

/// Draws a bar on a terminal. Anywhere else, such as in a CI log, it prints a line now and then.
pub(crate) fn display(goal: Goal) -> Result<Box<dyn Fn(Progress) + Send + Sync>> {
    let (noun, budget) = match goal {
        Goal::All(noun) => (noun, None),
        Goal::Within(noun, budget) => (noun, Some(budget)),
    };
    let interval = budget.map_or(LINE_INTERVAL, |it| {
        LINE_INTERVAL.min(it / LINES_IN_A_BUDGET)
    });
    let template = format!("{{wide_bar}} {{pos}}/{{len}} {noun}, {{msg}}");
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(&template)?);
    let bar = bar.with_finish(ProgressFinish::AndClear);
    let (started, last_line) = (Instant::now(), Mutex::new(Instant::now()));
    Ok(Box::new(move |progress| {
        let Progress {
            done,
            total,
            failed,
            ..
        } = progress;
        if done == 0 || bar.is_finished() {
            bar.reset();
            _ = last_line.lock().map(|mut time| *time = Instant::now());
        }
        bar.set_length(total as u64);
        bar.set_position(done as u64);
        let mut left = progress.time_left.unwrap_or(bar.eta());
        if let Some(budget) = budget {
            left = left.min(budget.saturating_sub(started.elapsed()));
        }
        let message = format!("{failed} failed, about {} left", HumanDuration(left));
        bar.set_message(message.clone());
        if progress.is_over {
            bar.finish_and_clear();
        } else if let Ok(mut last_line) = last_line.lock()
            && done > 0
            && bar.is_hidden()
            && last_line.elapsed() >= interval
        {
            *last_line = Instant::now();
            say!("{done} of {total} {noun} done, {message}");
        }
    }))
}

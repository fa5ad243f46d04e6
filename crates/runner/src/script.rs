//! Everything that a run does because of what the console shows: typing, starting faults, stopping.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use headcrash_vmm::{Orders, Source};

use crate::Run;
use crate::search::Watch;
use crate::typist::Typist;

/// How long the console must be quiet before a run is stopped, and the longest wait for that.
/// After a failure, this lets the rest of its message arrive.
const AFTER_FAILURE: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(3));
/// After a pass, it lets a failure that follows at once outrank it.
const AFTER_PASS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_millis(500));

#[derive(Clone)]
pub(crate) struct Script {
    pub(crate) typist: Typist,
    pub(crate) expected: Option<Watch>,
    pub(crate) fail_on: Vec<Watch>,
    pub(crate) crash_on: Vec<Watch>,
    pub(crate) start: Option<Watch>,
    /// Tells the drives that `start` has shown.
    pub(crate) armed: Arc<AtomicBool>,
    has_prompt: bool,
    last_output: Duration,
    passed_at: Option<Duration>,
    failed_at: Option<Duration>,
}

impl Script {
    pub(crate) fn new(run: &Run) -> Script {
        let watches = |texts: &[String]| texts.iter().map(|text| Watch::new(text)).collect();
        Script {
            typist: Typist::new(run),
            expected: run.expect.as_deref().map(Watch::new),
            fail_on: watches(&run.fail_on),
            crash_on: watches(&run.crash_on),
            start: run.start_at.as_deref().map(Watch::new),
            armed: Arc::new(AtomicBool::new(run.start_at.is_none())),
            has_prompt: run.prompt.is_some(),
            last_output: Duration::ZERO,
            passed_at: None,
            failed_at: None,
        }
    }

    /// A copy that arms its own drives. `run` may have more texts of `crash_on`, which have not shown.
    pub(crate) fn copy(&self, run: Option<&Run>) -> Script {
        let mut script = self.clone();
        script.armed = Arc::new(self.armed.load(Ordering::Acquire).into());
        let texts = run.iter().flat_map(|run| &run.crash_on);
        (script.crash_on).extend(texts.skip(self.crash_on.len()).map(|text| Watch::new(text)));
        script
    }

    fn watches(&mut self) -> impl Iterator<Item = &mut Watch> {
        let alarms = self.fail_on.iter_mut().chain(&mut self.crash_on);
        alarms.chain(&mut self.expected).chain(&mut self.start)
    }

    pub(crate) fn feed(&mut self, now: Duration, source: Source, bytes: &[u8]) {
        self.last_output = now;
        for &byte in bytes {
            self.watches()
                .for_each(|watch| _ = watch.feed(source, byte));
            self.typist.feed(source, byte);
        }
    }

    pub(crate) fn feed_blanks(&mut self) {
        self.watches().for_each(|watch| _ = watch.feed_blanks());
        self.typist.feed_blanks();
    }

    /// Arms the faults if it is time. Returns whether that has just happened.
    pub(crate) fn arm(&self) -> bool {
        self.start.as_ref().is_some_and(Watch::has_shown)
            && !self.armed.swap(true, Ordering::Release)
    }

    /// Whether `--expect` has shown, or else the prompt has returned after the last input.
    pub(crate) fn has_passed(&self) -> bool {
        self.passed_at.is_some()
    }

    /// Whether a text of `--fail-on` or `--crash-on` has shown.
    pub(crate) fn has_failed(&self) -> bool {
        (self.fail_on.iter().chain(&self.crash_on)).any(Watch::has_shown)
    }

    pub(crate) fn orders(&mut self, now: Duration, is_input_read: bool) -> Orders {
        let mut orders = Orders::default();
        let has_alarms = !(self.fail_on.is_empty() && self.crash_on.is_empty());
        if self.has_failed() {
            self.failed_at.get_or_insert(now);
        } else if !self.has_passed() {
            orders.input = self.typist.advance(is_input_read);
        }
        if self
            .expected
            .as_ref()
            .map_or(self.typist.prompt_has_returned(), Watch::has_shown)
        {
            self.passed_at.get_or_insert(now);
        }
        let after =
            |time: Duration, (quiet, longest)| (self.last_output + quiet).min(time + longest);
        orders.ask_again = match (self.failed_at, self.passed_at) {
            (Some(time), _) => Some(after(time, AFTER_FAILURE)),
            (None, Some(time)) if has_alarms => Some(after(time, AFTER_PASS)),
            (None, time) => time,
        };
        orders.stop = orders.ask_again.is_some_and(|time| now >= time);
        // Stray input would spoil the count of prompts.
        orders.holds_other_input =
            !self.typist.is_done() || self.has_prompt && self.expected.is_none();
        orders.screen_before_disks = !self.armed.load(Ordering::Relaxed);
        orders
    }
}

//! Everything that a run does because of what the console shows: typing, starting faults, stopping.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use headcrash_vmm::{MachineStatus, Orders, Source};

use crate::echo::EchoDetector;
use crate::panic::PanicWatch;
use crate::search::{Position, Watch};
use crate::stopping::Activity;
use crate::typist::Typist;
use crate::{Run, TrialMode};

#[derive(Clone)]
pub(crate) struct Script {
    pub(crate) typist: Typist,
    pub(crate) expected: Option<Watch>,
    fail_on: Vec<Watch>,
    crash_on: Vec<Watch>,
    pub(crate) start: Option<Watch>,
    pub(crate) panic: PanicWatch,
    pub(crate) echoes: EchoDetector,
    /// Tells the drives that `start` has shown.
    pub(crate) armed: Arc<AtomicBool>,
    pub(crate) trial: Option<TrialMode>,
    has_prompt: bool,
    /// As of the last orders. Waits leave it out, so that a busy host cannot pass for a quiet guest.
    stolen: Duration,
    activity: Activity,
    /// That of the last byte of output.
    position: Position,
    /// Where `--expect` showed, or else the prompt after the last input.
    pub(crate) passed_at: Option<Position>,
    failed_at: Option<Duration>,
}

impl Script {
    pub(crate) fn new(run: &Run, trial: Option<TrialMode>) -> Script {
        let watches = |texts: &[String]| texts.iter().map(|text| Watch::new(text)).collect();
        Script {
            typist: Typist::new(run),
            expected: run.expect.as_deref().map(Watch::new),
            fail_on: watches(&run.fail_on),
            crash_on: watches(&run.crash_on),
            start: run.start_at.as_deref().map(Watch::new),
            panic: PanicWatch::default(),
            echoes: EchoDetector::default(),
            armed: Arc::new(AtomicBool::new(run.start_at.is_none())),
            trial,
            has_prompt: run.prompt.is_some(),
            stolen: Duration::ZERO,
            activity: Activity::default(),
            position: Position::default(),
            passed_at: None,
            failed_at: None,
        }
    }

    /// A copy that arms its own drives.
    pub(crate) fn copy(&self) -> Script {
        let mut script = self.clone();
        script.armed = Arc::new(self.armed.load(Ordering::Acquire).into());
        script
    }

    /// A copy for `run`, which may have more texts of `crash_on`. Those have not shown.
    pub(crate) fn resume(&self, run: &Run, trial: Option<TrialMode>) -> Script {
        let mut script = self.copy();
        let texts = run.crash_on.iter().skip(self.crash_on.len());
        script.crash_on.extend(texts.map(|text| Watch::new(text)));
        script.trial = trial;
        script
    }

    fn watches(&mut self) -> impl Iterator<Item = &mut Watch> {
        let alarms = self.fail_on.iter_mut().chain(&mut self.crash_on);
        alarms.chain(&mut self.expected).chain(&mut self.start)
    }

    fn own_time(&self, now: Duration) -> Duration {
        now.saturating_sub(self.stolen)
    }

    /// Takes output that begins in the console's line with index `line`.
    pub(crate) fn feed(&mut self, now: Duration, source: Source, bytes: &[u8], mut line: usize) {
        let own_time = self.own_time(now);
        self.activity.note_output(own_time);
        for &byte in bytes {
            self.position = Position {
                time: now,
                own_time,
                line,
            };
            let echo = self.echoes.feed(source, byte);
            self.watches()
                .for_each(|watch| _ = watch.feed(source, byte, echo));
            self.typist.feed(self.position, source, byte, echo);
            self.panic.feed(source, byte, echo);
            self.note_pass();
            line += usize::from(byte == b'\n');
        }
    }

    pub(crate) fn feed_blanks(&mut self) {
        self.watches().for_each(|watch| _ = watch.feed_blanks());
        self.typist.feed_blanks(self.position);
    }

    pub(crate) fn note_command_end(&mut self, now: Duration) {
        self.activity.note_command_end(self.own_time(now));
    }

    fn note_pass(&mut self) {
        self.passed_at = self.passed_at.or(match &self.expected {
            Some(expected) => expected.has_shown().then_some(self.position),
            None => self.typist.last_prompt(),
        });
    }

    /// Decides what later output would have decided, once the machine has stopped.
    pub(crate) fn finish(&mut self) {
        let echoes = self.echoes.finish();
        self.watches().for_each(|watch| watch.finish(&echoes));
        for (source, echo) in echoes {
            self.panic.feed(source, b'\n', echo);
        }
        self.typist.finish();
        self.note_pass();
    }

    /// Arms the faults if it is time. Returns whether that has just happened.
    pub(crate) fn arm(&self) -> bool {
        self.start.as_ref().is_some_and(Watch::has_shown)
            && !self.armed.swap(true, Ordering::Release)
    }

    /// The first text of `--crash-on` that has shown.
    pub(crate) fn crash_text(&self) -> Option<&str> {
        first_shown(&self.crash_on)
    }

    /// The first text of `--fail-on` that has shown.
    pub(crate) fn failure_text(&self) -> Option<&str> {
        first_shown(&self.fail_on)
    }

    /// Whether the console has shown a text that fails the run.
    pub(crate) fn has_failed(&self) -> bool {
        let goes_on = self.trial.as_ref().is_some_and(|it| it.outlasts_failure);
        self.crash_text().is_some() || !goes_on && self.failure_text().is_some()
    }

    /// Whether this is a trial that has passed, and only waits for its guest to come to rest.
    pub(crate) fn is_winding_down(&self) -> bool {
        self.trial.is_some() && self.stopping_pass().is_some()
    }

    /// When the run passed, if that stops it.
    fn stopping_pass(&self) -> Option<Duration> {
        let goes_on = self.trial.as_ref().is_some_and(|it| it.waits_for_ending);
        self.passed_at.filter(|_| !goes_on).map(|at| at.own_time)
    }

    fn stop_time(&self) -> Option<Duration> {
        if let Some(time) = self.failed_at {
            return Some(self.activity.stop_after_failure(time));
        }
        let time = self.stopping_pass()?;
        Some(if self.trial.is_some() {
            self.activity.stop_trial_after_pass(time)
        } else if self.fail_on.is_empty() && self.crash_on.is_empty() {
            Duration::ZERO
        } else {
            self.activity.stop_after_pass(time)
        })
    }

    pub(crate) fn orders(&mut self, now: Duration, machine: MachineStatus) -> Orders {
        self.stolen = machine.stolen;
        let now = self.own_time(now);
        self.activity
            .note_disks(now, machine.has_commands_in_flight);
        let (mut orders, mut prompt_due) = (Orders::default(), None);
        self.note_pass();
        if self.has_failed() {
            self.failed_at.get_or_insert(now);
        } else if self.stopping_pass().is_none() {
            prompt_due = self.typist.settle(now, machine);
            orders.input = self.typist.advance();
            self.note_pass();
        }
        let stop_time = self.stop_time();
        orders.stop = stop_time.is_some_and(|time| now >= time);
        orders.ask_again = stop_time.or(prompt_due).map(|time| time + self.stolen);
        orders.lifts_timeout = self.is_winding_down();
        // Stray input would be answered by prompts of its own.
        orders.holds_other_input =
            !self.typist.is_done() || self.has_prompt && self.expected.is_none();
        orders.screen_before_disks = !self.armed.load(Ordering::Relaxed);
        orders
    }
}

fn first_shown(watches: &[Watch]) -> Option<&str> {
    let shown = watches.iter().find(|watch| watch.has_shown())?;
    Some(&shown.text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn orders(script: &mut Script, millis: u64, stolen: u64) -> Orders {
        let machine = MachineStatus {
            is_input_read: true,
            has_commands_in_flight: false,
            stolen: Duration::from_millis(stolen),
        };
        script.orders(Duration::from_millis(millis), machine)
    }

    fn print(script: &mut Script, text: &str) {
        script.feed(Duration::ZERO, Source::Serial(0), text.as_bytes(), 0);
    }

    fn shell(trial: Option<TrialMode>) -> Script {
        let mut run = Run::default().input("go").unwrap();
        run.prompt = Some("> ".into());
        (run.fail_on, run.crash_on) = (vec!["bad".into()], vec!["dead".into()]);
        Script::new(&run, trial)
    }

    #[test]
    fn a_failure_stops_a_plain_run_but_only_a_crash_stops_a_trial() {
        for (is_trial, output, goes_on) in [
            (false, "bad\n> ", false),
            (true, "bad\n> ", true),
            (true, "dead\n> ", false),
        ] {
            let mut script = shell(is_trial.then(|| TrialMode {
                outlasts_failure: true,
                ..TrialMode::default()
            }));
            print(&mut script, output);
            let orders = orders(&mut script, 1000, 0);
            assert_eq!((!orders.stop, !orders.input.is_empty()), (goes_on, goes_on));
        }
    }

    #[test]
    fn a_pass_does_not_stop_a_trial_that_waits_for_the_ending() {
        for waits_for_ending in [false, true] {
            let mut script = shell(Some(TrialMode {
                waits_for_ending,
                ..TrialMode::default()
            }));
            print(&mut script, "> ");
            orders(&mut script, 100, 0);
            print(&mut script, "done\n> ");
            let orders = orders(&mut script, 1000, 0);
            assert_eq!(script.passed_at.map(|at| at.line), Some(1));
            assert_eq!([orders.stop, orders.lifts_timeout], [!waits_for_ending; 2]);
        }
    }

    #[test]
    fn stolen_time_is_no_quiet() {
        let mut script = shell(None);
        print(&mut script, "link -> ");
        assert!(orders(&mut script, 10_000, 9_995).input.is_empty());
        assert!(!orders(&mut script, 10_015, 9_995).input.is_empty());
    }

    #[test]
    fn the_echo_of_an_input_is_no_panic_and_no_prompt() {
        let mut script = shell(None);
        script.echoes.note_input(b"echo panic: x > \r");
        print(&mut script, "echo panic: x > \n");
        assert!(orders(&mut script, 5000, 0).input.is_empty());
        assert_eq!(script.panic.found, None);
        print(&mut script, "panic: x\n");
        assert_eq!(script.panic.found.as_deref(), Some("panic: x"));
    }
}

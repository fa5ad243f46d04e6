//! Where the guest's console and the devices' events go while it runs.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use headcrash_devices::{Console, Event, Observer};
use headcrash_disk::log::Recorder;

use super::expect::Expectation;
use super::trace::Trace;
use crate::files::unless_reader_left;
use crate::io::say;
use crate::{Error, Verdict};

/// How much of the end of the console a report keeps.
const TAIL_BYTES: usize = 1 << 20;

/// The machine's console and observer. Clones share their state, so the trace has one order.
#[derive(Clone)]
pub(super) struct Monitor {
    watched: Arc<Mutex<Watched>>,
    is_tracing: bool,
}

/// What a monitor writes to, and what it has seen.
#[derive(Default)]
pub(super) struct Watched {
    /// `None` once a write has failed. The guest runs on, so that its verdict still counts.
    console: Option<Box<dyn Write + Send>>,
    console_error: Option<io::Error>,
    messages: Option<Box<dyn Write + Send>>,
    tail: VecDeque<u8>,
    /// A message of ours has already ended the console's unfinished line.
    line_is_broken: bool,
    expectation: Option<Expectation>,
    trace: Option<Trace>,
    recorder: Option<Recorder>,
}

impl Monitor {
    pub(super) fn new(
        console: Box<dyn Write + Send>,
        messages: Box<dyn Write + Send>,
        expected: Option<&str>,
        trace: Option<Trace>,
        recorder: Option<Recorder>,
    ) -> Monitor {
        Monitor {
            is_tracing: trace.is_some(),
            watched: Arc::new(Mutex::new(Watched {
                console: Some(console),
                messages: Some(messages),
                expectation: expected.map(Expectation::new),
                trace,
                recorder,
                ..Watched::default()
            })),
        }
    }

    /// Ends the watch.
    pub(super) fn take(self) -> Watched {
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, Watched> {
        self.watched.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Console for Monitor {
    fn write(&mut self, now: Duration, bytes: &[u8]) -> ControlFlow<()> {
        let mut watched = self.lock();
        watched.show(bytes);
        if let Some(recorder) = &watched.recorder {
            recorder.console(bytes);
        }
        if let Some(trace) = &mut watched.trace {
            trace.console(now, bytes);
        }
        if watched.saw_expected_text() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }
}

impl Observer for Monitor {
    fn event(&mut self, event: &Event) {
        let mut watched = self.lock();
        if let Some(trace) = &mut watched.trace {
            trace.event(event);
        }
        match event {
            Event::Finding(finding) => {
                let level = if finding.advice { "advice" } else { "warning" };
                watched.say(&format!("{level}: {finding}"));
            }
            Event::HostError { disk, message, .. } => {
                watched.say(&format!(
                    "host error on disk {disk}, not an injected fault: {message}"
                ));
            }
            _ => {}
        }
    }

    fn wants_commands(&self) -> bool {
        self.is_tracing
    }
}

impl Watched {
    fn show(&mut self, bytes: &[u8]) {
        self.tail.extend(bytes);
        self.tail
            .drain(..self.tail.len().saturating_sub(TAIL_BYTES));
        self.line_is_broken = false;
        if let Some(expectation) = &mut self.expectation {
            expectation.feed(bytes);
        }
        if let Some(Err(error)) = self.console.as_mut().map(|out| out.write_all(bytes)) {
            self.console = None;
            self.console_error = unless_reader_left(Err(error)).err();
        }
    }

    /// Prints the text screen as if the guest had sent it to the console.
    pub(super) fn show_screen(&mut self, screen: &str) {
        if self.is_mid_line() {
            self.show(b"\n");
        }
        for line in screen.lines() {
            self.show(format!("{line}\n").as_bytes());
        }
    }

    fn say(&mut self, message: &str) {
        self.break_line();
        if let Some(messages) = &mut self.messages {
            say(messages, message);
        }
    }

    /// Makes our next message start a line, without adding to the guest's own output.
    fn break_line(&mut self) {
        if self.is_mid_line()
            && !std::mem::replace(&mut self.line_is_broken, true)
            && let Some(messages) = &mut self.messages
        {
            let _ = messages.write_all(b"\n");
        }
    }

    fn is_mid_line(&self) -> bool {
        self.tail.back().is_some_and(|&byte| byte != b'\n')
    }

    pub(super) fn was_silent(&self) -> bool {
        self.tail.is_empty()
    }

    pub(super) fn tail(&mut self) -> String {
        String::from_utf8_lossy(self.tail.make_contiguous()).into_owned()
    }

    pub(super) fn saw_expected_text(&self) -> bool {
        self.expectation.as_ref().is_some_and(Expectation::is_met)
    }

    /// Completes the trace and the write log. Returns what could not be written.
    pub(super) fn finish(mut self, elapsed: Duration, verdict: &Verdict) -> Vec<Error> {
        self.break_line();
        let console = self.console_error.map_or(Ok(()), Err);
        let log = self.recorder.map_or(Ok(()), Recorder::finish);
        let results = [
            console.map_err(Error::file("cannot write the guest's console")),
            log.map_err(Error::file("cannot write the log of --record")),
            self.trace
                .map_or(Ok(()), |trace| trace.finish(elapsed, verdict)),
        ];
        results.into_iter().filter_map(Result::err).collect()
    }
}

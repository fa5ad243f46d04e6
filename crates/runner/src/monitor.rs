//! Where the guest's output and the devices' events go while it runs.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use headcrash_devices::{Console, Event, Observer};
use headcrash_vmm::{Operator, Orders, Source};

use crate::Run;
use crate::merge::Merger;
use crate::script::Script;
use crate::sinks::Sinks;

/// The machine's operator and observer. Clones share their state, so the trace has one order.
#[derive(Clone)]
pub(crate) struct Monitor(Arc<Mutex<Option<Watched>>>);

pub(crate) struct Watched {
    pub(crate) script: Script,
    pub(crate) sinks: Sinks,
    merger: Merger,
    /// The ports that only have a file.
    off_console: Vec<Source>,
    pub(crate) serial_was_silent: bool,
}

impl Monitor {
    pub(crate) fn new(run: &Run, script: Script, sinks: Sinks) -> Monitor {
        let is_console = |source, console| console || source == Source::Debug && run.debugcon;
        let off_console = run
            .ports()
            .filter(|(_, source, port)| !is_console(*source, port.console));
        Monitor(Arc::new(Mutex::new(Some(Watched {
            script,
            sinks,
            merger: Merger::new(),
            off_console: off_console.map(|(_, source, _)| source).collect(),
            serial_was_silent: true,
        }))))
    }

    /// Ends the watch, once the machine has stopped.
    pub(crate) fn finish(self, now: Duration) -> Watched {
        let mut watched = self.lock().take().expect("a run ends once");
        watched.merger.finish();
        watched.write_merged(now);
        watched
    }

    fn with<T>(&self, action: impl FnOnce(&mut Watched) -> T) -> T {
        action(self.lock().as_mut().expect("the machine is still running"))
    }

    fn lock(&self) -> MutexGuard<'_, Option<Watched>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Watched {
    fn write_merged(&mut self, now: Duration) {
        if !self.merger.merged.is_empty() {
            self.sinks.console_output(now, &self.merger.merged);
            self.merger.merged.clear();
        }
    }
}

impl Operator for Monitor {
    fn output(&mut self, now: Duration, source: Source, bytes: &[u8]) {
        self.with(|watched| {
            watched.sinks.port_output(source, bytes);
            if !watched.off_console.contains(&source) {
                watched.serial_was_silent &= !matches!(source, Source::Serial(_));
                watched.script.feed(now, source, bytes);
                watched.merger.add(now, source, bytes);
            }
        });
    }

    fn screen_ends_in_blanks(&mut self, _now: Duration) {
        self.with(|watched| watched.script.feed_blanks());
    }

    fn orders(&mut self, now: Duration, is_input_read: bool) -> Orders {
        self.with(|watched| {
            // `crash` finds the start in the write log, so it must be there before the next write.
            match watched.script.arm() {
                true => watched.merger.release_all(),
                false => watched.merger.release_due(now),
            }
            watched.write_merged(now);
            let mut orders = watched.script.orders(now, is_input_read);
            orders.ask_again = orders
                .ask_again
                .into_iter()
                .chain(watched.merger.deadline())
                .min();
            orders
        })
    }
}

/// For the hosted backend, whose guest only prints.
impl Console for Monitor {
    fn write(&mut self, now: Duration, bytes: &[u8]) -> ControlFlow<()> {
        self.output(now, Source::Serial(0), bytes);
        match self.orders(now, false).stop {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }
}

impl Observer for Monitor {
    fn event(&mut self, event: &Event) {
        self.with(|watched| watched.sinks.event(event));
    }

    fn wants_commands(&self) -> bool {
        self.with(|watched| watched.sinks.is_tracing())
    }
}

//! Where the guest's output and the devices' events go while it runs.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use headcrash_devices::{Console, Event, Observer};
use headcrash_text::shell::quote;
use headcrash_vmm::{MachineStatus, Operator, Orders, Source};

use crate::checkpoints::Checkpoint;
use crate::merge::Merger;
use crate::observed::CommandLog;
use crate::script::Script;
use crate::sinks::{SavedSinks, Sinks};
use crate::{Checkpoints, Run};

/// The machine's operator and observer. Clones share their state, so the trace has one order.
#[derive(Clone)]
pub(crate) struct Monitor(Arc<Mutex<Option<Watched>>>);

pub(crate) struct Watched {
    pub(crate) script: Script,
    pub(crate) sinks: Sinks,
    pub(crate) merger: Merger,
    pub(crate) commands: CommandLog,
    /// The warnings and notes that the run has said.
    pub(crate) remarks: Vec<String>,
    /// The ports that only have a file.
    off_console: Vec<Source>,
    traces_registers: bool,
    pub(crate) serial_was_silent: bool,
    /// Where the run's checkpoints go, if it takes any.
    checkpoints: Option<Checkpoints>,
}

/// A monitor at a checkpoint.
pub(crate) struct SavedWatch {
    pub(crate) script: Script,
    sinks: SavedSinks,
    commands: CommandLog,
    remarks: Vec<String>,
    merger: Merger,
    serial_was_silent: bool,
}

impl Monitor {
    pub(crate) fn new(run: &Run, script: Script, sinks: Sinks, remarks: Vec<String>) -> Monitor {
        let is_console = |source, console| console || source == Source::Debug && run.debugcon;
        let off_console = run
            .ports()
            .filter(|(_, source, port)| !is_console(*source, port.console));
        Monitor(Arc::new(Mutex::new(Some(Watched {
            script,
            sinks,
            merger: Merger::new(),
            commands: CommandLog::default(),
            remarks,
            off_console: off_console.map(|(_, source, _)| source).collect(),
            traces_registers: run.traces_registers(),
            serial_was_silent: true,
            checkpoints: None,
        }))))
    }

    pub(crate) fn save_to(&self, checkpoints: &Checkpoints) {
        self.with(|watched| {
            watched.sinks.remember(true);
            watched.checkpoints = Some(checkpoints.clone());
        });
    }

    /// Restores all but the script, which it has been given.
    pub(crate) fn restore(&self, saved: &SavedWatch) {
        self.with(|watched| {
            watched.sinks.restore(&saved.sinks);
            if watched.script.trial.is_some() {
                watched.commands = saved.commands.clone();
            }
            // Those about the disks have been said again, but not those about loading the guest.
            watched.remarks.retain(|it| !saved.remarks.contains(it));
            watched.remarks.splice(..0, saved.remarks.iter().cloned());
            watched.merger = saved.merger.clone();
            watched.serial_was_silent = saved.serial_was_silent;
        });
    }

    pub(crate) fn takes_checkpoints(&self) -> bool {
        self.with(|watched| watched.checkpoints.is_some())
    }

    /// Ends the watch, once the machine has stopped.
    pub(crate) fn finish(self, now: Duration) -> Watched {
        let mut watched = self.lock().take().expect("a run ends once");
        watched.script.finish();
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
    /// Says a warning or a note, and keeps it for the report.
    pub(crate) fn remark(&mut self, remark: impl Into<String>) {
        let remark = remark.into();
        self.sinks.say(&remark);
        self.remarks.push(remark);
    }

    fn keep(&mut self, machine: headcrash_vmm::Checkpoint) -> ControlFlow<()> {
        let (Some(checkpoints), Some(sinks)) = (&self.checkpoints, self.sinks.save()) else {
            return ControlFlow::Break(());
        };
        let watch = Arc::new(SavedWatch {
            script: self.script.copy(),
            sinks,
            commands: self.commands.save(),
            remarks: self.remarks.clone(),
            merger: self.merger.clone(),
            serial_was_silent: self.serial_was_silent,
        });
        checkpoints.add(Checkpoint { machine, watch })
    }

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
                let line = watched.merger.next_line(source);
                watched.script.feed(now, source, bytes, line);
                watched.merger.add(now, source, bytes);
            }
        });
    }

    fn screen_ends_in_blanks(&mut self, _now: Duration) {
        self.with(|watched| watched.script.feed_blanks());
    }

    fn input_read(&mut self, bytes: &[u8]) {
        self.with(|watched| watched.script.echoes.note_input(bytes));
    }

    fn orders(&mut self, now: Duration, machine: MachineStatus) -> Orders {
        self.with(|watched| {
            // `crash` finds the start in the write log, so it must be there before the next write.
            match watched.script.arm() {
                true => watched.merger.release_all(),
                false => watched.merger.release_due(now),
            }
            watched.write_merged(now);
            let mut orders = watched.script.orders(now, machine);
            orders.ask_again = orders
                .ask_again
                .into_iter()
                .chain(watched.merger.deadline())
                .min();
            orders
        })
    }

    fn notice(&mut self, now: Duration, message: &str) {
        self.with(|watched| {
            watched.merger.release_all();
            watched.write_merged(now);
            watched.sinks.say(message);
        });
    }

    fn waits_for_gdb(&mut self, file: Option<&Path>, port: u16) {
        let file = file.map_or(String::new(), |file| quote(file.as_os_str()) + " ");
        let message = format!("waiting for GDB: gdb {file}-ex 'target remote 127.0.0.1:{port}'");
        self.with(|watched| watched.sinks.say(&message));
    }

    fn has_seen_failure(&mut self) -> bool {
        self.with(|watched| watched.script.has_failed())
    }

    fn keep(&mut self, checkpoint: headcrash_vmm::Checkpoint) -> ControlFlow<()> {
        self.with(|watched| {
            let flow = watched.keep(checkpoint);
            if flow.is_break() {
                watched.sinks.remember(false);
            }
            flow
        })
    }

    fn cannot_save(&mut self, why: headcrash_vmm::Error) {
        self.with(|watched| {
            watched.sinks.remember(false);
            (watched.checkpoints.iter()).for_each(|store| store.give_up(why.to_string()));
        });
    }
}

/// For the hosted backend, whose guest only prints.
impl Console for Monitor {
    fn write(&mut self, now: Duration, bytes: &[u8]) -> ControlFlow<()> {
        self.output(now, Source::Serial(0), bytes);
        ControlFlow::Continue(())
    }

    fn poll(
        &mut self,
        now: Duration,
        has_commands_in_flight: bool,
    ) -> ControlFlow<(), Option<Duration>> {
        let machine = MachineStatus {
            is_input_read: self.with(|watched| watched.script.typist.typed() == 0),
            has_commands_in_flight,
            stolen: Duration::ZERO,
        };
        let orders = self.orders(now, machine);
        match orders.stop {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(orders.ask_again),
        }
    }

    fn lifts_timeout(&self) -> bool {
        self.with(|watched| watched.script.is_winding_down())
    }
}

impl Observer for Monitor {
    fn event(&mut self, event: &Event) {
        self.with(|watched| {
            watched.sinks.event(event);
            if let (Event::Command(record), Some(_)) = (event, &watched.script.trial) {
                (watched.script).note_command_end(Duration::from_nanos(record.end_ns));
                watched.commands.push(record.clone());
            }
        });
    }

    fn wants_commands(&self) -> bool {
        self.with(|watched| watched.sinks.is_tracing() || watched.script.trial.is_some())
    }

    fn wants_accesses(&self) -> bool {
        self.with(|watched| watched.traces_registers)
    }
}

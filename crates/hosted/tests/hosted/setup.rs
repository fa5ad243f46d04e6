//! Builds a machine, runs a guest on it, and keeps all that happened.

use std::ops::ControlFlow;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use headcrash_devices::{
    Bus, CommandRecord, Console, DriveConfig, Ending, Event, Observer, Quirk, StorageConfig,
};
use headcrash_disk::Disk;
use headcrash_hosted::{Config, Outcome};
use headcrash_queue::Queue;
use headcrash_rt::Machine;

pub(crate) const BUSES: [Bus; 2] = [Bus::Ide, Bus::Ahci];
pub(crate) const MIB: u64 = 1 << 20;

/// Each way in which the guest moves data, with the settings that choose it.
pub(crate) const TRANSPORTS: [(Bus, &str); 6] = [
    (Bus::Ide, ""),
    (Bus::Ide, "lba48=off"),
    (Bus::Ahci, ""),
    (Bus::Ahci, "irq=intx"),
    (Bus::Ahci, "ncq=off"),
    (Bus::Ahci, "lba48=off irq=intx"),
];

#[derive(Default)]
pub(crate) struct Setup {
    pub(crate) config: Config,
    storage: StorageConfig,
}

pub(crate) struct Run {
    pub(crate) outcome: Outcome,
    pub(crate) console: String,
    pub(crate) events: Vec<Event>,
    description: String,
}

#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<(String, Vec<Event>)>>);

impl Console for Recorder {
    fn write(&mut self, _: Duration, bytes: &[u8]) -> ControlFlow<()> {
        self.0.lock().unwrap().0 += str::from_utf8(bytes).unwrap();
        ControlFlow::Continue(())
    }
}

impl Observer for Recorder {
    fn event(&mut self, event: &Event) {
        self.0.lock().unwrap().1.push(event.clone());
    }
}

pub(crate) async fn start_queue(machine: &Machine) -> Queue {
    let drives = headcrash_drivers::probe(machine, &Default::default()).await;
    let (runtime, dma) = (&machine.runtime, machine.platform.dma());
    Queue::new(runtime, dma, Default::default(), drives.unwrap())
}

impl Setup {
    /// A machine with one disk of 2 MiB.
    pub(crate) fn on(bus: Bus) -> Self {
        Self::default().disk(bus, 2 * MIB)
    }

    pub(crate) fn disk(self, bus: Bus, bytes: u64) -> Self {
        self.drive(bus, Disk::in_memory(bytes))
    }

    pub(crate) fn drive(mut self, bus: Bus, disk: Disk) -> Self {
        self.storage.drives.push(DriveConfig::new(disk, bus));
        self
    }

    /// Adds rules, with spaces between them.
    pub(crate) fn faults(mut self, rules: &str) -> Self {
        let rules = rules.split_whitespace().map(|rule| rule.parse().unwrap());
        self.storage.rules.extend(rules);
        self
    }

    pub(crate) fn quirk(mut self, quirk: Quirk) -> Self {
        self.storage.quirks.push(quirk);
        self
    }

    pub(crate) fn seed(mut self, seed: u64) -> Self {
        (self.config.seed, self.storage.seed) = (seed, seed);
        self
    }

    pub(crate) fn run(mut self, command_line: &str) -> Run {
        self.config.command_line = command_line.into();
        self.run_guest(headcrash_workloads::run)
    }

    /// Runs `test` on the drivers and the queue alone.
    pub(crate) fn with_queue(self, test: impl AsyncFnOnce(&Machine, &Queue)) -> Run {
        let run = self.run_guest(async |machine: Machine, _: &str| {
            let queue = start_queue(&machine).await;
            test(&machine, &queue).await;
            queue.close().await.map_or(1, |()| 0)
        });
        run.exits(0)
    }

    pub(crate) fn run_guest(mut self, main: impl AsyncFnOnce(Machine, &str) -> u32) -> Run {
        let Self { config, storage } = &self;
        let buses: Vec<_> = storage.drives.iter().map(|drive| drive.bus).collect();
        let rules: Vec<_> = storage.rules.iter().map(ToString::to_string).collect();
        let description = format!("{buses:?} {rules:?} {:?} {config:?}", storage.quirks);

        let recorder = Recorder::default();
        self.storage.observer = Some(Box::new(recorder.clone()));
        self.config.timeout.get_or_insert(Duration::from_secs(600));
        let console = Box::new(recorder.clone());
        let outcome = headcrash_hosted::run_guest(self.config, self.storage, console, main);
        let (console, events) = std::mem::take(&mut *recorder.0.lock().unwrap());
        Run {
            outcome: outcome.unwrap(),
            description: format!("{description}\n{console}"),
            console,
            events,
        }
    }
}

impl Run {
    /// Asserts the exit code, and that the drivers made no mistake.
    #[track_caller]
    pub(crate) fn exits(self, code: u32) -> Self {
        assert_eq!(self.outcome.ending, Ending::Exit(code), "{self}");
        assert_eq!(self.outcome.summary.findings, [], "{self}");
        self
    }

    #[track_caller]
    pub(crate) fn passes(self) -> Self {
        assert!(self.last_line().starts_with("PASS: "), "{self}");
        self.exits(0)
    }

    #[track_caller]
    pub(crate) fn fails(self, why: &str) -> Self {
        let line = self.last_line();
        assert!(line.starts_with("FAIL: ") && line.contains(why), "{self}");
        self.exits(1)
    }

    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        assert!(self.console.contains(text), "no {text:?} in {self}");
        self
    }

    /// Asserts that every rule has fired.
    #[track_caller]
    pub(crate) fn fired(self) -> Self {
        assert!(
            !self.outcome.summary.firings.contains(&0),
            "unused rule: {self}"
        );
        self
    }

    pub(crate) fn last_line(&self) -> &str {
        self.console.lines().last().unwrap_or_default()
    }

    pub(crate) fn commands(&self) -> impl Iterator<Item = &CommandRecord> {
        self.events.iter().filter_map(|event| match event {
            Event::Command(command) => Some(command),
            _ => None,
        })
    }

    pub(crate) fn count(&self, name: &str) -> usize {
        self.commands()
            .filter(|command| command.name == name)
            .count()
    }

    pub(crate) fn resets(&self) -> u64 {
        self.outcome
            .summary
            .disks
            .iter()
            .map(|disk| disk.resets)
            .sum()
    }
}

impl std::fmt::Display for Run {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.description)
    }
}
